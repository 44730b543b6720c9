package cache

import (
	"context"
	"slices"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
)

const (
	// streamSlack is how far from the last read one may start and count as the
	// next, since clients send several at once.
	streamSlack = 4 << 20
	// streamIdle is how long a reader's position is remembered.
	streamIdle = 30 * time.Second
)

// fetch is a range on its way from the origin.
type fetch struct {
	span content.Range
	done chan struct{}
}

// stream follows a client that is reading a file that is not all cached.
type stream struct {
	position uint64 // the end of the last read
	fetched  uint64 // the end of what has been asked for
	window   uint64
	used     time.Time
}

// beginFetch lets readers wait for a range instead of fetching it again, until the result is called.
func (c *Cache) beginFetch(inode vfs.Inode, span content.Range) (end func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.beginFetchLocked(inode, span)
}

func (c *Cache) beginFetchLocked(inode vfs.Inode, span content.Range) (end func()) {
	f, mine := c.use(inode), &fetch{span: span, done: make(chan struct{})}
	f.fetches = append(f.fetches, mine)
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		f.fetches = slices.DeleteFunc(f.fetches, func(other *fetch) bool { return other == mine })
		c.unuse(f)
		close(mine.done)
	}
}

// fetchesOf returns the fetches under way that together bring all the gaps, or nil.
func (c *Cache) fetchesOf(inode vfs.Inode, gaps []content.Range) (found []*fetch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.files[inode]
	if f == nil {
		return nil
	}
	for _, gap := range gaps {
		for !gap.Empty() {
			i := slices.IndexFunc(f.fetches, func(x *fetch) bool { return x.span.Start <= gap.Start && gap.Start < x.span.End })
			if i < 0 {
				return nil
			}
			found, gap.Start = append(found, f.fetches[i]), f.fetches[i].span.End
		}
	}
	return found
}

// readAhead fetches beyond a read if it continues the last. The window doubles
// with each such read, and grows faster for a large one at the start or where the last
// ended, so that a long read soon fills the link and a glance costs little.
func (c *Cache) readAhead(r *record, read content.Range, missed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	inode, conn := r.inode(), c.link.online
	s := c.streams[inode]
	switch continues := s != nil && read.Start+streamSlack >= s.position && read.Start <= s.position+streamSlack; {
	case continues && read.Start == s.position && read.Len() > fetchAlign:
		s.window = max(4*s.window, read.Len())
	case continues:
		s.window = max(2*s.window, read.Len())
	case !missed:
		return
	default:
		s = &stream{}
		if c.streams[inode] = s; read.Start == 0 {
			if s.window = 2 * read.Len(); read.Len() > fetchAlign {
				s.window *= 4
			}
		}
	}
	config := c.config.Load()
	s.window = min(s.window, config.Thresholds.ReadAheadBytes, config.Volume.SizeBytes/8)
	s.position, s.used = read.End, time.Now()
	if s.fetched < read.End || missed && len(c.files[inode].fetches) == 1 {
		s.fetched = read.End // what was fetched before has not lasted
	}
	for goal := min(read.End+s.window, r.Attr.Size); conn != nil && s.fetched < goal; {
		step := min(max(s.window, fetchAlign), vfs.MaxIO)
		span := content.Range{Start: s.fetched, End: (s.fetched + step) &^ (fetchAlign - 1)}
		if !c.prefetchBytes.TryAcquire(int64(span.Len())) {
			return
		}
		s.fetched = span.End
		end := c.beginFetchLocked(inode, span)
		c.spawnLocked(func() {
			defer c.prefetchBytes.Release(int64(span.Len()))
			defer end()
			_ = c.fetchMissing(conn.ctx, inode, span) // the reader that needs the range will meet the error
		})
	}
}

// fetchMissing caches a range, of at most one message, unless it is cached already.
func (c *Cache) fetchMissing(ctx context.Context, inode vfs.Inode, span content.Range) error {
	var (
		r    *record
		gaps = []content.Range{span}
	)
	err := c.view(func(t *txn) error {
		if r = t.record(inode); t.usable(r) {
			gaps = t.cached(uint64(inode)).gaps(span.Within(content.Range{End: r.Attr.Size}))
		}
		return nil
	})
	if err != nil || len(gaps) == 0 || r.held() && r.Hold.Returning {
		return err
	}
	return c.fetch(ctx, inode, r, content.Range{Start: gaps[0].Start, End: gaps[len(gaps)-1].End}, nil)
}
