package cache

import (
	"cmp"
	"context"
	"errors"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

// listen answers the origin's callbacks for as long as a connection lasts.
func (c *Cache) listen(conn *connection) {
	for {
		// Why the stream ended does not matter: a renewal finds out.
		_ = c.env.Link.Listen(conn.ctx, c.address(&wire.Request{}, conn.session), func(cb wire.Callback) {
			if c.callbackSlots.Acquire(conn.ctx, 1) == nil {
				c.spawn(func() {
					defer c.callbackSlots.Release(1)
					persist(conn.ctx, func() error { return retry(conn.ctx, func() error { return c.answer(conn, cb) }) })
				})
			}
		})
		if signal(c.renewNow); !clock.Pause(conn.ctx, retryPause) {
			return
		}
	}
}

// answer gives up what a callback asks for. A recall that overtook its grant
// finds nothing held; the fence then keeps that grant from ever being used.
func (c *Cache) answer(conn *connection, cb wire.Callback) error {
	var epoch uint64
	ack := &wire.Request{Ack: &cb}
	err := c.update(func(t *txn) error {
		ack.Locks = t.giveUpSLD(cb.Inode, cb.Stamp)
		r := t.record(cb.Inode)
		if t.giveUp(r, cb.Inode, cb.Stamp); r.held() && r.Hold.Epoch < cb.Stamp {
			epoch = r.Hold.Epoch
		}
		return nil
	})
	if err == nil && epoch == 0 && ack.Locks != nil {
		err = c.sync()
	}
	if err != nil {
		// Ending the session gives up every data delegation without the disk's help.
		c.endSession(conn.session)
		return err
	}
	if epoch == 0 {
		_, err := c.ask(conn.ctx, ack, nil)
		return err
	}
	start := time.Now()
	c.mu.Lock()
	back := c.startReturn(cb.Inode, cb.Evict)
	c.mu.Unlock()
	if err := c.await(conn.ctx, back.done, "the flush"); err != nil {
		return err
	}
	if back.failure != nil {
		_, err := c.ask(conn.ctx, &wire.Request{Decline: &wire.Decline{Callback: cb, Reason: back.failure.Error()}}, nil)
		return err
	}
	if r, _, err := c.peek(cb.Inode); err != nil || epoch != cb.Epoch || r.held() && r.Hold.Epoch == epoch {
		return errors.Join(err, errAgain)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.recalled(time.Since(start))
	return nil
}

// handBack is one attempt to return an XLD.
type handBack struct {
	// done is closed when the XLD is back, the connection is lost, or the attempt has failed.
	done chan struct{}
	// failure, set before that, is why the file cannot be flushed. It is then held and served as before.
	failure error
}

func (b *handBack) failed() bool {
	select {
	case <-b.done:
		return b.failure != nil
	default:
		return false
	}
}

// startReturn flushes a file and returns its XLD, unless that is under way. The caller holds mu.
func (c *Cache) startReturn(inode vfs.Inode, evict wire.Evict) *handBack {
	if f := c.files[inode]; f != nil && f.returning != nil {
		return f.returning
	}
	back := &handBack{done: make(chan struct{})}
	if c.link.online == nil {
		close(back.done) // and announces nothing, since those it would wake would call again
		return back
	}
	f := c.use(inode)
	f.returning = back
	f.frozen++
	finish := func() {
		if back.failure != nil {
			c.startFlush(inode, flushEverything)
		}
		f.returning = nil
		f.frozen--
		c.unuse(f)
		close(back.done)
		c.announce()
	}
	started := c.spawnLocked(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		defer finish()
		// A return that was cut short must go on over the next connection, whose
		// own attempt to resume it may have found this one still here.
		for settled := false; !settled && c.link.online != nil && c.ctx.Err() == nil; {
			ctx := c.link.online.ctx
			c.mu.Unlock()
			settled = persist(ctx, func() (err error) {
				back.failure, err = c.giveBack(ctx, f, evict)
				return err
			})
			c.mu.Lock()
		}
	})
	if !started {
		finish()
	}
	return back
}

// giveBack returns a frozen file's XLD, or says why it cannot be flushed. After
// err it must be called again, as the file may be neither returned nor served.
func (c *Cache) giveBack(ctx context.Context, f *file, evict wire.Evict) (failure, err error) {
	// A return that carries data fails whole. A plain flush gets round damage.
	for _, carry := range []bool{true, false} {
		failure = retry(ctx, func() error {
			err := c.exclusively(ctx, f, func() error { return c.returnRound(ctx, f.inode, evict, carry) })
			if errors.Is(err, errOvertaken) {
				return errAgain
			}
			return err
		})
		if !isFailure(failure) {
			return nil, failure
		}
		if err := retry(ctx, func() error { return c.cancelReturn(ctx, f.inode) }); err != nil {
			return nil, err
		}
	}
	return failure, nil
}

// returnRound returns the XLD, or else flushes and returns errAgain. With carry,
// the last of the dirty data travels with the XLD, so that recalling a small file
// takes one round trip. Only for that last message does the file stop being
// served: should the link fail before it, the cache carries on as the holder.
func (c *Cache) returnRound(ctx context.Context, inode vfs.Inode, evict wire.Evict, carry bool) error {
	var (
		rd  *round
		req *wire.Request
	)
	err := c.update(func(t *txn) (err error) {
		r := t.record(inode)
		if !r.held() {
			return nil
		}
		rd = t.plan(r, 0)
		size := totalOf(rd.batches[0])
		if len(rd.batches) > 1 || !r.Hold.Returning && (size > smallFlush || !carry && (size > 0 || rd.Cut != nil)) {
			return nil
		}
		rd.Return = true
		t.stopServing(r)
		t.save(r)
		if req, err = rd.message(t, rd.batches[0], make([]byte, size), rd.attr); err == nil {
			req.Locks = t.report(inode)
		}
		return err
	})
	switch {
	case err != nil || rd == nil:
		return err
	case rd.Return:
		return c.sendFlush(ctx, req, func(t *txn, reply *wire.Reply) error { return t.returned(rd, reply, evict) })
	}
	return cmp.Or[error](rd.outcome(c.sendBatches(ctx, rd)), errAgain)
}

// cancelReturn serves a file again after its return failed. A duplicate of the
// return could still succeed, so a later round must first shut it out.
func (c *Cache) cancelReturn(ctx context.Context, inode vfs.Inode) error {
	r, _, err := c.peek(inode)
	if err != nil || !r.held() || !r.Hold.Returning {
		return err
	}
	xld := r.xld()
	err = c.sendFlush(ctx, &wire.Request{Flush: &wire.Flush{XLD: xld, Round: c.store.Stamp()}}, func(t *txn, _ *wire.Reply) error {
		if r := t.record(inode); r.held() && r.xld() == xld {
			t.serveAgain(r)
			t.save(r)
		}
		return nil
	})
	if errors.Is(err, errOvertaken) {
		return nil
	}
	return err
}

// returned ends a hold whose XLD the origin has taken back. The cached data is
// now exactly the origin's version.
func (t *txn) returned(rd *round, reply *wire.Reply, evict wire.Evict) error {
	r, err := rd.record(t)
	if err != nil {
		return err
	}
	item := reply.Item(r.inode())
	if item == nil {
		return errMalformed
	}
	t.release(r)
	r.Attr, r.Stamp, r.Written = item.Attr, item.Stamp, item.Stamp
	r.Version, r.Newest, r.Ahead = item.Version, item.Version, nil
	if evict != wire.EvictNone && t.empty(r) {
		t.count(func(s *spec.CacheStatus) {
			switch evict {
			case wire.EvictRenamed:
				s.Evictions.Renamed++
			case wire.EvictStream:
				s.Evictions.Stream++
			default:
				s.Evictions.OriginFull++
			}
		})
	}
	t.save(r)
	t.install(&wire.Item{Stamp: item.Stamp, Attr: item.Attr, Version: item.Version, Before: item.Version, Delegation: item.Delegation, Others: item.Others})
	return nil
}
