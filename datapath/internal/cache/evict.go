package cache

import (
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

const (
	// evictStep is how much of a file one transaction evicts.
	evictStep = 4 << 20
	// evictBatch is how many victims are chosen at a time.
	evictBatch = 256
)

// evictAt returns the usage at which eviction starts. It leaves room for one write.
func (c *Config) evictAt() uint64 {
	size := c.Volume.SizeBytes
	return min(size/100*uint64(c.Thresholds.CacheFullPercent), size-min(size, vfs.MaxIO+2*content.PageSize))
}

// usage returns what counts against the cache's size: pages and metadata.
func (t *txn) usage() uint64 {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	return t.UsedBytes() + t.c.recency.bytes
}

// makeRoom is the scrubber that evicts the least recently used files, down to a
// tenth of the cache below where it starts. A dirty victim is flushed in the
// background, and each acknowledgement runs the scrubber again.
func (c *Cache) makeRoom() {
	config := c.config.Load()
	var used uint64
	if c.view(func(t *txn) error { used = t.usage(); return nil }) != nil {
		return
	}
	var excess uint64
	if start := config.evictAt(); used >= start {
		excess = used - start + min(start, config.Volume.SizeBytes/10) + 1
	}
	hope, tried := excess == 0, map[vfs.Inode]bool{}
	for excess > 0 && c.ctx.Err() == nil {
		c.mu.Lock()
		victims := c.recency.oldest(evictBatch, tried)
		c.mu.Unlock()
		if len(victims) == 0 {
			break
		}
		for _, inode := range victims {
			gain := c.evict(inode, excess)
			tried[inode], hope = true, hope || gain > 0
			if excess -= min(excess, gain); excess == 0 {
				break
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cramped == hope {
		c.cramped = !hope
		c.announce()
	}
}

// evict frees about want bytes of a file: its data, from the start and sparing what
// a reader is about to use, and then its metadata. It returns the bytes freed plus
// those that a flush will let it free. A store that fails has raised an event.
func (c *Cache) evict(inode vfs.Inode, want uint64) (gain uint64) {
	var spared content.Range
	c.mu.Lock()
	if s := c.streams[inode]; s != nil && time.Since(s.used) < wire.Heartbeat {
		spared = content.Range{Start: s.position, End: s.fetched}
	}
	c.mu.Unlock()
	var data uint64
	for from := uint64(0); from < content.Endless && gain < want; {
		var pages, rest uint64
		err := c.update(func(t *txn) error {
			r := t.record(inode)
			if r == nil {
				from = content.Endless
				return nil
			}
			if pages, from = t.evictNext(r, from, spared); pages > 0 && data == 0 {
				t.count(func(s *spec.CacheStatus) { s.Evictions.CacheFull++ })
			}
			switch {
			case from < content.Endless || gain+pages >= want:
			case r.held():
				t.then(func() {
					if r.Hold.Cost > 0 && c.link.online != nil && !c.isStranded(r) {
						// A flush would end at once during a return, and wake the writer that runs this again.
						if rest = r.Hold.Cost; !r.Hold.Returning {
							c.startFlush(inode, flushEverything)
						}
					}
				})
			default:
				if rest = t.shed(r); rest > 0 {
					t.then(c.announce)
				}
			}
			return nil
		})
		if err != nil {
			break
		}
		data, gain = data+pages, gain+pages+rest
	}
	return gain
}

// evictNext drops the clean pages in the step of a file that begins at its first
// page at or after from, so that holes cost nothing. It returns where to go on.
func (t *txn) evictNext(r *record, from uint64, spared content.Range) (freed, next uint64) {
	data := t.data(uint64(r.inode()))
	step := content.Span(data.NextStored(from), evictStep)
	if step.Start == content.Endless {
		return 0, content.Endless
	}
	if dirty := t.dirty(r).covered(content.Span(step.Start, content.PageSize)); dirty != nil {
		return 0, dirty[len(dirty)-1].Outer().End
	}
	if step.Within(spared).Empty() {
		freed = t.discard(r, step)
		t.save(r)
		stored := data.Stored()
		t.then(func() {
			t.c.recency.setHasData(r.inode(), stored)
			t.c.announce()
		})
	}
	return freed, step.End
}

// shed drops the metadata of a file that is not held, if it has no data, and
// returns the bytes freed. A file that is in use keeps its record, and so does a
// directory that leads to a held file, which a cut-off cache needs.
func (t *txn) shed(r *record) (freed uint64) {
	t.c.mu.Lock()
	needed := t.c.files[r.inode()] != nil || t.c.routes.dirs[r.inode()] > 0
	t.c.mu.Unlock()
	switch {
	case t.data(uint64(r.inode())).Stored():
	case !needed:
		freed = r.bytes()
		t.forget(r)
	case r.NameBytes > 0:
		freed = r.NameBytes
		t.empty(r)
		t.save(r)
	}
	return freed
}
