package coherence

import (
	"sync"
	"time"

	"flexsh/datapath/internal/wire"
)

// What the watches count.
const (
	countGrants    = "XLDs granted"
	countRecalls   = "recalls"
	countFlushes   = "flushes of data"
	countForwarded = "writes forwarded"
)

// watch follows a cache's messages. The conditions for a stale read are judged
// from these, and never from what the cache says of itself.
type watch struct {
	*schedule
	cache *site

	mu sync.Mutex
	// granted has when the origin granted each epoch.
	granted  map[uint64]tick
	leaseEnd time.Time // by the cache's clock
	failing  bool      // the last renewal got no lease
	// lastLapsed and lastWriteAround are when each last stopped being so.
	lastLapsed, lastWriteAround time.Time
	writeAround                 bool
}

func (s *schedule) watch(cache *site) *watch {
	w := &watch{schedule: s, cache: cache, granted: map[uint64]tick{}, writeAround: !cache.writeback}
	cache.link.tap.Store(&tap{call: w.call, handle: w.handle, swallows: w.swallows})
	return w
}

func (w *watch) lapsed() bool { return w.failing && !w.cache.clock.Now().Before(w.leaseEnd) }

// lapsedSince reports whether the cache has been cut off past its lease, and in
// write-around mode, since a time. It may be called on nil, for the origin.
func (w *watch) lapsedSince(began time.Time) bool {
	if w == nil || w.globalLocking {
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return (w.lapsed() || !w.lastLapsed.Before(began)) && (w.writeAround || !w.lastWriteAround.Before(began))
}

func (w *watch) setMode(writeback bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.writeAround {
		w.lastWriteAround = time.Now()
	}
	w.writeAround = !writeback
	w.reconfigure(func() { w.cache.writeback = writeback })
}

func (w *watch) call(req *wire.Request, next func() (*wire.Reply, error)) (*wire.Reply, error) {
	renew, asked := req.Renew, w.cache.clock.Now()
	if req.Hello != nil {
		renew = &req.Hello.Renew
	}
	reply, err := next()
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case renew == nil, err == nil && reply.Status == wire.Resync:
	case err != nil || reply.Lease == nil:
		w.failing = true
	default:
		if w.lapsed() {
			w.lastLapsed = time.Now()
		}
		// A cache takes a hundredth off its lease, and counts from before it syncs.
		w.failing, w.leaseEnd = false, asked.Add(reply.Lease.Duration*99/100-2*slowestSync)
	}
	return reply, err
}

func (w *watch) handle(req *wire.Request, next func() *wire.Reply) *wire.Reply {
	if w.sabotage == acceptOldEpoch {
		w.renewEpoch(req)
	}
	arrived := w.now()
	w.eachRevocation(func(r *revocation) {
		if req.Hello != nil {
			r.greeted = min(r.greeted, arrived)
		}
	})
	reply := next()
	if reply == nil || reply.Status != wire.Done {
		return reply
	}
	w.eachRevocation(func(r *revocation) {
		// Only a session begun after the revocation is renewed, and only once the cache has synced what it learnt.
		if req.Renew != nil && reply.Lease != nil && arrived > r.ended {
			r.renewed = min(r.renewed, arrived)
		}
	})
	switch {
	case req.Flush != nil && len(req.Data) > 0:
		w.count(countFlushes)
	case req.Change != nil && req.Change.Op == wire.OpWrite:
		w.count(countForwarded)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, item := range reply.Items {
		if item.Epoch != 0 && w.granted[item.Epoch] == 0 {
			w.granted[item.Epoch] = arrived
			w.count(countGrants)
		}
	}
	return reply
}

func (w *watch) eachRevocation(visit func(*revocation)) {
	w.locked(func() {
		for _, r := range w.revocations {
			if r.holder == w.cache {
				visit(r)
			}
		}
	})
}

// grantOf returns when an epoch was granted, or now if the cache was never told.
func (w *watch) grantOf(epoch uint64) tick {
	w.mu.Lock()
	defer w.mu.Unlock()
	if at, ok := w.granted[epoch]; ok {
		return at
	}
	return w.now()
}

func (w *watch) swallows(listen *wire.Request, cb wire.Callback) bool {
	if cb.Epoch == 0 {
		return false
	}
	if w.count(countRecalls); w.sabotage == skipRecall {
		w.answerForHolder(listen, cb)
	}
	return w.sabotage == skipRecall
}
