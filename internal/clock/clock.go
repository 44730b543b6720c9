// Package clock is the time source for leases, scrubbers, expiries and file
// times. Network timeouts use real time, so moving this clock breaks no call.
package clock

import (
	"context"
	"sync/atomic"
	"time"
)

// Clock is the host's time plus an offset that only grows. The zero value is
// the host's clock. Its readings carry the monotonic clock.
type Clock struct {
	offset atomic.Int64
}

// Now returns the current time.
func (c *Clock) Now() time.Time { return time.Now().Add(c.Offset()) }

// Offset returns how far the clock has been advanced.
func (c *Clock) Offset() time.Duration { return time.Duration(c.offset.Load()) }

// Advance moves the clock forward. It ignores a negative duration.
func (c *Clock) Advance(d time.Duration) { c.offset.Add(int64(max(d, 0))) }

// Pause waits for d of real time, and is false if ctx ended first.
func Pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
