package cache

import (
	"context"
	"errors"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/internal/clock"
)

// flushGoal is how much of a file to flush.
type flushGoal int

const (
	flushNothing flushGoal = iota
	flushOldest            // the DDRs beyond those that a file keeps
	flushEverything
	flushFrozen // everything, with writers kept out
)

// working returns a file's state, kept until the result is called.
func (c *Cache) working(inode vfs.Inode) (f *file, done func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f = c.use(inode)
	return f, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unuse(f)
	}
}

// freeze keeps writers out of a file until the result is called.
func (c *Cache) freeze(f *file) (thaw func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f.frozen++
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		f.frozen--
		c.announce()
	}
}

func (c *Cache) isFrozen(inode vfs.Inode) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.files[inode]
	return f != nil && f.frozen > 0
}

// exclusively runs step as the only flush of a file, and notes a failure for operators.
func (c *Cache) exclusively(ctx context.Context, f *file, step func() error) error {
	select {
	case f.flushing <- struct{}{}:
		defer func() { <-f.flushing }()
	case <-ctx.Done():
		return &vfs.WaitError{For: "an earlier flush of the file"}
	}
	err := step()
	if err == nil || isFailure(err) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if f.flushErr = err; err != nil {
			c.announce()
		}
	}
	return err
}

// isStranded reports whether a held file's last flush left only damaged pages dirty,
// so that no wait would free their room or credit. The caller holds mu.
func (c *Cache) isStranded(r *record) bool {
	f := c.files[r.inode()]
	if f == nil || len(f.flushing) > 0 || r.Hold.LastDDR > r.Hold.Sealed {
		return false
	}
	_, here := errors.AsType[*content.DamageError](f.flushErr)
	_, there := errors.AsType[*originDamageError](f.flushErr)
	return here || there
}

// flush makes stable at the origin what the goal covers of a file's changes so far.
// It returns errReturning if they are travelling with the XLD.
func (c *Cache) flush(ctx context.Context, f *file, goal flushGoal) error {
	keep := 0
	switch goal {
	case flushOldest:
		keep = c.config.Load().Thresholds.DDRsKept
	case flushFrozen:
		defer c.freeze(f)()
	default:
	}
	err := retry(ctx, func() error {
		err := c.exclusively(ctx, f, func() error { return c.flushRound(ctx, f.inode, keep) })
		if errors.Is(err, errOvertaken) && goal != flushEverything {
			return errAgain
		}
		return err
	})
	if errors.Is(err, errOvertaken) {
		// A writer that keeps truncating could overtake every round.
		return c.flush(ctx, f, flushFrozen)
	}
	return err
}

func (c *Cache) flushRound(ctx context.Context, inode vfs.Inode, keep int) error {
	var rd *round
	err := c.update(func(t *txn) error {
		switch r := t.record(inode); {
		case !r.held():
		case r.Hold.Returning:
			return errReturning
		case len(r.Hold.DDRs) > keep:
			rd = t.plan(r, keep)
		}
		return nil
	})
	if err != nil || rd == nil {
		return err
	}
	return c.run(ctx, rd)
}

// persist repeats attempt until it succeeds or ctx ends.
func persist(ctx context.Context, attempt func() error) bool {
	for attempt() != nil {
		if !clock.Pause(ctx, wire.Heartbeat) {
			return false
		}
	}
	return true
}

// startFlush flushes a file in the background, again and again if that fails. It
// does nothing while the origin is unreachable, since reconnecting flushes
// everything. The caller holds mu.
func (c *Cache) startFlush(inode vfs.Inode, goal flushGoal) {
	if c.link.online == nil {
		return
	}
	f := c.use(inode)
	if f.wanted = max(f.wanted, goal); f.flusher {
		c.unuse(f)
		return
	}
	f.flusher = true
	c.spawnLocked(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for f.wanted != flushNothing && c.link.online != nil && c.ctx.Err() == nil {
			goal, ctx := f.wanted, c.link.online.ctx
			f.wanted = flushNothing
			c.mu.Unlock()
			failed := isFailure(c.flush(ctx, f, goal))
			if failed {
				clock.Pause(ctx, wire.Heartbeat)
			}
			if c.mu.Lock(); failed {
				f.wanted = max(f.wanted, min(goal, flushEverything))
			}
		}
		f.flusher, f.wanted = false, flushNothing
		c.unuse(f)
		c.announce()
	})
}

// flushAll starts to flush every dirty file, and finishes any return that was cut short.
func (c *Cache) flushAll() {
	c.eachHeld(func(r *record) {
		if r.Hold.Returning {
			c.startReturn(r.inode(), wire.EvictNone)
		} else if r.Hold.isDirty() {
			c.startFlush(r.inode(), flushEverything)
		}
	})
}

// eachHeld calls visit, under mu, for every held file. A store that cannot be
// read raises an event and has no files to visit.
func (c *Cache) eachHeld(visit func(*record)) {
	_ = c.view(func(t *txn) error {
		for r := range t.heldFiles() {
			c.mu.Lock()
			visit(r)
			c.mu.Unlock()
		}
		return nil
	})
}
