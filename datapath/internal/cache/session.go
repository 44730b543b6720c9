package cache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

const (
	// silence is how long a renewal may take, beyond two round trips, before the
	// origin counts as unreachable.
	silence = 4 * wire.Heartbeat
	// slowestByte, a byte's time at 1 Mbit/s, lengthens that for a renewal that lists many locks or XLDs.
	slowestByte = 8 * time.Microsecond
	// retryPause follows a failure that came at once.
	retryPause = 100 * time.Millisecond
)

// linkState is the cache's standing with its origin.
type linkState struct {
	session uint64 // zero until a Hello is answered
	// The lease lasts until the later of these, by the node's clock.
	expires, extended time.Time
	online            *connection // nil while the origin does not answer
	failure           error       // of the last attempt to renew; nil if it succeeded
	alarmed           bool        // whether an event has told of the present failure

	// begun and answered number the attempts to renew.
	begun, answered uint64
	extra           time.Duration // to ask for with the next renewal
	roundTrip       time.Duration
	creditTarget    uint64
	space           vfs.Space
}

// connection is a stretch of time in which one session works.
type connection struct {
	ctx     context.Context
	end     context.CancelFunc
	session uint64
}

func (l *linkState) leased(now time.Time) bool {
	return now.Before(l.expires) || now.Before(l.extended)
}

func (l *linkState) unreachable() bool { return l.failure != nil }

func (l *linkState) goOffline() {
	if l.online != nil {
		l.online.end()
		l.online = nil
	}
}

// connection returns the present connection, or nil.
func (c *Cache) connection() *connection {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.link.online
}

func (c *Cache) originName() string {
	o := c.config.Load().Volume.Origin
	return fmt.Sprintf("origin %q in Vserver %q of cluster %q", o.Volume, o.Vserver, o.Cluster)
}

// originState names the origin, and says why it is not connected if it is not.
func (c *Cache) originState() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link.failure != nil {
		return fmt.Sprintf("%s (not connected: %v)", c.originName(), c.link.failure)
	}
	return c.originName()
}

// endSession stops trusting every data delegation, until the next Hello.
func (c *Cache) endSession(session uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link.session == session {
		c.link.session = 0
		c.link.goOffline()
		c.announce()
		signal(c.renewNow)
	}
}

// resync ends the present session, for when the store could not record what the origin did.
func (c *Cache) resync() {
	c.mu.Lock()
	session := c.link.session
	c.mu.Unlock()
	c.endSession(session)
}

// keepAlive renews the lease for as long as the cache is open.
func (c *Cache) keepAlive() {
	began := time.Now()
	for wait := retryPause; c.ctx.Err() == nil; {
		if err := c.renew(); err == nil || errors.Is(err, errAgain) {
			wait = retryPause
			c.rest(wire.Heartbeat)
		} else if c.ctx.Err() == nil {
			c.noteUnreachable(err, began)
			clock.Pause(c.ctx, retryPause/4) // callers that want a renewal must not make this spin
			c.rest(wait)
			wait = min(2*wait, wire.Heartbeat/2)
		}
		c.tidy()
	}
}

func (c *Cache) rest(d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-c.renewNow:
	case <-c.ctx.Done():
	}
}

// tidy drops what is remembered only for a while.
func (c *Cache) tidy() {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	c.fences.prune()
	maps.DeleteFunc(c.refused, func(_ vfs.Inode, until time.Time) bool { return now.After(until) })
	maps.DeleteFunc(c.streams, func(_ vfs.Inode, s *stream) bool { return now.Sub(s.used) > streamIdle })
}

// noteUnreachable is told when this run of the cache began to ask.
func (c *Cache) noteUnreachable(err error, began time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A cache that is being created may try before its origin has heard of it,
	// and one that has restarted may be a little ahead of its origin's node.
	overdue := c.link.answered > 0 || !c.store.IsNew() && time.Since(began) >= silence
	if overdue && !c.link.alarmed {
		c.link.alarmed = true
		c.event(spec.Emergency, "flexcache.originDisconnected", "%s is not connected: %v.", c.originName(), err)
	}
	c.link.failure = err
	c.link.goOffline()
	c.announce()
}

// renew makes one attempt to renew the lease, or to begin a session if there is none.
func (c *Cache) renew() error {
	asked := c.env.Clock.Now()
	c.mu.Lock()
	c.link.begun++
	attempt, session, wasOnline := c.link.begun, c.link.session, c.link.online != nil
	renew := wire.Renew{Modified: slices.Collect(maps.Keys(c.modified)), Extra: c.link.extra}
	if session != 0 {
		renew.Remaining = c.link.expires.Sub(asked)
	}
	clear(c.modified)
	timeout := silence + 2*c.link.roundTrip
	c.mu.Unlock()

	req, reports, err := c.renewal(session, renew)
	if err != nil {
		return err
	}
	timeout += time.Duration(len(codec.Encode(req))) * slowestByte
	ctx, cancel := context.WithTimeout(c.ctx, timeout)
	defer cancel()
	start := time.Now()
	reply, err := c.env.Link.Call(ctx, c.address(req, session))
	took := time.Since(start)
	switch {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("no answer within %v", timeout.Round(time.Second))
	case err != nil:
		return err
	case reply.Status == wire.Resync:
		c.endSession(session)
		return errAgain
	case reply.Lease == nil || reply.Credit == nil:
		return errors.New(reply.Reason)
	}
	owed := false
	err = c.update(func(t *txn) error {
		for _, lost := range reply.Lost {
			t.lose(lost)
		}
		if req.Hello != nil {
			t.settleDoubts(req.Hello)
		}
		t.settleReports(reports, reply.Verdicts)
		t.takeCredit(reply.Credit)
		owed = t.credit().Dirty > reply.Credit.Target
		t.then(func() {
			if c.link.session != session {
				return // it was ended meanwhile
			}
			c.link.answered = attempt
			if wasOnline || c.link.roundTrip == 0 {
				c.link.roundTrip = took
			}
			c.noteRenewed(reply.Lease, asked, renew.Extra)
		})
		return nil
	})
	if err != nil {
		c.noteUnrecorded(reply.Lease, asked)
		return err
	}
	if owed || !wasOnline {
		c.flushAll()
	}
	if !wasOnline {
		signal(c.renewNow) // that round trip included connecting, so measure another
	}
	return nil
}

// noteUnrecorded follows a renewal that the origin granted and the disk could not
// record. The cache will answer no callback, so it ends the session, whose data
// delegations would hold up other sites for as long as it renews. It keeps the
// lease, since it is not cut off and so must not serve what may be stale.
func (c *Cache) noteUnrecorded(lease *wire.Lease, asked time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link.session, c.link.expires = 0, expiryOf(lease, asked)
	c.link.goOffline()
}

// expiryOf counts a lease from the asking, less a margin for clocks that run apart.
func expiryOf(lease *wire.Lease, asked time.Time) time.Time {
	return asked.Add(lease.Duration - lease.Duration/100)
}

// renewal builds the request. What it reports as settled, or no longer held, is durable first.
func (c *Cache) renewal(session uint64, renew wire.Renew) (*wire.Request, sentReports, error) {
	req := &wire.Request{Renew: &renew}
	var reports sentReports
	err := c.view(func(t *txn) error {
		reports = t.addReports(&renew, session == 0)
		renew.Settled = t.credit().Settled
		if session == 0 {
			req.Renew, req.Hello = nil, &wire.Hello{Stamp: t.Stamp(), Renew: renew}
			for r := range t.heldFiles() {
				req.Hello.XLDs = append(req.Hello.XLDs, r.xld())
			}
		}
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	return req, reports, c.sync()
}

// noteRenewed is called with mu held.
func (c *Cache) noteRenewed(lease *wire.Lease, asked time.Time, extra time.Duration) {
	l := &c.link
	if l.expires = expiryOf(lease, asked); extra > 0 {
		if l.extended = l.expires.Add(extra); l.extra == extra {
			l.extra = 0
		}
	}
	if l.failure != nil || l.space == (vfs.Space{}) {
		c.event(spec.Informational, "flexcache.originConnected", "%s is connected.", c.originName())
	}
	l.session, l.space, l.failure, l.alarmed = lease.Session, lease.Space, nil, false
	if l.online == nil {
		conn := &connection{session: l.session}
		conn.ctx, conn.end = context.WithCancel(c.ctx)
		l.online = conn
		c.spawnLocked(func() { c.listen(conn) })
	}
	c.announce()
}

// AwaitConnected returns once the origin has answered a renewal begun after the
// call. It fails, saying why, if that takes more than a few seconds.
func (c *Cache) AwaitConnected(ctx context.Context) error {
	return c.awaitRenewal(ctx, silence+2*wire.Heartbeat, 0)
}

// ExtendLease lengthens the present lease by d, if the origin can be reached.
func (c *Cache) ExtendLease(ctx context.Context, d time.Duration) {
	c.mu.Lock()
	patience := silence + 2*wire.Heartbeat
	if c.link.unreachable() {
		patience = wire.Heartbeat + 4*c.link.roundTrip
	}
	c.mu.Unlock()
	if c.awaitRenewal(ctx, patience, d) != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.link.extra = 0
	}
}

func (c *Cache) awaitRenewal(ctx context.Context, patience, extra time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link.extra = max(c.link.extra, extra)
	signal(c.renewNow)
	for after := c.link.begun; c.link.answered <= after; {
		changed := c.changed
		c.mu.Unlock()
		err := c.await(ctx, changed, "the origin")
		c.mu.Lock()
		if err != nil {
			return c.unreachableError()
		}
	}
	return nil
}

// unreachableError is called with mu held.
func (c *Cache) unreachableError() error {
	why := c.link.failure
	if why == nil {
		why = errors.New("no answer")
	}
	return fmt.Errorf("%s cannot be reached (%w); check the link and the peering, then try again", c.originName(), why)
}

// whileReachable returns a context that ends, with the reason as its cause,
// once the origin has stayed unreachable for a while.
func (c *Cache) whileReachable(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	watching := c.spawn(func() {
		for clock.Pause(ctx, retryPause) {
			if c.connection() == nil || c.ctx.Err() != nil {
				if err := c.AwaitConnected(ctx); err != nil {
					cancel(err)
				}
			}
		}
	})
	if !watching {
		cancel(c.ctx.Err())
	}
	return ctx, func() { cancel(nil) }
}
