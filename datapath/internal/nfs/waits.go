package nfs

import (
	"errors"
	"hash/maphash"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/oncrpc"
)

const (
	// A request that was told to try again stays listed until it is repeated with
	// another outcome, or for longer than the 5 s that Linux leaves between tries.
	deferredFor = 10 * time.Second
	maxDeferred = 4096
	// sameRequestBytes of the arguments reach past a handle into a name or an offset.
	sameRequestBytes = 128
)

type wait struct {
	client netip.AddrPort
	what   string
	since  time.Time
}

// requestKey is the same for every try of a request.
type requestKey struct {
	oncrpc.Target
	client netip.AddrPort
	args   uint64
}

// waitTable lets an operator see what clients wait for. Requests that do not
// wait take no lock while it holds no deferred ones.
type waitTable struct {
	seed        maphash.Seed
	hasDeferred atomic.Bool

	mu       sync.Mutex
	waiting  map[*waiter]wait
	deferred map[requestKey]wait
	pruned   time.Time
}

func newWaitTable() *waitTable {
	return &waitTable{seed: maphash.MakeSeed(), waiting: map[*waiter]wait{}, deferred: map[requestKey]wait{}}
}

// waiter is one try's place in the table.
type waiter struct {
	table *waitTable
	key   requestKey
	// Work that a request started may note a wait after the request has ended.
	noted, ended atomic.Bool
}

func (t *waitTable) begin(w *waiter, call *oncrpc.Call) {
	args := call.Args.Rest()
	w.table = t
	w.key = requestKey{call.Target, call.Client, maphash.Bytes(t.seed, args[:min(len(args), sameRequestBytes)])}
}

func (w *waiter) note(what string) {
	w.noted.Store(true)
	w.table.mu.Lock()
	defer w.table.mu.Unlock()
	if !w.ended.Load() {
		w.table.waiting[w] = wait{w.key.client, what, time.Now()}
	}
}

func (w *waiter) end(err error) {
	t := w.table
	w.ended.Store(true)
	waitErr, deferred := errors.AsType[*vfs.WaitError](err)
	if !deferred && !w.noted.Load() && !t.hasDeferred.Load() {
		return
	}
	now := time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.waiting, w)
	delete(t.deferred, w.key)
	t.prune(now)
	if deferred && len(t.deferred) < maxDeferred {
		t.deferred[w.key] = wait{w.key.client, waitErr.For, now}
	}
	t.hasDeferred.Store(len(t.deferred) > 0)
}

func (t *waitTable) prune(now time.Time) {
	if now.Sub(t.pruned) >= time.Second {
		t.pruned = now
		maps.DeleteFunc(t.deferred, func(_ requestKey, w wait) bool { return now.Sub(w.since) > deferredFor })
	}
}

func (t *waitTable) list() []spec.Wait {
	t.mu.Lock()
	t.prune(time.Now())
	all := slices.AppendSeq(slices.Collect(maps.Values(t.waiting)), maps.Values(t.deferred))
	t.mu.Unlock()

	slices.SortFunc(all, func(a, b wait) int { return b.since.Compare(a.since) })
	var waits []spec.Wait
	seen := map[spec.Wait]bool{}
	for _, w := range all {
		if s := (spec.Wait{Client: w.client.String(), For: w.what}); !seen[s] {
			seen[s] = true
			waits = append(waits, s)
		}
	}
	return waits
}
