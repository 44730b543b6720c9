package cache

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// FileLocks lists the locks of the cache's clients. While the origin cannot be
// reached, a file whose XLD is not held is named by its inode.
func (c *Cache) FileLocks() (list []spec.FileLock, err error) {
	paths, unnamed := map[vfs.Inode]string{}, map[vfs.Inode]bool{}
	err = c.view(func(t *txn) error {
		list = c.locks.List()
		for inode := range c.locks.Files() {
			if route := t.route(inode); route != nil {
				paths[inode] = route.Path()
			} else {
				paths[inode], unnamed[inode] = fmt.Sprintf("(inode %d)", inode), true
			}
		}
		return nil
	})
	ctx, cancel := context.WithTimeout(c.ctx, silence)
	defer cancel()
	for inodes := range slices.Chunk(slices.Collect(maps.Keys(unnamed)), wire.MaxPaths) {
		if conn := c.connection(); conn != nil {
			if reply := c.send(ctx, conn, &wire.Request{Paths: inodes}); reply != nil && len(reply.Paths) == len(inodes) {
				for i, inode := range inodes {
					paths[inode] = reply.Paths[i]
				}
			}
		}
	}
	for i := range list {
		list[i].Path = paths[vfs.Inode(list[i].Inode)]
	}
	return list, err
}

// BreakLocks ends the chosen locks on a file without their holders' consent.
func (c *Cache) BreakLocks(chosen spec.LockBreak) error {
	var (
		change *untold
		owners int
	)
	err := c.update(func(t *txn) error {
		change, owners = t.breakLocks(vfs.Inode(chosen.Inode), locks.Selects(chosen))
		return nil
	})
	if err == nil && owners > 0 {
		c.event(spec.Notice, "locks.broken", "an administrator broke locks on inode %d.", chosen.Inode)
		c.awaitTold(c.ctx, change)
	}
	return err
}
