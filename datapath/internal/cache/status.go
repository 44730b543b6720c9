package cache

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

const (
	// rateMemory is about how much flushing the flush rate is averaged over.
	rateMemory = 10 * time.Second
	// rateSample is the least flushing that says more of the link's rate than of its round trip.
	rateSample = 1 << 20
)

// stats holds the counters, and measures the flush rate over the stretches of
// time in which flushes were in flight without a break.
type stats struct {
	spec.CacheStatus
	inFlight int
	// pending is what the present stretch has flushed since mark.
	mark        time.Time
	pending     uint64
	recentTime  time.Duration
	recentBytes uint64
}

func (s *stats) flushBegan(now time.Time) {
	if s.inFlight++; s.inFlight == 1 {
		s.mark, s.pending = now, 0
	}
}

func (s *stats) flushEnded(now time.Time, bytes uint64, accepted bool) {
	if s.inFlight--; !accepted {
		return
	}
	s.FlushedBytes += bytes
	if s.pending += bytes; s.pending < rateSample {
		return
	}
	s.recentTime, s.recentBytes = s.recentTime+now.Sub(s.mark), s.recentBytes+s.pending
	if s.mark, s.pending = now, 0; s.recentTime > rateMemory {
		s.recentTime, s.recentBytes = s.recentTime/2, s.recentBytes/2
	}
	if s.recentTime > 0 {
		s.FlushBytesPerSecond = uint64(float64(s.recentBytes) / s.recentTime.Seconds())
	}
}

func (s *stats) recalled(took time.Duration) {
	s.Recalls++
	s.RecallTime += took
	s.LongestRecall = max(s.LongestRecall, took)
}

// Usage reports what the cache holds, metadata included. Files counts those with data.
func (c *Cache) Usage() (usage spec.Usage, err error) {
	err = c.view(func(t *txn) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		usage = spec.Usage{UsedBytes: t.UsedBytes() + c.recency.bytes, Files: c.recency.withData, LockedFiles: c.locks.Len()}
		return nil
	})
	return usage, err
}

// Status reports the cache's state and counters.
func (c *Cache) Status() (status spec.CacheStatus, err error) {
	err = c.view(func(t *txn) error {
		c.mu.Lock()
		status = c.stats.CacheStatus
		status.Connected, status.RoundTrip = c.link.answered > 0 && !c.link.unreachable(), c.link.roundTrip
		status.OriginSizeBytes = c.link.space.TotalBytes
		status.OriginUsedBytes = c.link.space.TotalBytes - c.link.space.FreeBytes
		c.mu.Unlock()
		status.CreditBytes = t.credit().spare()
		for r := range t.heldFiles() {
			if status.XLDs++; r.Hold.isDirty() {
				status.DirtyFiles++
				status.DirtyBytes += r.Hold.dirtyBytes()
			}
		}
		return nil
	})
	return status, err
}

// DirtyFiles lists the files with changes that the origin lacks, by path.
func (c *Cache) DirtyFiles() (files []spec.DirtyFile, err error) {
	err = c.view(func(t *txn) error {
		for r := range t.heldFiles() {
			if h := r.Hold; h.isDirty() {
				files = append(files, spec.DirtyFile{
					Path: t.route(r.inode()).Path(), Bytes: h.dirtyBytes(), DDRs: len(h.DDRs),
					Since: time.Unix(0, int64(h.DDRs[0].Begun)), WaitsFor: c.flushWaitsFor(r),
				})
			}
		}
		return nil
	})
	slices.SortFunc(files, func(a, b spec.DirtyFile) int { return cmp.Compare(a.Path, b.Path) })
	return files, err
}

func (c *Cache) flushWaitsFor(r *record) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.files[r.inode()]
	switch {
	case c.link.online == nil:
		return "the link to the origin"
	case f != nil && f.flushErr != nil:
		return fmt.Sprintf("a retry: %v", f.flushErr)
	case f != nil && (f.flusher || f.returning != nil || len(f.flushing) > 0):
		return "nothing: flushing now"
	}
	return "the scrubber, or a recall"
}

// Check verifies the cache's accounts and every page.
func (c *Cache) Check() error {
	return c.store.View(func(tx *store.Tx) error {
		t := &txn{Tx: tx, c: c}
		var total uint64
		for r := range t.heldFiles() {
			var cost, bytes uint64
			for _, dirty := range t.dirty(r).covered(content.From(0)) {
				cost, bytes = cost+dirty.Outer().Len(), bytes+dirty.Len()
				if dirty.End > r.Attr.Size || t.cached(uint64(r.inode())).gaps(dirty.Range) != nil {
					return fmt.Errorf("%w: inode %d has dirty bytes that are not cached", store.ErrDamaged, r.inode())
				}
			}
			if total += cost; cost != r.Hold.Cost || bytes != r.Hold.dirtyBytes() {
				return fmt.Errorf("%w: inode %d miscounts its dirty bytes", store.ErrDamaged, r.inode())
			}
		}
		if total != t.credit().Dirty {
			return fmt.Errorf("%w: dirty data costs %d bytes and the credit says %d", store.ErrDamaged, total, t.credit().Dirty)
		}
		return errors.Join(t.checkMetadata(), content.Check(tx, nil))
	})
}

func (t *txn) checkMetadata() error {
	var total uint64
	for _, r := range store.Records[record](t.Tx, recordTable, "") {
		total += r.bytes() - r.NameBytes
	}
	for _, name := range store.Records[wire.Name](t.Tx, entryTable, "") {
		total += bytesOfName(name.Name)
	}
	if counted := t.usage() - t.UsedBytes(); counted != total {
		return fmt.Errorf("%w: metadata takes %d bytes and the count says %d", store.ErrDamaged, total, counted)
	}
	return nil
}
