package cache

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"flexsh/datapath/internal/vfs"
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

// Space implements vfs.FS. A cache reports its origin's space, as last heard.
func (c *Cache) Space(ctx context.Context) (space vfs.Space, err error) {
	err = retry(ctx, func() error {
		c.mu.Lock()
		heard, cutOff, changed := c.link.space, c.link.unreachable(), c.changed
		c.mu.Unlock()
		if space = heard; heard != (vfs.Space{}) {
			return nil
		}
		if cutOff {
			// All that can be written without the origin is the credit.
			return c.view(func(t *txn) error {
				cr := t.credit()
				space = vfs.Space{TotalBytes: cr.Dirty + cr.spare(), FreeBytes: cr.spare()}
				return nil
			})
		}
		if err := c.await(ctx, changed, c.originName()); err != nil {
			return err
		}
		return errAgain
	})
	return space, err
}
