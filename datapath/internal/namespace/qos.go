package namespace

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/time/rate"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// limiter is one allowance of a QoS group. Requests queue in order, and the
// first goes ahead once earlier ones are paid for. It may overdraw the
// allowance, so a request of any size gets its turn under any limit, and one
// that gives up in the queue has cost nothing.
type limiter struct {
	group      spec.QoSGroup
	what       string
	turn       chan struct{}
	ops, bytes bucket
}

// bucket is unlimited if its Limiter is nil.
type bucket struct{ *rate.Limiter }

func newLimiter(g spec.QoSGroup) *limiter {
	return &limiter{
		group: g,
		what:  fmt.Sprintf("its turn under the throughput limit of QoS policy group %q", g.Name),
		turn:  make(chan struct{}, 1),
		ops:   newBucket(g.MaxIOPS, 1),
		bytes: newBucket(g.MaxBytesPerSecond, 4096),
	}
}

// newBucket allows bursts of a tenth of a second.
func newBucket(perSecond, leastBurst uint64) bucket {
	if perSecond == 0 {
		return bucket{}
	}
	return bucket{rate.NewLimiter(rate.Limit(perSecond), int(min(max(perSecond/10, leastBurst), 1<<30)))}
}

func (b bucket) spend(now time.Time, n int) {
	for ; b.Limiter != nil && n > 0; n -= b.Burst() {
		b.ReserveN(now, min(n, b.Burst()))
	}
}

func (b bucket) debt(now time.Time) time.Duration {
	if b.Limiter == nil {
		return 0
	}
	return time.Duration(max(0, -b.TokensAt(now)) / float64(b.Limit()) * float64(time.Second))
}

func (l *limiter) debt(now time.Time) time.Duration { return max(l.ops.debt(now), l.bytes.debt(now)) }

// admit charges for one request, and returns the time at which it will be paid for.
// A nil limiter admits everything.
func (l *limiter) admit(ctx context.Context, bytes int) (time.Time, error) {
	if l == nil {
		return time.Time{}, nil
	}
	select {
	case l.turn <- struct{}{}:
	default:
		vfs.NoteWait(ctx, l.what)
		select {
		case l.turn <- struct{}{}:
		case <-ctx.Done():
			return time.Time{}, &vfs.WaitError{For: l.what}
		}
	}
	defer func() { <-l.turn }()
	now := time.Now()
	if !l.pause(ctx, now.Add(l.debt(now))) {
		return time.Time{}, &vfs.WaitError{For: l.what}
	}
	now = time.Now()
	l.ops.spend(now, 1)
	l.bytes.spend(now, bytes)
	return now.Add(l.debt(now)), nil
}

// pause reports whether the time came before ctx ended.
func (l *limiter) pause(ctx context.Context, until time.Time) bool {
	if l == nil || time.Until(until) <= 0 {
		return true
	}
	vfs.NoteWait(ctx, l.what)
	select {
	case <-time.After(time.Until(until)):
		return true
	case <-ctx.Done():
		return false
	}
}

// limiterOf returns nil for a volume with no limit.
func (n *Namespace) limiterOf(v *volume) *limiter {
	if v.QoSGroup == "" {
		return nil
	}
	n.mu.RLock()
	shared := n.groups[v.QoSGroup]
	n.mu.RUnlock()
	if shared == nil || shared.group.MaxIOPS == 0 && shared.group.MaxBytesPerSecond == 0 {
		return nil
	}
	if shared.group.Shared {
		return shared
	}
	if own := v.own.Load(); own == nil || own.group != shared.group {
		v.own.CompareAndSwap(own, newLimiter(shared.group))
	}
	return v.own.Load()
}
