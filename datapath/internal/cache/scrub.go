package cache

import (
	"context"
	"time"

	"flexsh/datapath/internal/wire"
)

func (c *Cache) runScrubbers() {
	ticker := time.NewTicker(wire.Heartbeat)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.flushIdle()
		case <-c.evictNow:
			c.makeRoom()
		case <-c.ctx.Done():
			return
		}
	}
}

// RunTimers does what is due now, and waits for the flushes under way that are not failing.
func (c *Cache) RunTimers(ctx context.Context) {
	c.flushIdle()
	for {
		c.mu.Lock()
		changed, busy := c.changed, false
		for _, f := range c.files {
			busy = busy || f.flusher && f.flushErr == nil
		}
		c.mu.Unlock()
		if !busy || c.await(ctx, changed, "flushes") != nil {
			return
		}
	}
}

// flushIdle is the scrubber that flushes files nobody is writing, if it is due.
func (c *Cache) flushIdle() {
	limits, now := c.config.Load().Thresholds, c.env.Clock.Now()
	// The lock is held throughout, so that a second caller returns only once the flushes have begun.
	c.scrubbing.Lock()
	defer c.scrubbing.Unlock()
	c.mu.Lock()
	due := !now.Before(c.nextScrub)
	if due {
		c.nextScrub = now.Add(limits.CacheScrubInterval)
	}
	c.mu.Unlock()
	if due {
		c.eachHeld(func(r *record) {
			if r.Hold.isDirty() && now.Sub(time.Unix(0, int64(r.Hold.Modified))) >= limits.FlushIdle {
				c.startFlush(r.inode(), flushFrozen)
			}
		})
	}
}
