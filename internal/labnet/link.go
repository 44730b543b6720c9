package labnet

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Link describes the way between two clusters, alike in both directions.
type Link struct {
	RTT time.Duration
	// BitsPerSecond is shared by the link's connections; zero is no limit.
	BitsPerSecond uint64
	// Down makes the link silent. As with TCP, a connection that outlasts that
	// goes on where it stopped.
	Down bool
}

const (
	// slice is about how long one connection may keep a limited link to itself.
	slice = 4 * time.Millisecond

	minSegment = 512
	// maxSegment holds a full TLS record, the unit in which bulk data comes.
	maxSegment = 17 << 10
)

// segmentBytes returns the most bytes that travel together.
func (l Link) segmentBytes() int {
	if l.BitsPerSecond == 0 {
		return maxSegment
	}
	return int(min(max(float64(l.BitsPerSecond)/8*slice.Seconds(), minSegment), maxSegment))
}

// route is one direction of a link.
type route struct {
	state atomic.Pointer[routeState]

	mu        sync.Mutex
	busyUntil time.Time
}

type routeState struct {
	Link
	replaced chan struct{}
}

func newRoute() *route {
	r := &route{}
	r.state.Store(&routeState{replaced: make(chan struct{})})
	return r
}

func (r *route) set(l Link) {
	close(r.state.Swap(&routeState{Link: l, replaced: make(chan struct{})}).replaced)
}

// transmit queues n bytes behind those of all the route's connections, and
// returns when the last of them leaves.
func (r *route) transmit(now time.Time, n int, bitsPerSecond uint64) time.Time {
	if bitsPerSecond == 0 {
		return now
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.busyUntil.Before(now) {
		r.busyUntil = now
	}
	r.busyUntil = r.busyUntil.Add(time.Duration(float64(8*n) / float64(bitsPerSecond) * float64(time.Second)))
	return r.busyUntil
}

// roundTrip waits until the link is up and a round trip has passed.
func (r *route) roundTrip(ctx context.Context, closed <-chan struct{}) error {
	for start := time.Now(); ; {
		state := r.state.Load()
		var done <-chan time.Time
		if !state.Down {
			done = time.After(state.RTT - time.Since(start))
		}
		select {
		case <-done:
			return nil
		case <-state.replaced:
		case <-ctx.Done():
			return ctx.Err()
		case <-closed:
			return net.ErrClosed
		}
	}
}
