package cache

import (
	"context"

	"flexsh/datapath/internal/vfs"
)

// Lock implements vfs.FS.
func (c *Cache) Lock(_ context.Context, file vfs.FileID, l vfs.Lock, intent vfs.LockIntent) error {
	return c.update(func(t *txn) (err error) {
		if _, err = c.locks.Check(file.Inode, &l, intent); err == nil && intent != vfs.Test {
			t.mustSync, err = c.locks.Set(t.Tx, file.Inode, l)
		}
		return err
	})
}

// Release implements vfs.FS.
func (c *Cache) Release(_ context.Context, clients vfs.Clients) error {
	return c.update(func(t *txn) error {
		t.mustSync = len(c.locks.Release(t.Tx, &clients)) > 0
		return nil
	})
}
