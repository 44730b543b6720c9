package origin

import (
	"cmp"
	"slices"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/spec"
)

// Usage reports what the volume holds.
func (o *Origin) Usage() (usage spec.Usage, err error) {
	err = o.volume.View(func(tx *volume.Tx) error {
		usage = spec.Usage{
			UsedBytes: tx.UsedBytes(), SnapshotBytes: content.HeldBytes(tx.Tx),
			ReservedBytes: o.reserved(), Files: tx.Files(), LockedFiles: o.locks.Len(),
		}
		return nil
	})
	return usage, err
}

// CacheLinks reports on each cache of the volume.
func (o *Origin) CacheLinks() (links []spec.CacheLink, err error) {
	err = o.volume.View(func(*volume.Tx) error {
		held := map[*peer]int{}
		for _, x := range o.xlds {
			held[x.peer]++
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		for _, cache := range o.config.Load().Volume.Caches {
			link := spec.CacheLink{Cache: cache.Endpoint}
			if p := o.peerByID(cache.VolumeID); p != nil {
				link.Connected, link.LastHeard = p.connected(), p.heardAt
				link.XLDs, link.ReservedBytes = held[p], p.reserved()
			}
			links = append(links, link)
		}
		return nil
	})
	return links, err
}

// XLDs lists the XLDs by path.
func (o *Origin) XLDs() (granted []spec.GrantedXLD, err error) {
	err = o.volume.View(func(*volume.Tx) error {
		o.mu.Lock()
		defer o.mu.Unlock()
		for _, x := range o.xlds {
			granted = append(granted, spec.GrantedXLD{
				Path: x.path(), Inode: uint64(x.inode), Holder: o.endpointOf(x.peer), Connected: x.peer.connected(),
				Epoch: x.Epoch, Constituent: o.constituentOf(x.inode) + 1,
				Granted: time.Unix(0, int64(x.Granted)), Recalling: x.idle == nil,
			})
		}
		return nil
	})
	slices.SortFunc(granted, func(a, b spec.GrantedXLD) int { return cmp.Compare(a.Path, b.Path) })
	return granted, err
}

// BreakLock revokes a file's XLD without its holder's consent, if it has one.
// Whatever the holder has not flushed will never reach the file.
func (o *Origin) BreakLock(inode vfs.Inode) error {
	return o.commit(func(tx *volume.Tx) error {
		x, in := o.xlds[inode], tx.Peek(inode)
		if x == nil || in == nil {
			return nil
		}
		tx.Put(store.Key(brokenTable, x.Slot, x.Epoch), store.UintValue(in.Version))
		o.dropXLD(tx, x)
		o.demandResync(tx, x.peer)
		tx.OnCommit(func() {
			o.event(spec.Alert, "flexcache.xld.revoked",
				"the XLD of %s on %q was revoked. That cache keeps its unflushed changes as an orphan.", o.nameOf(x.peer), x.path())
		})
		return nil
	})
}
