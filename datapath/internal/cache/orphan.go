package cache

import (
	"context"
	"errors"
	"fmt"
	"path"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// orphanBase is added to an orphan's number to give its data an ID that no inode has.
const orphanBase = 1 << 63

var errNoOrphan = errors.New(`the orphan does not exist; "volume flexcache orphan show" lists those that do`)

// orphan is this cache's version of a file whose XLD was revoked: all that was
// cached of it, dirty or not. The rest is as it was in the origin's Version.
type orphan struct {
	Path       string   `cbor:"1,keyasint"`
	Attr       vfs.Attr `cbor:"2,keyasint"`
	Version    uint64   `cbor:"3,keyasint"`
	DirtyBytes uint64   `cbor:"4,keyasint"`
	Orphaned   vfs.Time `cbor:"5,keyasint"`
}

func orphanKey(number uint64) string { return store.Key(orphanTable, number) }

func (t *txn) lastOrphan() uint64 { return store.Uint(t.Get(orphansKey)) }

// setAside moves a held file's data to a new orphan.
func (t *txn) setAside(r *record, version uint64) {
	number, id := t.lastOrphan()+1, uint64(r.inode())
	o := &orphan{Path: t.route(r.inode()).Path(), Attr: r.Attr, Version: version, DirtyBytes: r.Hold.dirtyBytes(), Orphaned: t.c.now()}
	t.Put(orphansKey, store.UintValue(number))
	store.Save(t.Tx, orphanKey(number), o)
	t.data(id).MoveTo(orphanBase + number)
	for _, cached := range t.cached(id).covered(content.From(0)) {
		t.cached(orphanBase + number).put(cached)
	}
	t.OnCommit(func() {
		t.c.event(spec.Alert, "flexcache.orphan.created",
			`the XLD on %q was revoked, so this cache's version, with %d dirty bytes, is set aside. See "volume flexcache orphan show".`, o.Path, o.DirtyBytes)
	})
}

// Orphans lists the orphans, oldest first.
func (c *Cache) Orphans() (list []spec.Orphan, err error) {
	err = c.view(func(t *txn) error {
		for key, o := range store.Records[orphan](t.Tx, orphanTable, "") {
			list = append(list, spec.Orphan{
				ID: store.Number(key, 0), Path: o.Path, SizeBytes: o.Attr.Size, DirtyBytes: o.DirtyBytes,
				Modified: time.Unix(0, int64(o.Attr.Mtime)), Orphaned: time.Unix(0, int64(o.Orphaned)),
			})
		}
		return nil
	})
	return list, err
}

// DeleteOrphan deletes an orphan, if it exists.
func (c *Cache) DeleteOrphan(number uint64) error {
	return c.update(func(t *txn) error {
		if t.Get(orphanKey(number)) != nil {
			t.Delete(orphanKey(number))
			t.data(orphanBase + number).Punch(content.From(0))
			t.DeleteAll(store.Key(cachedTable, orphanBase+number))
			t.mustSync = true
			signal(c.evictNow)
		}
		return nil
	})
}

// RecoverOrphan writes an orphan to a new file, stable at the origin, and keeps
// the orphan. It returns the ranges that can no longer be had, which read as zeros.
func (c *Cache) RecoverOrphan(ctx context.Context, number uint64, destination string) (missing []content.Range, err error) {
	var o *orphan
	var known uint64
	err = c.view(func(t *txn) error {
		o, known = store.Load[orphan](t.Tx, orphanKey(number)), t.lastOrphan()
		return nil
	})
	if err != nil {
		return nil, err
	}
	if o == nil {
		return nil, errNoOrphan
	}
	ctx, done := c.whileReachable(ctx)
	defer done()
	destination = path.Join("/", destination)
	dir, err := vfs.Resolve(ctx, c, path.Dir(destination))
	if err != nil {
		return nil, fmt.Errorf("cannot use directory %q: %w; paths start at the volume's root", path.Dir(destination), causeOf(ctx, err))
	}
	root, name := vfs.Cred{}, path.Base(destination)
	made, _, err := c.Create(ctx, root, dir.ID, name, vfs.NewFile{Type: vfs.Regular, Set: vfs.SetAttr{Mode: new(uint32(0o600))}})
	if err != nil {
		return nil, fmt.Errorf("cannot create %q: %w; choose another destination", destination, causeOf(ctx, err))
	}
	if missing, err = c.rebuild(ctx, number, o, made.ID); err == nil {
		err = c.flushAndWait(ctx, made.ID.Inode, known)
	}
	if err != nil {
		err = causeOf(ctx, err)
		if _, undoErr := c.Remove(ctx, root, dir.ID, name, false); undoErr != nil {
			return nil, fmt.Errorf("%w; the orphan is intact, and %q is incomplete and should be removed", err, destination)
		}
		return nil, fmt.Errorf("%w; the orphan is intact", err)
	}
	return missing, nil
}

func (c *Cache) rebuild(ctx context.Context, number uint64, o *orphan, to vfs.FileID) (missing []content.Range, err error) {
	root, a := vfs.Cred{}, &o.Attr
	for offset := uint64(0); offset < a.Size; {
		buf := make([]byte, a.Readable(offset, vfs.MaxIO))
		lost, next, err := c.readOrphan(ctx, number, o, offset, buf)
		if err == nil && !isZero(buf) {
			_, err = c.Write(ctx, root, to, offset, buf, false)
		}
		if err != nil {
			return nil, err
		}
		missing, offset = append(missing, lost...), next
	}
	_, err = c.SetAttr(ctx, root, to, vfs.SetAttr{
		Size: &a.Size, Mode: &a.Mode, UID: &a.UID, GID: &a.GID, Atime: &vfs.SetTime{At: a.Atime}, Mtime: &vfs.SetTime{At: a.Mtime},
		Birth: &a.Birth, ACL: &a.ACL,
	})
	return content.Union(missing), err
}

func isZero(data []byte) bool {
	for _, b := range data {
		if b != 0 {
			return false
		}
	}
	return true
}

// readOrphan fills buf from the orphan and, where that has nothing, from the
// origin if the bytes there are still the same. From the end of buf to next the
// file is zero. It returns what is lost up to next: changed at the origin, or damaged.
func (c *Cache) readOrphan(ctx context.Context, number uint64, o *orphan, offset uint64, buf []byte) (lost []content.Range, next uint64, err error) {
	span := content.Span(offset, len(buf))
	var gaps []content.Range
	err = c.view(func(t *txn) error {
		if t.Get(orphanKey(number)) == nil {
			return vfs.ErrStale
		}
		data, cached := t.data(orphanBase+number), t.cached(orphanBase+number)
		next = min(data.NextStored(span.End), o.Attr.Size)
		gaps = cached.gaps(content.Range{Start: offset, End: next})
		damaged, err := data.Salvage(offset, buf)
		for _, page := range damaged {
			for _, had := range cached.covered(page) {
				lost = append(lost, had.Within(page))
			}
		}
		return err
	})
	switch {
	case err != nil || len(gaps) == 0:
		return lost, next, err
	case gaps[0].Start >= span.End:
		return lost, gaps[0].Start, nil
	}
	var reply *wire.Reply
	err = retry(ctx, func() (err error) {
		salvage := &wire.Salvage{Copy: wire.Copy{Inode: o.Attr.ID.Inode, Version: o.Version}, Range: span}
		reply, err = c.ask(ctx, &wire.Request{Salvage: salvage}, nil)
		return err
	})
	if err != nil {
		return nil, 0, err
	}
	next = min(next, max(span.End, reply.ZeroTo))
	for _, gap := range gaps {
		if part := gap.Within(content.Span(offset, len(reply.Data))); !part.Empty() {
			copy(part.Of(buf, offset), part.Of(reply.Data, offset))
		}
		for _, changed := range reply.Changed {
			part := gap.Within(changed).Within(content.Range{End: next})
			if lost = content.Extend(lost, part); !part.Within(span).Empty() {
				clear(part.Within(span).Of(buf, offset))
			}
		}
	}
	return lost, next, nil
}
