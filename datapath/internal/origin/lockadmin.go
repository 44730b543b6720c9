package origin

import (
	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// FileLocks lists the locks of the origin's clients, and its caches' footprints and SLDs.
func (o *Origin) FileLocks() (list []spec.FileLock, err error) {
	err = o.volume.View(func(tx *volume.Tx) error {
		list = o.locks.List()
		for inode, sites := range o.sites {
			for p, site := range sites {
				list = append(list, o.describeSite(inode, p, &site)...)
			}
		}
		for i := range list {
			list[i].Path = pathOf(tx, vfs.Inode(list[i].Inode))
		}
		return nil
	})
	return list, err
}

func (o *Origin) describeSite(inode vfs.Inode, p *peer, site *siteLocks) (list []spec.FileLock) {
	for _, l := range site.Held.Locks() {
		list = append(list, locks.Describe(inode, &l))
	}
	if site.Delegated != 0 {
		list = append(list, spec.FileLock{Inode: uint64(inode), Type: map[vfs.LockKind]spec.LockType{vfs.ReadLock: spec.SLD, vfs.WriteLock: spec.XLD}[site.Delegated]})
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := range list {
		list[i].Protocol, list[i].Holder, list[i].Connected = spec.LockFlexCache, o.endpointOf(p), p.connected()
	}
	return list
}

// BreakLocks ends the chosen locks on a file without their holders' consent.
// Those of caches include the XLD: see BreakLock.
func (o *Origin) BreakLocks(chosen spec.LockBreak) error {
	inode := vfs.Inode(chosen.Inode)
	ofCaches := chosen.Selects(spec.LockFlexCache, "")
	if ofCaches {
		if err := o.BreakLock(inode); err != nil {
			return err
		}
	}
	return o.commit(func(tx *volume.Tx) error {
		holders := o.locks.Break(tx.Tx, inode, locks.Selects(chosen))
		for p, site := range o.sites[inode] {
			if ofCaches && (!site.Held.IsZero() || site.Delegated != 0) {
				holders++
				o.saveSite(tx, inode, p, siteLocks{Stamp: site.Stamp})
				o.demandResync(tx, p)
			}
		}
		if path := pathOf(tx, inode); holders > 0 {
			tx.OnCommit(func() { o.event(spec.Notice, "locks.broken", "an administrator broke locks on %q.", path) })
		}
		return nil
	})
}

// paths names files for a cache, which knows few of their names.
func paths(tx *volume.Tx, inodes []vfs.Inode, reply *wire.Reply) {
	for _, inode := range inodes[:min(len(inodes), wire.MaxPaths)] {
		reply.Paths = append(reply.Paths, pathOf(tx, inode))
	}
}
