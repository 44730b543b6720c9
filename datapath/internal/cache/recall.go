package cache

import (
	"context"
	"errors"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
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
		if signal(c.renewNow); !pause(conn.ctx, retryPause) {
			return
		}
	}
}

// answer gives up what a callback asks for. A recall that overtook its grant
// finds nothing held; the fence then keeps that grant from ever being used.
func (c *Cache) answer(conn *connection, cb wire.Callback) error {
	var epoch uint64
	err := c.update(func(t *txn) error {
		r := t.record(cb.Inode)
		if t.giveUp(r, cb.Inode, cb.Stamp); r.held() && r.Hold.Epoch < cb.Stamp {
			epoch = r.Hold.Epoch
		}
		return nil
	})
	if err != nil {
		// Ending the session gives up every data delegation without the disk's help.
		c.endSession(conn.session)
		return err
	}
	if epoch == 0 {
		_, err := c.ask(conn.ctx, &wire.Request{Ack: &cb}, nil)
		return err
	}
	start := time.Now()
	c.mu.Lock()
	done := c.startReturn(cb.Inode, cb.Evict)
	c.mu.Unlock()
	if err := c.await(conn.ctx, done, "the flush"); err != nil {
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

// startReturn flushes a file and returns its XLD, unless that is under way. The
// result is closed when that is done or the connection is lost. The caller holds mu.
func (c *Cache) startReturn(inode vfs.Inode, evict wire.Evict) <-chan struct{} {
	f, conn := c.use(inode), c.link.online
	if f.returning != nil {
		defer c.unuse(f)
		return f.returning
	}
	done := make(chan struct{})
	finish := func() {
		f.returning = nil
		c.unuse(f)
		close(done)
		c.announce()
	}
	f.returning = done
	started := conn != nil && c.spawnLocked(func() {
		thaw := c.freeze(f)
		// A return that was cut short must go on over the next connection, whose
		// own attempt to resume it may have found this one still here.
		for conn != nil && !persist(conn.ctx, func() error { return c.giveBack(conn.ctx, f, evict) }) && c.ctx.Err() == nil {
			c.mu.Lock()
			if conn = c.link.online; conn == nil {
				f.frozen--
				finish()
				c.mu.Unlock()
				return
			}
			c.mu.Unlock()
		}
		thaw()
		c.mu.Lock()
		defer c.mu.Unlock()
		finish()
	})
	if !started {
		finish()
	}
	return done
}

// giveBack returns a frozen file's XLD. The last of the dirty data travels with
// it, so that recalling a small file takes one round trip. Only for that last
// message does the file stop being served: should the link fail before it, the
// cache carries on as the holder.
func (c *Cache) giveBack(ctx context.Context, f *file, evict wire.Evict) error {
	return retry(ctx, func() error {
		err := c.exclusively(ctx, f, func() error {
			var (
				rd  *round
				req *wire.Request
			)
			err := c.update(func(t *txn) (err error) {
				r := t.record(f.inode)
				if !r.held() {
					return nil
				}
				if rd = t.plan(r, 0); len(rd.batches) > 1 || totalOf(rd.batches[0]) > smallFlush && !r.Hold.Returning {
					return nil
				}
				rd.Return = true
				t.stopServing(r)
				t.save(r)
				req, err = rd.message(t, rd.batches[0], rd.attr)
				return err
			})
			switch {
			case err != nil || rd == nil:
				return err
			case rd.Return:
				return c.sendFlush(ctx, req, func(t *txn, reply *wire.Reply) error { return t.returned(rd, reply, evict) })
			}
			rd.attr = nil // the attributes go with the return
			if err := c.run(ctx, rd); err != nil {
				return err
			}
			return errAgain
		})
		if errors.Is(err, errOvertaken) {
			return errAgain
		}
		return err
	})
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
			if evict == wire.EvictRenamed {
				s.Evictions.Renamed++
			} else {
				s.Evictions.OriginFull++
			}
		})
	}
	t.save(r)
	t.install(&wire.Item{Stamp: item.Stamp, Attr: item.Attr, Version: item.Version, Before: item.Version, Delegation: item.Delegation})
	return nil
}
