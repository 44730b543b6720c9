package origin

import (
	"context"
	"time"

	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

// Each site settles conflicts among its own clients' locks. Between sites the
// origin does, from each cache's footprint on the file (see siteLocks).
//
// Invariants, true between any two transactions:
//  1. Every lock at a cache is covered by its footprint here, or else by a
//     delegation that it holds: a data delegation covers plain opens, an SLD read
//     locks, an XLD that keeps no writes all byte-range locks, and an XLD everything.
//  2. A site gains a lock only if it conflicts with no other site's footprint, and
//     no other site has a delegation that covers a conflicting one. So what a
//     delegation's holder was told of the others' locks can only have shrunk.
//  3. A delegation ends in the same transaction as the footprint is brought up to
//     date. There are two exceptions. A data delegation lapses, so a cut-off cache
//     may have plain opens unknown here; its reads and writes are checked against
//     other sites' reservations all the same. And an administrator can break locks,
//     which the cache learns from its next Hello before it is answered anything else.
//  4. A report never adds what invariant 1 does not allow, nor undoes a later one.

// maxLockDelegations bounds the files on which caches have footprints or SLDs,
// beyond which no more SLDs are granted.
const maxLockDelegations = 1 << 16

// wanted is a lock that a call would gain for its site.
type wanted struct {
	inode vfs.Inode
	lock  vfs.Lock
	test  bool
}

// Lock implements vfs.FS.
func (o *Origin) Lock(ctx context.Context, file vfs.FileID, l vfs.Lock, intent vfs.LockIntent) error {
	if intent == vfs.TestHere {
		return o.volume.View(func(*volume.Tx) error { return o.locks.Test(file.Inode, &l) })
	}
	// Even testing a reservation may revoke data delegations, which writes.
	c, mustSync := &call{update: intent != vfs.Test || l.Kind == vfs.Share}, false
	err := o.run(ctx, c, func(tx *volume.Tx) error {
		c.wants = nil
		news, err := o.locks.Check(file.Inode, &l, intent)
		if err != nil || !news {
			return err
		}
		_, err = c.want(tx, wanted{file.Inode, l, intent == vfs.Test})
		return err
	}, func(tx *volume.Tx) (err error) {
		if other := o.conflict(c); other != nil {
			return &vfs.ConflictError{With: *other}
		}
		if intent != vfs.Test {
			mustSync, err = o.locks.Set(tx.Tx, file.Inode, l, intent)
		}
		return err
	})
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

// want notes what the call is after. Seeing the file recalls its XLD.
func (c *call) want(tx *volume.Tx, w wanted) (*volume.Inode, error) {
	in, err := tx.Inode(live(w.inode))
	if err != nil {
		return nil, err
	}
	c.wants = &w
	return in, in.CheckRegular()
}

// global returns those of the modes denied at one site that bind the others.
func (o *Origin) global(deny vfs.Access) vfs.Access {
	if o.config.Load().Volume.GlobalLocking {
		return deny
	}
	return deny &^ vfs.ReadAccess
}

// callBackForLock asks for the delegations under which other caches could have
// granted a conflicting lock. The caller holds mu.
func (o *Origin) callBackForLock(c *call, tx *volume.Tx, need func(*callback)) {
	w := c.wants
	if w.lock.Kind == vfs.Share {
		if o.global(w.lock.Deny) != 0 {
			c.changes = true
			o.revoke(tx, w.inode, c.peer, need)
		}
		return
	}
	for p, site := range o.sites[w.inode] {
		// A test guards nothing, so it is answered from the last report of a cache that is cut off.
		if p != c.peer && site.contends(w.lock.Kind) && (!w.test || p.connected()) {
			cb := o.send(tx, p, w.inode, nil, wire.EvictNone)
			cb.forLocks = true
			need(cb)
		}
	}
}

// elsewhere returns what all sites but one are known to hold on a file. The site is nil for the origin.
func (o *Origin) elsewhere(inode vfs.Inode, except *peer) (others locks.Footprint) {
	if except != nil && o.locks.Has(inode) {
		others = o.locks.Footprint(inode)
	}
	for p, site := range o.sites[inode] {
		if p != except {
			others = others.With(site.Held.Locks()...)
		}
	}
	others.Deny = o.global(others.Deny)
	return others
}

// deniedElsewhere is the Deny of elsewhere, cheap enough for every read and write.
func (o *Origin) deniedElsewhere(inode vfs.Inode, except *peer) (deny vfs.Access) {
	if except != nil {
		deny = o.locks.Denied(inode)
	}
	for p, site := range o.sites[inode] {
		if p != except {
			deny |= site.Held.Deny
		}
	}
	return o.global(deny)
}

// outline returns what the holder of a file's XLD must keep clear of, which
// includes whatever other caches may grant without asking.
func (o *Origin) outline(inode vfs.Inode, holder *peer) locks.Footprint {
	others := o.elsewhere(inode, holder)
	for p, site := range o.sites[inode] {
		if p != holder && site.Delegated != 0 {
			others = others.With(locks.WholeFile(site.Delegated))
		}
	}
	return others.Outline()
}

// conflict returns another site's lock that is in the way of what the call wants, or nil.
func (o *Origin) conflict(c *call) *vfs.Lock {
	if c.wants == nil {
		return nil
	}
	l := c.wants.lock
	l.Deny = o.global(l.Deny)
	return o.elsewhere(c.wants.inode, c.peer).Conflict(&l)
}

// checkUse applies share reservations to the read or write that a transaction
// made. It comes after the callbacks, which may bring news of some.
func (o *Origin) checkUse(c *call, tx *volume.Tx) error {
	use := &tx.Use
	if use.Access == 0 {
		return nil
	}
	if o.deniedElsewhere(use.Inode, c.peer)&use.Access != 0 {
		return vfs.ErrLocked
	}
	if c.peer != nil {
		return nil // the cache has checked its own
	}
	return o.locks.CheckUse(use.Inode, use.Who, use.Access)
}

// lockForCache answers a cache that asks for a lock.
func (o *Origin) lockForCache(ctx context.Context, c *call, reply *wire.Reply) error {
	ask, report := c.request.Lock, c.request.Locks
	if report == nil || ask.Lock.Check() != nil || ask.Lock.Releases() {
		return vfs.ErrInvalid
	}
	var in *volume.Inode
	return o.run(ctx, c, func(tx *volume.Tx) (err error) {
		if c.wants = nil; !o.isLate(tx, c.peer, report) {
			in, err = c.want(tx, wanted{report.Inode, ask.Lock, ask.Test})
		}
		return err
	}, func(tx *volume.Tx) error {
		v := wire.Verdict{Inode: report.Inode, Late: c.wants == nil, Conflict: o.conflict(c), Stamp: tx.Stamp()}
		defer func() { reply.Verdicts = []wire.Verdict{v} }()
		if v.Late || v.Conflict != nil {
			return nil
		}
		site, _ := o.reported(tx, c.peer, report)
		if !ask.Test {
			site.Held = site.Held.With(ask.Lock)
		}
		if x := o.xlds[report.Inode]; x != nil {
			v.Epoch, v.Others = x.Epoch, o.outline(report.Inode, c.peer)
		} else if o.delegatesLocks(c) {
			site.Delegated, site.Granted = max(site.Delegated, ask.Lock.Kind), vfs.Time(o.env.Clock.Now().UnixNano())
			v.Delegated, v.Others = site.Delegated, o.elsewhere(report.Inode, c.peer).Outline()
		}
		o.saveSite(tx, report.Inode, c.peer, site)
		return o.addItems(tx, c, reply, in)
	})
}

// delegatesLocks reports whether the caller may grant more locks like the one it wants.
func (o *Origin) delegatesLocks(c *call) bool {
	w := c.wants
	if w.lock.Kind == vfs.Share || len(o.sites) >= maxLockDelegations {
		return false
	}
	for p, site := range o.sites[w.inode] {
		if p != c.peer && site.contends(w.lock.Kind) {
			return false
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, waiter := range o.waiters[w.inode] {
		if waiter.peer != c.peer {
			return false
		}
	}
	return c.peer.pending[w.inode] == nil
}

// recallIdleSLDs is the scrubber that asks for the lock delegations granted
// before a time. They never lapse, so a cache should not be cut off with more
// than it uses. The caller holds mu.
func (o *Origin) recallIdleSLDs(tx *volume.Tx, before time.Time) {
	for inode, sites := range o.sites {
		for p, site := range sites {
			if x := o.xlds[inode]; site.Delegated != 0 && int64(site.Granted) <= before.UnixNano() && (x == nil || x.peer != p) {
				o.send(tx, p, inode, nil, wire.EvictNone)
			}
		}
	}
}
