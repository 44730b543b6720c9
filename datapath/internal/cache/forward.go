package cache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// errOutcomeUnknown ends a change whose reply had not come when the cache closed.
var errOutcomeUnknown = fmt.Errorf("the cache was closed before the origin answered: %w", vfs.ErrOutcomeUnknown)

// forwarding is a change for the origin to decide.
type forwarding struct {
	change wire.Change
	data   []byte
	claims []*claim
	// keep, if set, applies the change to the cached contents of change.File.
	keep func(*txn, *record) error
	// blockedBy is the reason of the last attempt's Busy.
	blockedBy string
}

// editsFile is false for a change of names.
func (f *forwarding) editsFile() bool { return f.keep != nil }

// forward has the origin make a change, and applies it to what is cached.
func (c *Cache) forward(ctx context.Context, f *forwarding) (*wire.Reply, error) {
	subject, done := c.working(f.claims[0].inode)
	defer done()
	for {
		reply, err := c.forwardOnce(ctx, f, subject)
		switch {
		case err != nil:
			return nil, err
		case reply.Errno != 0:
			return nil, errorIn(reply)
		case reply.Status == wire.Done:
			return reply, nil
		}
		if f.blockedBy = reply.Reason; ctx.Err() != nil {
			vfs.NoteWait(ctx, f.blockedBy)
			return nil, &vfs.WaitError{For: f.blockedBy}
		}
	}
}

func (c *Cache) forwardOnce(ctx context.Context, f *forwarding, subject *file) (*wire.Reply, error) {
	if _, err := c.online(ctx); err != nil {
		return nil, err
	}
	staked, release, err := c.stake(ctx, f.claims...)
	if err != nil {
		return nil, err
	}
	defer release()
	free, err := c.takeSlot(ctx, subject, f)
	if err != nil {
		return nil, err
	}
	defer free()

	change := f.change
	req := &wire.Request{Change: &change, Data: f.data}
	if f.editsFile() {
		r, _, err := c.peek(change.File)
		if err != nil {
			return nil, err
		}
		if r.held() {
			return nil, errAgain
		}
		req.Copy = r.copy(change.File)
	}
	if c.connection() == nil {
		return nil, errAgain
	}
	if change.Op == wire.OpCreate {
		c.granting.Add(1)
		defer c.granting.Add(-1)
		change.WantXLD = c.writeback()
	}
	undoom, err := c.doom(&change)
	if err != nil {
		return nil, err
	}
	defer c.beginRequest()()
	defer c.numberChange(&change)()
	c.markSent(staked, sentChange)
	reply, err := c.insist(ctx, req)
	if err == nil && f.editsFile() {
		c.noteAnswer(subject, reply)
	}
	kept := err != nil || c.keepOutcome(f, &change, reply) == nil
	if undoom(); !kept {
		// The change stands, so what is cached is stale under a good delegation.
		c.resync()
	}
	return reply, err
}

// keepOutcome records what became of a change.
func (c *Cache) keepOutcome(f *forwarding, change *wire.Change, reply *wire.Reply) error {
	made := reply.Status == wire.Done && reply.Errno == 0
	if !made && change.Doomed == nil {
		return nil
	}
	return c.update(func(t *txn) error {
		if change.Doomed != nil {
			t.reprieve(*change.Doomed)
		}
		if !made {
			return nil
		}
		return t.keepChange(f, reply)
	})
}

// numberChange gives a change its ID, which counts as awaited until the result is called.
func (c *Cache) numberChange(change *wire.Change) (answered func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := c.store.Stamp()
	c.changes[id] = true
	change.ID, change.Floor = id, slices.Min(slices.Collect(maps.Keys(c.changes)))
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.changes, id)
	}
}

// insist repeats a change until the origin says what became of it. Giving up
// sooner would let it take effect later, behind the cache's back. The caller's
// context only learns what is waited for.
func (c *Cache) insist(caller context.Context, req *wire.Request) (*wire.Reply, error) {
	ctx := context.WithoutCancel(caller)
	for {
		conn, err := c.online(ctx)
		if err == nil {
			if reply := c.send(ctx, conn, req); reply != nil {
				return reply, nil
			}
		} else if errors.Is(err, store.ErrClosed) {
			return nil, errOutcomeUnknown
		}
	}
}

// keepChange applies a change that the origin has made to what is cached.
func (t *txn) keepChange(f *forwarding, reply *wire.Reply) error {
	kept := t.installAll(reply)
	if reply.Credit != nil {
		t.takeCredit(reply.Credit)
	}
	for _, name := range reply.Names {
		if dir := kept[name.Dir]; dir != nil {
			t.putName(dir, name)
			t.save(dir)
		}
		if made := kept[name.Inode]; f.change.Op == wire.OpCreate && made != nil && made.Attr.Type == vfs.Directory {
			made.Complete = made.Complete || made.Newest == reply.Item(name.Inode).Version
			t.save(made)
		}
	}
	r := kept[f.change.File]
	if r == nil || !f.editsFile() {
		return nil
	}
	r.Written = max(r.Written, reply.Item(f.change.File).Stamp)
	err := f.keep(t, r)
	t.save(r)
	return err
}

// changeIn returns what a reply says of one file.
func changeIn(reply *wire.Reply, inode vfs.Inode) (vfs.Change, error) {
	item := reply.Item(inode)
	if item == nil {
		return vfs.Change{}, errMalformed
	}
	return vfs.Change{Before: item.Prior, After: item.Attr}, nil
}

// changeNames forwards a change to one or two names, and returns the change to the first's directory.
func (c *Cache) changeNames(ctx context.Context, change wire.Change) (reply *wire.Reply, dir vfs.Change, err error) {
	f := &forwarding{change: change, claims: []*claim{nameClaim(change.Dir, change.Name)}}
	err = vfs.CheckName(change.Name)
	if change.Op == wire.OpRename && err == nil {
		f.claims, err = append(f.claims, nameClaim(change.ToDir, change.ToName)), vfs.CheckName(change.ToName)
	}
	if err == nil {
		err = retry(ctx, func() (err error) {
			reply, err = c.forward(ctx, f)
			return err
		})
	}
	if err == nil {
		dir, err = changeIn(reply, change.Dir)
	}
	return reply, dir, err
}

// Create implements vfs.FS.
func (c *Cache) Create(ctx context.Context, who vfs.Cred, dirID vfs.FileID, name string, file vfs.NewFile) (vfs.Attr, vfs.Change, error) {
	dir := inodeOf(dirID)
	if file.How != vfs.Exclusive && !vfs.IsDots(name) {
		// Asking the origin about a file that is held here would recall it.
		if found, _ := c.lookupCached(ctx, who, dir, name); found != 0 {
			attr, err := c.reopen(ctx, who, found, &file)
			if r, _, _ := c.peek(dir); r != nil && !errors.Is(err, vfs.ErrStale) {
				return attr, vfs.Change{After: r.Attr}, err
			}
		}
	}
	reply, change, err := c.changeNames(ctx, wire.Change{Op: wire.OpCreate, Who: who, Dir: dir, Name: name, New: &file})
	if err != nil {
		return vfs.Attr{}, change, err
	}
	if len(reply.Names) != 1 {
		return vfs.Attr{}, change, errMalformed
	}
	if existed := change.Before == nil; existed && file.How == vfs.Unchecked && file.Set.Size != nil {
		attr, err := c.reopen(ctx, who, reply.Names[0].Inode, &file)
		return attr, change, err
	}
	made, err := changeIn(reply, reply.Names[0].Inode)
	return made.After, change, err
}

// reopen answers a create that is not exclusive, for a name that exists.
func (c *Cache) reopen(ctx context.Context, who vfs.Cred, inode vfs.Inode, file *vfs.NewFile) (vfs.Attr, error) {
	if file.How != vfs.Unchecked || file.Type != vfs.Regular {
		return vfs.Attr{}, vfs.ErrExist
	}
	id := vfs.FileID{Inode: inode}
	attr, err := c.GetAttr(ctx, id)
	switch {
	case err == nil && attr.Type != vfs.Regular:
		return vfs.Attr{}, vfs.ErrExist
	case err != nil || file.Set.Size == nil:
		return attr, err
	}
	change, err := c.SetAttr(ctx, who, id, vfs.SetAttr{Size: file.Set.Size})
	return change.After, err
}

// Link implements vfs.FS.
func (c *Cache) Link(ctx context.Context, who vfs.Cred, file, dir vfs.FileID, name string) (vfs.Attr, vfs.Change, error) {
	reply, change, err := c.changeNames(ctx, wire.Change{Op: wire.OpLink, Who: who, File: inodeOf(file), Dir: inodeOf(dir), Name: name})
	if err != nil {
		return vfs.Attr{}, change, err
	}
	linked, err := changeIn(reply, file.Inode)
	return linked.After, change, err
}

// Remove implements vfs.FS.
func (c *Cache) Remove(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string, isDir bool) (vfs.Change, error) {
	_, change, err := c.changeNames(ctx, wire.Change{Op: wire.OpRemove, Who: who, Dir: inodeOf(dir), Name: name, IsDir: isDir})
	return change, err
}

// Rename implements vfs.FS.
func (c *Cache) Rename(ctx context.Context, who vfs.Cred, fromDir vfs.FileID, fromName string, toDir vfs.FileID, toName string) (from, to vfs.Change, err error) {
	reply, from, err := c.changeNames(ctx, wire.Change{
		Op: wire.OpRename, Who: who, Dir: inodeOf(fromDir), Name: fromName, ToDir: inodeOf(toDir), ToName: toName,
	})
	if err == nil {
		to, err = changeIn(reply, toDir.Inode)
	}
	return from, to, err
}
