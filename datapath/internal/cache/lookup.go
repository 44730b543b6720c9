package cache

import (
	"cmp"
	"context"
	"errors"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// inodeOf returns a file's inode. Snapshots are at the origin only, so an ID
// within one gets the number that no file has.
func inodeOf(file vfs.FileID) vfs.Inode {
	if file.Snapshot != 0 {
		return 0
	}
	return file.Inode
}

func recordOf(item *wire.Item) *record {
	return &record{Attr: item.Attr, Parent: item.Parent, Target: item.Target}
}

// peek returns a file's stored record, or nil, and whether it can answer for the attributes.
func (c *Cache) peek(inode vfs.Inode) (r *record, usable bool, err error) {
	err = c.view(func(t *txn) error {
		r = t.record(inode)
		usable = t.usable(r) || t.leadsToHeldFile(r)
		return nil
	})
	return r, usable, err
}

// awaitReturn waits for a change while a held file is frozen, in doubt or being returned.
func (c *Cache) awaitReturn(ctx context.Context, changed <-chan struct{}) error {
	if err := c.await(ctx, changed, "the file to be flushed to "+c.originState()); err != nil {
		return err
	}
	return errAgain
}

// current returns a record with a file's present attributes.
func (c *Cache) current(ctx context.Context, inode vfs.Inode) (r *record, err error) {
	if err := c.awaitClaims(ctx, inode, fileClaim(inode).overlaps); err != nil {
		return nil, err
	}
	err = retry(ctx, func() error {
		changed := c.nextChange()
		stored, usable, err := c.peek(inode)
		if r = stored; err != nil || usable {
			return err
		}
		if r.held() {
			return c.awaitReturn(ctx, changed)
		}
		reply, err := c.get(ctx, inode, r, content.Range{}, func(t *txn, reply *wire.Reply) error {
			t.installAll(reply)
			return nil
		})
		if err == nil {
			r = recordOf(reply.Item(inode))
		}
		return err
	})
	return r, err
}

// get asks for a file's item and a range of its data. The last known record may
// be nil. The item says Yours only if that record is held.
func (c *Cache) get(ctx context.Context, inode vfs.Inode, known *record, span content.Range, install func(*txn, *wire.Reply) error) (*wire.Reply, error) {
	get := &wire.Get{XLD: wire.XLD{Inode: inode}, Range: span}
	var acquiring []*claim
	if known.held() {
		get.XLD = known.xld()
	} else {
		acquiring = c.sentClaims(inode, sentAcquire, anyClaim)
		get.Acquiring = len(acquiring) > 0
	}
	const errGranted hint = "the XLD is on its way here"
	reply, err := c.askAbout(ctx, inode, &wire.Request{Get: get, Copy: known.copy(inode)}, func(t *txn, reply *wire.Reply) error {
		if reply.Item(inode).Yours && !known.held() {
			return errGranted
		}
		return install(t, reply)
	})
	if errors.Is(err, errGranted) {
		return nil, cmp.Or[error](c.awaitEach(ctx, acquiring), errAgain)
	}
	return reply, err
}

// askAbout is ask for a request whose reply has a file's item. A file that the
// origin no longer has is dropped.
func (c *Cache) askAbout(ctx context.Context, inode vfs.Inode, req *wire.Request, install func(*txn, *wire.Reply) error) (*wire.Reply, error) {
	if (req.Lookup != nil || req.Get != nil && req.Get.Range.Empty()) && c.wholeSlots.TryAcquire(1) {
		defer c.wholeSlots.Release(1)
		req.Room = wholeFileBytes
	}
	reply, err := c.ask(ctx, req, func(t *txn, reply *wire.Reply) error {
		if reply.Item(inode) == nil {
			return errMalformed
		}
		return install(t, reply)
	})
	if errors.Is(err, vfs.ErrStale) {
		// If this fails the record only lingers: it has no delegation to be used under.
		_ = c.update(func(t *txn) error {
			if r := t.record(inode); r != nil && !r.held() {
				t.forget(r)
			}
			return nil
		})
	}
	return reply, err
}

// GetAttr implements vfs.FS.
func (c *Cache) GetAttr(ctx context.Context, file vfs.FileID) (vfs.Attr, error) {
	r, err := c.current(ctx, inodeOf(file))
	if err != nil {
		return vfs.Attr{}, err
	}
	return r.Attr, nil
}

// ReadLink implements vfs.FS.
func (c *Cache) ReadLink(ctx context.Context, file vfs.FileID) (string, error) {
	r, err := c.current(ctx, inodeOf(file))
	if err != nil {
		return "", err
	}
	if r.Attr.Type != vfs.Symlink {
		return "", vfs.ErrInvalid
	}
	return r.Target, nil
}

// search checks a lookup, and answers it if the name is "." or "..".
func search(who vfs.Cred, dir *record, name string) (vfs.Inode, error) {
	if err := dir.Attr.CheckDir(who, vfs.MayExec); err != nil {
		return 0, err
	}
	switch name {
	case ".":
		return dir.inode(), nil
	case "..":
		return dir.Parent, nil
	}
	return 0, vfs.CheckName(name)
}

// lookupCached returns the file with a name, or zero if only the origin can say.
func (c *Cache) lookupCached(ctx context.Context, who vfs.Cred, dir vfs.Inode, name string) (found vfs.Inode, err error) {
	if err := c.awaitClaims(ctx, dir, nameClaim(dir, name).overlaps); err != nil {
		return 0, err
	}
	err = c.view(func(t *txn) (err error) {
		r := t.record(dir)
		usable := t.usable(r)
		if !usable && !t.leadsToHeldFile(r) {
			return nil
		}
		if found, err = search(who, r, name); err != nil || found != 0 {
			return err
		}
		if e := t.entry(dir, name); usable && (e != nil || r.Complete) {
			if e == nil || e.Inode == 0 {
				return vfs.ErrNotFound
			}
			found = e.Inode
			return nil
		}
		c.mu.Lock()
		found = c.routes.names[routeName{dir, name}].inode
		c.mu.Unlock()
		if found != 0 && t.inDoubt(t.record(found)) {
			found = 0
		}
		return nil
	})
	return found, err
}

// Lookup implements vfs.FS.
func (c *Cache) Lookup(ctx context.Context, who vfs.Cred, dirID vfs.FileID, name string) (attr vfs.Attr, err error) {
	dir, trustCache := inodeOf(dirID), true
	err = retry(ctx, func() (err error) {
		var found vfs.Inode
		if trustCache {
			if found, err = c.lookupCached(ctx, who, dir, name); err != nil {
				return err
			}
		}
		if found == 0 {
			var item *wire.Item
			if found, item, err = c.lookupAtOrigin(ctx, who, dir, name); err != nil {
				return err
			}
			if item != nil && !item.Yours {
				attr = item.Attr
				return nil
			}
		}
		if attr, err = c.GetAttr(ctx, vfs.FileID{Inode: found}); errors.Is(err, vfs.ErrStale) {
			trustCache = false // the file was removed just now
			return errAgain
		}
		return err
	})
	return attr, err
}

func (c *Cache) lookupAtOrigin(ctx context.Context, who vfs.Cred, dir vfs.Inode, name string) (vfs.Inode, *wire.Item, error) {
	if err := vfs.CheckName(name); err != nil {
		return 0, nil, err
	}
	reply, err := c.askAbout(ctx, dir, &wire.Request{Lookup: &wire.Lookup{Dir: dir, Name: name}}, func(t *txn, reply *wire.Reply) error {
		var from *uint64
		if reply.EOF {
			from = new(uint64)
		}
		t.installListing(reply, dir, from)
		return nil
	})
	if err != nil {
		return 0, nil, err
	}
	found, err := search(who, recordOf(reply.Item(dir)), name)
	for _, n := range reply.Names {
		if n.Name == name && found == 0 {
			found = n.Inode
		}
	}
	if err == nil && found == 0 {
		err = vfs.ErrNotFound
	}
	return found, reply.Item(found), err
}
