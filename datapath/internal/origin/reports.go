package origin

import (
	"fmt"
	"time"

	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

const (
	siteTable      = "G" // inode, slot: siteLocks
	forgottenTable = "g" // slot: the highest stamp in a siteLocks that was deleted

	// keepEmptyFor lets the requests that were under way when a cache's last lock
	// on a file ended arrive, without their being taken for late.
	keepEmptyFor = 5 * time.Second
)

// siteLocks is what the origin knows of one cache's locks on one file.
type siteLocks struct {
	Stamp uint64          `cbor:"1,keyasint"` // of the last report
	Held  locks.Footprint `cbor:"2,keyasint,omitzero"`
	// Delegated is ReadLock for an SLD, and WriteLock for an XLD that keeps no writes.
	Delegated vfs.LockKind `cbor:"3,keyasint,omitempty"`
	Granted   vfs.Time     `cbor:"4,keyasint,omitempty"`

	saved time.Time
}

// contends reports whether the cache may grant a range that conflicts with one of a kind.
func (s *siteLocks) contends(kind vfs.LockKind) bool {
	return s.Delegated == vfs.WriteLock || s.Delegated == vfs.ReadLock && kind == vfs.WriteLock
}

func siteKey(inode vfs.Inode, p *peer) string { return store.Key(siteTable, uint64(inode), p.Slot) }

func (o *Origin) loadLocks(tx *volume.Tx) error {
	o.locks, o.sites = locks.Load(tx.Tx), map[vfs.Inode]map[*peer]siteLocks{}
	for key, site := range store.Records[siteLocks](tx.Tx, siteTable, "") {
		p := o.peers[store.Number(key, 1)]
		if p == nil {
			return fmt.Errorf("%w: a lock has no holder", store.ErrDamaged)
		}
		o.mirrorSite(vfs.Inode(store.Number(key, 0)), p, *site)
	}
	return nil
}

func (o *Origin) mirrorSite(inode vfs.Inode, p *peer, site siteLocks) {
	if o.sites[inode] == nil {
		o.sites[inode] = map[*peer]siteLocks{}
	}
	site.saved = time.Now()
	o.sites[inode][p] = site
}

func (o *Origin) saveSite(tx *volume.Tx, inode vfs.Inode, p *peer, site siteLocks) {
	store.Save(tx.Tx, siteKey(inode, p), &site)
	tx.OnCommit(func() { o.mirrorSite(inode, p, site) })
}

// dropSite deletes a cache's record, and remembers that reports up to its stamp are late.
func (o *Origin) dropSite(tx *volume.Tx, inode vfs.Inode, p *peer) {
	key := store.Key(forgottenTable, p.Slot)
	tx.Put(key, store.UintValue(max(store.Uint(tx.Get(key)), o.sites[inode][p].Stamp)))
	tx.Delete(siteKey(inode, p))
	tx.OnCommit(func() {
		if delete(o.sites[inode], p); len(o.sites[inode]) == 0 {
			delete(o.sites, inode)
		}
	})
}

// dropSites deletes all of a cache's records.
func (o *Origin) dropSites(tx *volume.Tx, p *peer) {
	for inode, sites := range o.sites {
		if _, has := sites[p]; has {
			o.dropSite(tx, inode, p)
		}
	}
}

// dropEmptySites keeps a record while its cache has yet to answer a callback or
// return an XLD: the report that comes with that is not held against forgottenTable.
func (o *Origin) dropEmptySites(tx *volume.Tx) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for inode, sites := range o.sites {
		for p, site := range sites {
			if site.Held.IsZero() && site.Delegated == 0 && time.Since(site.saved) > keepEmptyFor && p.pending[inode] == nil && !o.holdsXLD(p, inode) {
				o.dropSite(tx, inode, p)
			}
		}
	}
}

func (o *Origin) holdsXLD(p *peer, inode vfs.Inode) bool {
	x := o.xlds[inode]
	return x != nil && x.peer == p
}

// isLate reports whether a later report on the file may have been taken already.
func (o *Origin) isLate(tx *volume.Tx, p *peer, report *wire.LockReport) bool {
	if site, known := o.sites[report.Inode][p]; known {
		return report.Stamp < site.Stamp
	}
	return report.Stamp <= store.Uint(tx.Get(store.Key(forgottenTable, p.Slot)))
}

// reported returns a cache's record as a report leaves it, and whether that
// keeps all that the cache says it holds.
func (o *Origin) reported(tx *volume.Tx, p *peer, report *wire.LockReport) (site siteLocks, whole bool) {
	site, whole = o.sites[report.Inode][p], true
	allowed := site.Held
	if site.Delegated != 0 {
		allowed = allowed.With(locks.WholeFile(site.Delegated))
	}
	allowed.Access = report.Held.Access
	var kept []vfs.Lock
	for _, l := range report.Held.Locks() {
		if !o.holdsXLD(p, report.Inode) && !allowed.Covers(&l) {
			if whole = false; l.Kind != vfs.Share {
				continue
			}
			l.Deny &= allowed.Deny
		}
		kept = append(kept, l)
	}
	if report.Asked != nil && site.Held.Covers(report.Asked) {
		kept = append(kept, *report.Asked)
	}
	site.Stamp, site.Held = report.Stamp, locks.Footprint{}.With(kept...)
	return site, whole || tx.Peek(report.Inode) == nil // a removed file's locks guard nothing
}

// takeLastReport takes the report, which may be nil, that comes with the end of
// a delegation. An answer to a callback also ends any SLD.
func (o *Origin) takeLastReport(tx *volume.Tx, p *peer, inode vfs.Inode, report *wire.LockReport, endsSLD bool) {
	site, known := o.sites[inode][p]
	if report != nil && report.Inode == inode && report.Stamp > site.Stamp {
		site, _ = o.reported(tx, p, report)
	} else if !known {
		return
	}
	if endsSLD {
		site.Delegated = 0
	}
	o.saveSite(tx, inode, p, site)
}

// takeReports takes a renewal's reports. A Hello's are all that the cache has, and end its SLDs.
func (o *Origin) takeReports(tx *volume.Tx, p *peer, reports []wire.LockReport, isHello bool) (verdicts []wire.Verdict) {
	if isHello {
		o.dropSites(tx, p)
	}
	for i := range reports {
		report := &reports[i]
		if !isHello && o.isLate(tx, p, report) {
			verdicts = append(verdicts, wire.Verdict{Inode: report.Inode, Late: true})
			continue
		}
		site, whole := o.reported(tx, p, report)
		if !whole {
			verdicts = append(verdicts, wire.Verdict{Inode: report.Inode, Kept: &site.Held})
		}
		if isHello {
			site.Delegated = 0
		}
		o.saveSite(tx, report.Inode, p, site)
	}
	return verdicts
}
