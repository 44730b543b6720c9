package cache

import (
	"context"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

func xattrKey(inode vfs.Inode) string { return store.Key(xattrTable, uint64(inode)) }

// Xattrs implements vfs.FS. A stored list needs no delegation of its own: it is
// good while the file's present attributes name its version.
func (c *Cache) Xattrs(ctx context.Context, file vfs.FileID) ([]vfs.Xattr, error) {
	inode := inodeOf(file)
	r, err := c.current(ctx, inode)
	if err != nil || r.Attr.XattrVersion == 0 {
		return nil, err
	}
	var xattrs *wire.Xattrs
	err = c.view(func(t *txn) error {
		xattrs = store.Load[wire.Xattrs](t.Tx, xattrKey(inode))
		return nil
	})
	if err == nil && (xattrs == nil || xattrs.Version != r.Attr.XattrVersion) {
		err = retry(ctx, func() error {
			_, err := c.ask(ctx, &wire.Request{Xattrs: &inode}, func(t *txn, reply *wire.Reply) error {
				if xattrs = reply.Xattrs; xattrs == nil {
					return errMalformed
				}
				if r := t.record(inode); r != nil {
					encoded := codec.Encode(xattrs)
					t.Put(xattrKey(inode), encoded)
					r.XattrBytes = uint64(len(encoded))
					t.save(r)
				}
				return nil
			})
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	return xattrs.List, nil
}

func (t *txn) dropXattrs(r *record) {
	if r.XattrBytes > 0 {
		t.Delete(xattrKey(r.inode()))
		r.XattrBytes = 0
	}
}

// setAtOrigin makes a change that cannot be absorbed. If the file is held, the
// origin recalls it first, as it does for a rename.
func (c *Cache) setAtOrigin(ctx context.Context, who vfs.Cred, inode vfs.Inode, set vfs.SetAttr) (vfs.Change, error) {
	if set.Size != nil {
		return vfs.Change{}, vfs.ErrInvalid
	}
	f := &forwarding{change: wire.Change{Op: wire.OpSetAttr, Who: who, File: inode, Set: &set}, claims: []*claim{fileClaim(inode)}}
	var reply *wire.Reply
	err := retry(ctx, func() (err error) {
		reply, err = c.forward(ctx, f)
		return err
	})
	if err != nil {
		return vfs.Change{}, err
	}
	if set.WritesStream() {
		// If this fails the data only stays cached, and it is current.
		_ = c.update(func(t *txn) error {
			if r := t.record(inode); r != nil && !r.held() && r.Attr.Type == vfs.Regular {
				if t.empty(r) {
					t.count(func(s *spec.CacheStatus) { s.Evictions.Stream++ })
				}
				t.save(r)
			}
			return nil
		})
	}
	return changeIn(reply, inode)
}
