package origin

import (
	"context"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
)

// view runs a client's read of a file.
func (o *Origin) view(ctx context.Context, file vfs.FileID, op func(*volume.Tx) error) error {
	return o.viewAs(ctx, &call{}, file, op)
}

func (o *Origin) viewAs(ctx context.Context, c *call, file vfs.FileID, op func(*volume.Tx) error) error {
	if file.Snapshot != 0 && !o.config.Load().Volume.SnapdirAccess {
		return vfs.ErrAccess
	}
	return o.run(ctx, c, op, nil)
}

// change runs a client's change and makes it durable.
func (o *Origin) change(ctx context.Context, op func(*volume.Tx) error) error {
	if err := o.run(ctx, &call{update: true}, op, nil); err != nil {
		return err
	}
	return o.noteFault(o.store.Sync())
}

// changeTo returns what the transaction did, or did not do, to a file that exists.
func changeTo(tx *volume.Tx, file vfs.FileID) vfs.Change {
	if e := tx.EditOf(file.Inode); e != nil {
		return e.Change()
	}
	if in := tx.Peek(file.Inode); in != nil {
		return vfs.Change{Before: &in.Attr, After: in.Attr}
	}
	return vfs.Change{}
}

func (o *Origin) inode(ctx context.Context, file vfs.FileID) (in *volume.Inode, err error) {
	err = o.view(ctx, file, func(tx *volume.Tx) (err error) {
		in, err = tx.Inode(file)
		return err
	})
	return in, err
}

func attrOf(in *volume.Inode, err error) (vfs.Attr, error) {
	if err != nil {
		return vfs.Attr{}, err
	}
	return in.Attr, nil
}

// GetAttr implements vfs.FS.
func (o *Origin) GetAttr(ctx context.Context, file vfs.FileID) (vfs.Attr, error) {
	return attrOf(o.inode(ctx, file))
}

// ReadLink implements vfs.FS.
func (o *Origin) ReadLink(ctx context.Context, file vfs.FileID) (string, error) {
	in, err := o.inode(ctx, file)
	if err != nil {
		return "", err
	}
	if in.Type != vfs.Symlink {
		return "", vfs.ErrInvalid
	}
	return in.Target, nil
}

// Lookup implements vfs.FS.
func (o *Origin) Lookup(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string) (vfs.Attr, error) {
	var in *volume.Inode
	err := o.view(ctx, dir, func(tx *volume.Tx) (err error) {
		if in, err = tx.Lookup(who, dir, name); err == nil && in.ID.Snapshot != 0 && !o.config.Load().Volume.SnapdirAccess {
			return vfs.ErrNotFound
		}
		return err
	})
	return attrOf(in, err)
}

// listed returns the file that a listing names, which recalls it if it is held.
// A file whose holder is cut off, or cannot flush it, is listed without
// attributes, so that the rest of its directory stays usable.
func (o *Origin) listed(tx *volume.Tx, c *call, e vfs.Entry) *volume.Inode {
	if x := o.xlds[e.File.Inode]; x != nil && e.File.Snapshot == 0 {
		o.mu.Lock()
		available := x.peer.connected() && x.declinedSince(c.began) == nil
		o.mu.Unlock()
		if !available {
			return nil
		}
	}
	in, _ := tx.Inode(e.File) // a name without an inode is listed bare, and fails when used
	return in
}

// ReadDir implements vfs.FS.
func (o *Origin) ReadDir(ctx context.Context, who vfs.Cred, dir vfs.FileID, cookie uint64, limit int, withAttrs bool) (list vfs.Listing, err error) {
	c := &call{}
	if dir.Snapshot == 0 {
		c.lists = dir.Inode
	}
	err = o.viewAs(ctx, c, dir, func(tx *volume.Tx) error {
		in, err := tx.Inode(dir)
		if err != nil {
			return err
		}
		if err := in.CheckDir(who, vfs.MayRead); err != nil {
			return err
		}
		list = vfs.Listing{Dir: in.Attr, Parent: volume.ParentOf(in)}
		list.Entries, list.EOF = tx.Entries(dir, cookie, limit)
		withAttrs := withAttrs && who.May(&in.Attr, vfs.MayExec)
		for i, e := range list.Entries {
			if !withAttrs && o.xlds[e.File.Inode] == nil {
				continue
			}
			if file := o.listed(tx, c, e); file != nil && withAttrs {
				list.Entries[i].Attr = &file.Attr
			}
		}
		return nil
	})
	return list, err
}

// Read implements vfs.FS.
func (o *Origin) Read(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, buf []byte) (int, vfs.Attr, error) {
	var (
		n  int
		in *volume.Inode
	)
	err := o.view(ctx, file, func(tx *volume.Tx) (err error) {
		n, in, err = tx.Read(ctx, who, file, offset, buf)
		return err
	})
	if err != nil {
		return 0, vfs.Attr{}, err
	}
	return n, in.Attr, nil
}

// Write implements vfs.FS.
func (o *Origin) Write(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, data []byte, stable bool) (vfs.Written, error) {
	var e *volume.Edit
	err := o.run(ctx, &call{update: true}, func(tx *volume.Tx) (err error) {
		e, err = o.write(tx, who, file, offset, data)
		return err
	}, nil)
	if err == nil && stable {
		err = o.noteFault(o.store.Sync())
	}
	if err != nil {
		return vfs.Written{}, err
	}
	return vfs.Written{Change: e.Change(), Stable: stable, Verifier: o.verifier}, nil
}

// Commit implements vfs.FS.
func (o *Origin) Commit(context.Context, vfs.FileID) (uint64, error) {
	return o.verifier, o.noteFault(o.store.Sync())
}

// SetAttr implements vfs.FS.
func (o *Origin) SetAttr(ctx context.Context, who vfs.Cred, file vfs.FileID, set vfs.SetAttr) (change vfs.Change, err error) {
	err = o.change(ctx, func(tx *volume.Tx) error {
		err := o.setAttr(tx, who, file, &set)
		change = changeTo(tx, file)
		return err
	})
	return change, err
}

// enter runs an operation that gives a file a name in dir.
func (o *Origin) enter(ctx context.Context, dir vfs.FileID, op func(*volume.Tx) (*volume.Inode, error)) (attr vfs.Attr, change vfs.Change, err error) {
	err = o.change(ctx, func(tx *volume.Tx) (err error) {
		attr, err = attrOf(op(tx))
		change = changeTo(tx, dir)
		return err
	})
	return attr, change, err
}

// Create implements vfs.FS.
func (o *Origin) Create(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string, file vfs.NewFile) (vfs.Attr, vfs.Change, error) {
	return o.enter(ctx, dir, func(tx *volume.Tx) (*volume.Inode, error) { return o.create(tx, who, dir, name, &file) })
}

// Link implements vfs.FS.
func (o *Origin) Link(ctx context.Context, who vfs.Cred, file, dir vfs.FileID, name string) (vfs.Attr, vfs.Change, error) {
	return o.enter(ctx, dir, func(tx *volume.Tx) (*volume.Inode, error) { return tx.Link(who, file, dir, name) })
}

// Remove implements vfs.FS.
func (o *Origin) Remove(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string, isDir bool) (change vfs.Change, err error) {
	err = o.change(ctx, func(tx *volume.Tx) error {
		err := tx.Remove(who, dir, name, isDir)
		change = changeTo(tx, dir)
		return err
	})
	return change, err
}

// Rename implements vfs.FS.
func (o *Origin) Rename(ctx context.Context, who vfs.Cred, fromDir vfs.FileID, fromName string, toDir vfs.FileID, toName string) (from, to vfs.Change, err error) {
	err = o.change(ctx, func(tx *volume.Tx) error {
		err := tx.Rename(who, fromDir, fromName, toDir, toName)
		from, to = changeTo(tx, fromDir), changeTo(tx, toDir)
		return err
	})
	return from, to, err
}

// Space implements vfs.FS.
func (o *Origin) Space(context.Context) (space vfs.Space, err error) {
	err = o.volume.View(func(tx *volume.Tx) error {
		space = o.space(tx)
		return nil
	})
	return space, err
}
