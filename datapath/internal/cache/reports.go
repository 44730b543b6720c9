package cache

import (
	"context"
	"slices"

	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// maxReports is the most that one renewal carries. A Hello carries all.
const maxReports = 4096

// lockState is how far the origin is in step with a file's locks. It is under
// Cache.mu, and exists while the file has locks or the origin may think so.
type lockState struct {
	// changes counts those to the locks, and confirmed those that the origin has answered for.
	changes, confirmed uint64
	reported           bool // a report has been made since the state began
	sld                sld

	asking chan struct{} // closed when the request under way ends; nil if there is none
	asked  *vfs.Lock
}

// lockState is called with mu held.
func (c *Cache) lockState(inode vfs.Inode) *lockState {
	s := c.lockStates[inode]
	if s == nil {
		s = &lockState{}
		c.lockStates[inode] = s
	}
	return s
}

func (c *Cache) loadLocks(t *txn) {
	c.locks, c.lockStates = locks.Load(t.Tx), map[vfs.Inode]*lockState{}
	for inode := range c.locks.Files() {
		c.lockStates[inode] = &lockState{changes: 1, reported: true}
	}
}

// tidyLocks drops a state that has no more to say. The caller holds mu, within a transaction.
func (c *Cache) tidyLocks(inode vfs.Inode, s *lockState) {
	if !c.locks.Has(inode) && s.asking == nil && !c.inForce(&s.sld) && (!s.reported || s.confirmed == s.changes) {
		delete(c.lockStates, inode)
	}
}

// untold is a change to a file's locks.
type untold struct {
	c     *Cache
	inode vfs.Inode
	// unguarded is what the file had that the origin would hold against another site without asking first.
	unguarded []vfs.Lock
	// These are set if some of that was given up.
	state  *lockState
	change uint64
}

// changeLocks comes with a change to the table, and the result's note after its commit.
func (t *txn) changeLocks(inode vfs.Inode, r *record) *untold {
	a := t.authority(inode, r)
	unguarded := slices.DeleteFunc(t.c.locks.Footprint(inode).Locks(), func(l vfs.Lock) bool { return a.byRecord(&l) || a.bySLD(&l) })
	return &untold{c: t.c, inode: inode, unguarded: unguarded}
}

// note is called with mu held.
func (u *untold) note() {
	s := u.c.lockState(u.inode)
	if s.changes++; s.reported && len(u.unguarded) > 0 {
		now := u.c.locks.Footprint(u.inode)
		if slices.ContainsFunc(u.unguarded, func(l vfs.Lock) bool { return !now.Covers(&l) }) {
			u.state, u.change = s, s.changes
		}
	}
	u.c.tidyLocks(u.inode, s)
}

// awaitTold waits until other sites can have what was given up, if the origin
// can be reached. Each change may be nil. It is no failure to stop waiting: the
// origin hears of it when it can.
func (c *Cache) awaitTold(ctx context.Context, changes ...*untold) {
	for _, u := range changes {
		for u != nil && u.state != nil {
			c.mu.Lock()
			done, changed := u.state.confirmed >= u.change || c.link.online == nil, c.changed
			if !done && !c.reportWanted {
				c.reportWanted = true
				signal(c.renewNow)
			}
			c.mu.Unlock()
			if done || c.await(ctx, changed, c.originName()) != nil {
				break
			}
		}
	}
}

// report describes a file's locks. It is nil if the origin cannot think that there are any.
func (t *txn) report(inode vfs.Inode) *wire.LockReport {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	if s := t.c.lockStates[inode]; s != nil {
		return new(t.reportOf(inode, s))
	}
	return nil
}

// reportOf is called with mu held.
func (t *txn) reportOf(inode vfs.Inode, s *lockState) wire.LockReport {
	s.reported = true
	return wire.LockReport{Inode: inode, Stamp: t.Stamp(), Held: t.c.locks.Footprint(inode), Asked: s.asked}
}

// sentReports are a renewal's reports, with the changes that each covers.
type sentReports map[vfs.Inode]sentReport

type sentReport struct {
	state   *lockState
	changes uint64
	held    locks.Footprint
}

// addReports puts in a renewal the files whose locks have changed, or all.
func (t *txn) addReports(renew *wire.Renew, all bool) sentReports {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	sent := sentReports{}
	t.c.reportWanted = false
	for inode, s := range t.c.lockStates {
		if all || s.changes != s.confirmed && len(sent) < maxReports {
			report := t.reportOf(inode, s)
			renew.Locks, sent[inode] = append(renew.Locks, report), sentReport{s, s.changes, report.Held}
		}
	}
	return sent
}

// settleReports takes the origin's answer to a renewal's reports.
func (t *txn) settleReports(sent sentReports, verdicts []wire.Verdict) {
	c := t.c
	for _, v := range verdicts {
		held := sent[v.Inode].held
		if delete(sent, v.Inode); v.Kept == nil {
			continue
		}
		t.breakLocks(v.Inode, func(l *vfs.Lock) bool { return held.Covers(l) && !v.Kept.Covers(l) })
		t.then(func() {
			c.event(spec.Alert, "flexcache.locks.revoked", "%s has revoked locks of this cache's clients on inode %d. Their reads and writes of it fail until they open it again.", c.originName(), v.Inode)
		})
	}
	t.then(func() {
		for inode, report := range sent {
			if s := report.state; c.lockStates[inode] == s {
				s.confirmed = report.changes
				c.tidyLocks(inode, s)
			}
		}
	})
}

// breakLocks takes the chosen locks on a file from their owners.
func (t *txn) breakLocks(inode vfs.Inode, chosen func(*vfs.Lock) bool) (u *untold, owners int) {
	u = t.changeLocks(inode, t.record(inode))
	owners, t.mustSync = t.c.locks.Break(t.Tx, inode, chosen), true
	t.then(u.note)
	return u, owners
}
