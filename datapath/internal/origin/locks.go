package origin

import (
	"context"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
)

// Lock implements vfs.FS.
func (o *Origin) Lock(ctx context.Context, file vfs.FileID, l vfs.Lock, intent vfs.LockIntent) error {
	mustSync := false
	err := o.run(ctx, &call{update: true}, func(tx *volume.Tx) (err error) {
		if _, err = o.locks.Check(file.Inode, &l, intent); err == nil && intent != vfs.Test {
			mustSync, err = o.locks.Set(tx.Tx, file.Inode, l)
		}
		return err
	}, nil)
	if err != nil || !mustSync {
		return err
	}
	return o.noteFault(o.store.Sync())
}

// Release implements vfs.FS.
func (o *Origin) Release(ctx context.Context, clients vfs.Clients) error {
	return o.change(ctx, func(tx *volume.Tx) error {
		o.locks.Release(tx.Tx, &clients)
		return nil
	})
}
