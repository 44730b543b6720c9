package origin

import (
	"context"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

// Xattrs implements vfs.FS.
func (o *Origin) Xattrs(ctx context.Context, file vfs.FileID) (list []vfs.Xattr, err error) {
	err = o.view(ctx, file, func(tx *volume.Tx) error {
		in, err := tx.Inode(file)
		if err == nil {
			list, err = tx.Xattrs(in)
		}
		return err
	})
	return list, err
}

// xattrs answers a cache. It ignores any XLD, since no holder keeps a change to extended attributes.
func (o *Origin) xattrs(c *call, reply *wire.Reply) error {
	return o.noteFault(o.volume.View(func(tx *volume.Tx) (err error) {
		if err := o.admit(c); err != nil {
			return err
		}
		in := tx.Peek(*c.request.Xattrs)
		if in == nil {
			return vfs.ErrStale
		}
		reply.Xattrs = &wire.Xattrs{Version: in.XattrVersion}
		reply.Xattrs.List, err = tx.Xattrs(in)
		return err
	}))
}

func (o *Origin) setAttr(tx *volume.Tx, who vfs.Cred, file vfs.FileID, set *vfs.SetAttr) error {
	if _, err := tx.SetAttr(who, file, set); err != nil || set.Xattr == nil || set.Xattr.Op == vfs.XattrRemove {
		return err
	}
	return o.checkRoom(tx)
}
