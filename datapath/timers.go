package datapath

import (
	"context"
	"time"
)

// timersPatience bounds the wait for the flushes and recalls that RunTimers starts.
const timersPatience = 10 * time.Second

// eachOpen visits the caches and origins that have timers, opening them if need be.
func (n *Node) eachOpen(visit func(*opened)) {
	n.eachHosted(func(h *hosted) {
		n.mu.RLock()
		related := h.spec != nil && (h.spec.Origin != nil || len(h.spec.Caches) > 0)
		n.mu.RUnlock()
		if !related {
			return
		}
		if v, err := n.volume(h.id); err == nil {
			visit(v)
		}
	})
}

// ExtendLeases prepares for the clock to jump by d: each cache that can reach
// its origin gets a lease that outlasts the jump.
func (n *Node) ExtendLeases(ctx context.Context, d time.Duration) {
	n.eachOpen(func(v *opened) {
		if v.cache != nil {
			v.cache.ExtendLease(ctx, d)
		}
	})
}

// RunTimers lapses the leases and runs the scrubbers that are due, and waits a
// while for the work they start.
func (n *Node) RunTimers(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, timersPatience)
	defer cancel()
	n.eachOpen(func(v *opened) {
		if v.cache != nil {
			v.cache.RunTimers(ctx)
		} else {
			v.origin.RunTimers(ctx)
		}
	})
}
