package cache

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// evictStep is how much of a large file is evicted at a time.
const evictStep = 4 << 20

// recency orders the files that have data by their last use.
type recency struct {
	tick uint64
	used map[vfs.Inode]uint64
}

func newRecency() recency { return recency{used: map[vfs.Inode]uint64{}} }

func (r *recency) touch(inode vfs.Inode) {
	r.tick++
	r.used[inode] = r.tick
}

// refresh is touch for a file that may have no data.
func (r *recency) refresh(inode vfs.Inode) {
	if r.used[inode] != 0 {
		r.touch(inode)
	}
}

func (r *recency) forget(inode vfs.Inode) { delete(r.used, inode) }

// evictAt returns the usage at which eviction starts. It leaves room for one write.
func (c *Config) evictAt() uint64 {
	size := c.Volume.SizeBytes
	return min(size/100*uint64(c.Thresholds.CacheFullPercent), size-min(size, vfs.MaxIO+2*content.PageSize))
}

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

// RunTimers does what is due now, and waits for the flushes under way.
func (c *Cache) RunTimers(ctx context.Context) {
	c.flushIdle()
	for {
		c.mu.Lock()
		changed, busy := c.changed, false
		for _, f := range c.files {
			busy = busy || f.flusher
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

// makeRoom is the scrubber that evicts the least recently used data, down to a
// tenth of the cache below where it starts. A dirty victim is flushed in the
// background, and each acknowledgement runs the scrubber again.
func (c *Cache) makeRoom() {
	config := c.config.Load()
	var used uint64
	if c.view(func(t *txn) error { used = t.UsedBytes(); return nil }) != nil {
		return
	}
	excess := int64(0)
	if start := config.evictAt(); used >= start {
		excess = int64(used-start+min(start, config.Volume.SizeBytes/10)) + 1
	}
	hope := excess == 0
	for _, inode := range c.leastRecentlyUsed(excess > 0) {
		freed, flushing := c.evict(inode, uint64(excess))
		hope = hope || freed+flushing > 0
		if excess -= int64(freed + flushing); excess <= 0 {
			break
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cramped == hope {
		c.cramped = !hope
		c.announce()
	}
}

func (c *Cache) leastRecentlyUsed(needed bool) []vfs.Inode {
	if !needed {
		return nil
	}
	c.mu.Lock()
	used := maps.Clone(c.recency.used)
	c.mu.Unlock()
	return slices.SortedFunc(maps.Keys(used), func(a, b vfs.Inode) int { return cmp.Compare(used[a], used[b]) })
}

// evict frees about want bytes of a file, from its start, sparing what a reader
// is about to use. It returns the bytes freed and those that a flush will let it free.
func (c *Cache) evict(inode vfs.Inode, want uint64) (freed, flushing uint64) {
	var spared content.Range
	c.mu.Lock()
	if s := c.streams[inode]; s != nil && time.Since(s.used) < wire.Heartbeat {
		spared = content.Range{Start: s.position, End: s.fetched}
	}
	c.mu.Unlock()
	err := c.update(func(t *txn) error {
		freed, flushing = 0, 0
		r := t.record(inode)
		if r == nil {
			return nil
		}
		for _, cached := range t.cached(uint64(inode)).covered(content.Range{End: r.Attr.Size}) {
			span := cached.Within(content.Range{End: r.Attr.Size}).Outer()
			for ; !span.Empty() && freed < want; span.Start += evictStep {
				if part := content.Span(span.Start, evictStep).Within(span); part.Within(spared).Empty() {
					freed += t.discard(r, part)
				}
			}
		}
		t.save(r)
		stored := t.data(uint64(inode)).Stored()
		t.then(func() {
			if !stored {
				c.recency.forget(inode)
			}
			if freed > 0 {
				c.stats.Evictions.CacheFull++
				c.announce()
			}
			if freed < want && r.held() && r.Hold.Cost > 0 && c.link.online != nil {
				flushing = r.Hold.Cost
				c.startFlush(inode, flushEverything)
			}
		})
		return nil
	})
	if err != nil {
		return 0, 0
	}
	return freed, flushing
}
