package cache

import (
	"context"
	"errors"

	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// The cache's share of the invariants in the origin's locks.go:
//  1. A lock is granted only if this site's locks cover it already, or under a
//     delegation that covers it and clear of the others' locks, or by the origin.
//  2. The report that gives up a delegation is made after the last grant under it.
//  3. A lock that has been asked for is in every report until its answer is in
//     the table, so no report takes back what the origin has just granted.
//  4. A report is sent only when the table that it describes is durable, so a
//     crash brings back no lock that the origin has been told is gone.

const errMustAsk hint = "no delegation covers the lock"

// Lock implements vfs.FS.
func (c *Cache) Lock(ctx context.Context, file vfs.FileID, l vfs.Lock, intent vfs.LockIntent) error {
	inode := inodeOf(file)
	if intent == vfs.TestHere {
		return c.view(func(*txn) error { return c.locks.Test(inode, &l) })
	}
	// A write lock is taken to write, so it is worth the XLD, which covers both.
	acquire := l.Kind == vfs.WriteLock && intent == vfs.Take
	transact := c.update
	if intent == vfs.Test {
		transact = c.view // Samba tests before every read
	}
	var untold *untold
	err := retry(ctx, func() error {
		changed, held, returning := c.nextChange(), false, false
		err := transact(func(t *txn) (err error) {
			r := t.record(inode)
			held, returning = r.held(), r.held() && !t.usable(r)
			untold, err = t.lock(inode, r, &l, intent, false)
			return err
		})
		switch {
		case !errors.Is(err, errMustAsk):
			return err
		case returning:
			return c.awaitReturn(ctx, changed)
		case acquire && !held:
			if err := c.acquire(ctx, inode); err != nil {
				return err
			}
			acquire = false
			return errAgain
		}
		untold, err = c.askLock(ctx, inode, &l, intent)
		return err
	})
	if err == nil {
		c.awaitTold(ctx, untold)
	}
	return err
}

// lock grants a lock if the cache may, or if the origin has. The record may be nil.
func (t *txn) lock(inode vfs.Inode, r *record, l *vfs.Lock, intent vfs.LockIntent, granted bool) (*untold, error) {
	table := t.c.locks
	news, err := table.Check(inode, l, intent)
	switch {
	case err != nil:
		return nil, err
	case news && r != nil && r.Attr.Type != vfs.Regular:
		return nil, r.Attr.CheckRegular()
	case news && !granted && !t.mayGrant(inode, r, l):
		return nil, errMustAsk
	case intent == vfs.Test:
		return nil, nil
	}
	u := t.changeLocks(inode, r)
	t.mustSync, err = table.Set(t.Tx, inode, *l, intent)
	if t.then(u.note); l.Kind == vfs.Share && l.Releases() {
		t.flushClosed(r)
	}
	return u, err
}

// flushClosed starts to flush a file that a client has closed. Writers are not kept out.
func (t *txn) flushClosed(r *record) {
	if r.held() && r.Hold.isDirty() {
		t.then(func() { t.c.startFlush(r.inode(), flushEverything) })
	}
}

// authority is what the cache's delegations on a file let it grant.
type authority struct {
	xld, opens bool
	others     locks.Footprint // of the XLD or the data delegation
	sld        sld
}

// sld is an SLD, or an XLD that keeps no writes. It ends with its session.
type sld struct {
	kind           vfs.LockKind
	stamp, session uint64
	others         locks.Footprint
}

func (t *txn) authority(inode vfs.Inode, r *record) (a authority) {
	if t.usable(r) {
		a = authority{xld: r.held(), opens: true, others: r.Others}
	}
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	if s := t.c.lockStates[inode]; s != nil && t.c.inForce(&s.sld) {
		a.sld = s.sld
	}
	return a
}

// inForce is called with mu held.
func (c *Cache) inForce(s *sld) bool { return s.session != 0 && s.session == c.link.session }

// byRecord and bySLD say which delegation covers a lock. While one does, the
// origin asks the cache before it lets another site have a conflicting lock.
func (a *authority) byRecord(l *vfs.Lock) bool { return a.xld || a.opens && l.IsPlainOpen() }

func (a *authority) bySLD(l *vfs.Lock) bool { return l.Kind != vfs.Share && l.Kind <= a.sld.kind }

func (t *txn) mayGrant(inode vfs.Inode, r *record, l *vfs.Lock) bool {
	a := t.authority(inode, r)
	return a.byRecord(l) && a.others.Conflict(l) == nil || a.bySLD(l) && a.sld.others.Conflict(l) == nil
}

// askLock has the origin decide on a lock. One file's are asked for one at a time.
func (c *Cache) askLock(ctx context.Context, inode vfs.Inode, l *vfs.Lock, intent vfs.LockIntent) (untold *untold, err error) {
	if _, err := c.online(ctx); err != nil {
		return nil, err
	}
	ask := &wire.Lock{Lock: *l, Test: intent == vfs.Test}
	ask.Lock.Owner = vfs.Owner{}
	done, err := c.beginAsk(ctx, inode, ask)
	if err != nil {
		return nil, err
	}
	defer done()
	req := &wire.Request{Lock: ask}
	err = c.view(func(t *txn) error {
		req.Locks, req.Copy = t.report(inode), t.record(inode).copy(inode)
		return nil
	})
	if err == nil {
		err = c.sync()
	}
	if err != nil {
		return nil, err
	}
	var refusal error
	_, err = c.ask(ctx, req, func(t *txn, reply *wire.Reply) error {
		if len(reply.Verdicts) != 1 {
			return errMalformed
		}
		switch v := &reply.Verdicts[0]; {
		case v.Late || !c.isOfSession(v.Stamp):
			return errAgain
		case v.Conflict != nil:
			refusal = &vfs.ConflictError{With: *v.Conflict}
		default:
			t.installAll(reply)
			t.takeVerdict(v)
			// A client of this site may have been granted a conflicting lock meanwhile.
			untold, refusal = t.lock(inode, t.record(inode), l, intent, true)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return untold, refusal
}

// isOfSession is false for what the origin said before the last Hello, which may since have been broken.
func (c *Cache) isOfSession(stamp uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.link.session != 0 && stamp > c.link.session
}

// beginAsk waits for the file's turn, and puts the lock in its reports until the result is called.
func (c *Cache) beginAsk(ctx context.Context, inode vfs.Inode, ask *wire.Lock) (done func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.lockState(inode)
	if earlier := s.asking; earlier != nil {
		c.mu.Unlock()
		err = c.await(ctx, earlier, "an earlier lock on the file to be decided by "+c.originState())
		if c.mu.Lock(); err == nil {
			err = errAgain // its answer may have brought a delegation
		}
		return nil, err
	}
	if s.asking = make(chan struct{}); !ask.Test {
		s.asked = &ask.Lock
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(s.asking)
		// Whatever became of the request, the next report puts the origin right.
		s.asking, s.asked = nil, nil
		s.changes++
	}, nil
}

// takeVerdict takes the delegation that comes with a lock, unless a callback has overtaken it.
func (t *txn) takeVerdict(v *wire.Verdict) {
	if r := t.record(v.Inode); r.held() && r.Hold.Epoch == v.Epoch {
		r.Others = v.Others
		t.save(r)
	}
	if v.Delegated == 0 || !t.c.admits(v.Inode, v.Stamp) {
		return
	}
	t.then(func() {
		if s := t.c.lockState(v.Inode); v.Stamp > s.sld.stamp && v.Stamp > t.c.link.session {
			s.sld = sld{kind: v.Delegated, stamp: v.Stamp, session: t.c.link.session, others: v.Others}
		}
	})
}

// giveUpSLD ends an SLD granted before stamp, and returns the report for the answer, or nil.
func (t *txn) giveUpSLD(inode vfs.Inode, stamp uint64) *wire.LockReport {
	t.c.mu.Lock()
	if s := t.c.lockStates[inode]; s != nil && s.sld.kind != 0 && s.sld.stamp < stamp {
		s.sld = sld{}
		s.changes++
	}
	t.c.mu.Unlock()
	return t.report(inode)
}

// Release implements vfs.FS.
func (c *Cache) Release(ctx context.Context, clients vfs.Clients) error {
	var all []*untold
	err := c.update(func(t *txn) error {
		for _, inode := range c.locks.Release(t.Tx, &clients) {
			r := t.record(inode)
			u := t.changeLocks(inode, r)
			t.then(u.note)
			t.flushClosed(r)
			all, t.mustSync = append(all, u), true
		}
		return nil
	})
	if err == nil {
		c.awaitTold(ctx, all...)
	}
	return err
}
