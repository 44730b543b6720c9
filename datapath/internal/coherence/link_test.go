package coherence

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/wire"
)

var errLost = errors.New("the message was lost")

// link joins a cache to its origin in memory. It implements wire.Link.
type link struct {
	to *site
	// down fails every call at once, whereas a lane that is cut says nothing.
	down              atomic.Bool
	outward, homeward lane
	// unruly makes it lose, delay and repeat messages at random.
	unruly atomic.Bool
	// onReply, if set, sees each exchange before the cache does, and may hold it up or lose it.
	onReply atomic.Pointer[func(*wire.Request, *wire.Reply) error]
	tap     atomic.Pointer[tap]
	late    sync.WaitGroup

	mu  sync.Mutex
	rng *rand.Rand
}

// tap stands in a link, and passes on what it likes.
type tap struct {
	// call is at the cache's end, and handle at the origin's, where duplicates arrive too.
	call   func(req *wire.Request, next func() (*wire.Reply, error)) (*wire.Reply, error)
	handle func(req *wire.Request, next func() *wire.Reply) *wire.Reply
	// swallows is at the origin's end too.
	swallows func(listen *wire.Request, cb wire.Callback) bool
}

// lane is one direction of a link.
type lane struct {
	delay atomic.Int64

	mu     sync.Mutex
	cuts   int
	mended chan struct{} // closed when the last cut ends
}

func (l *lane) cut() (mend func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cuts++; l.cuts == 1 {
		l.mended = make(chan struct{})
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.cuts--; l.cuts == 0 {
			close(l.mended)
		}
	}
}

// carry holds a message for the lane's delay and for as long as it is cut. It is false if ctx ends first.
func (l *lane) carry(ctx context.Context) bool {
	if !sleep(ctx, time.Duration(l.delay.Load())) {
		return false
	}
	for {
		l.mu.Lock()
		cuts, mended := l.cuts, l.mended
		l.mu.Unlock()
		if cuts == 0 {
			return true
		}
		select {
		case <-mended:
		case <-ctx.Done():
			return false
		}
	}
}

// sleep is false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return true
	}
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (l *link) oneIn(n int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unruly.Load() && l.rng.IntN(n) == 0
}

// dawdle sometimes delays a message, so that others overtake it.
func (l *link) dawdle(ctx context.Context, limit time.Duration) {
	if l.oneIn(3) {
		l.mu.Lock()
		d := time.Duration(l.rng.Int64N(int64(limit)))
		l.mu.Unlock()
		sleep(ctx, d)
	}
}

func recode[T any](v *T) *T {
	out, err := codec.Decode[T](codec.Encode(v))
	if err != nil {
		panic(err)
	}
	return out
}

// deliver returns the origin's reply, or nil if it is not running.
func (l *link) deliver(ctx context.Context, req *wire.Request) *wire.Reply {
	in := recode(req)
	in.Data = bytes.Clone(req.Data)
	handle := func() *wire.Reply {
		at := l.to.running.Load()
		reply := at.origin.Handle(ctx, "", in)
		if at.on.Err() != nil {
			return nil
		}
		out := recode(reply)
		out.Data = reply.Data
		return out
	}
	if tap := l.tap.Load(); tap != nil {
		return tap.handle(in, handle)
	}
	return handle()
}

// deliverLate has a copy of a request arrive whatever becomes of its sender.
func (l *link) deliverLate(req *wire.Request, within time.Duration) {
	req = new(*req)
	req.Data = bytes.Clone(req.Data)
	l.late.Go(func() {
		if l.dawdle(l.to.ctx, within); l.outward.carry(l.to.ctx) {
			l.deliver(l.to.ctx, req)
		}
	})
}

func (l *link) Call(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	if tap := l.tap.Load(); tap != nil {
		return tap.call(req, func() (*wire.Reply, error) { return l.call(ctx, req) })
	}
	return l.call(ctx, req)
}

func (l *link) call(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	if l.down.Load() {
		return nil, errLost
	}
	for _, within := range []time.Duration{30 * time.Millisecond, 3 * time.Second} {
		if l.oneIn(12) {
			l.deliverLate(req, within)
		}
	}
	if l.dawdle(ctx, 2*time.Millisecond); l.oneIn(60) {
		return nil, errLost
	}
	if !l.outward.carry(ctx) {
		if l.oneIn(2) {
			l.deliverLate(req, time.Second)
		}
		return nil, errLost
	}
	reply := l.deliver(ctx, req)
	if hook := l.onReply.Load(); hook != nil && reply != nil {
		if err := (*hook)(req, reply); err != nil {
			return nil, err
		}
	}
	l.dawdle(ctx, 4*time.Millisecond)
	if !l.homeward.carry(ctx) || reply == nil || l.down.Load() || l.oneIn(60) || ctx.Err() != nil {
		return nil, errLost
	}
	return reply, nil
}

func (l *link) Listen(ctx context.Context, req *wire.Request, deliver func(wire.Callback)) error {
	if l.down.Load() || !l.outward.carry(ctx) {
		return errLost
	}
	var repeats sync.WaitGroup
	defer repeats.Wait()
	return l.to.running.Load().origin.Listen(ctx, "", req, func(cb wire.Callback) error {
		if tap := l.tap.Load(); tap != nil && tap.swallows(req, cb) {
			return nil
		}
		if l.dawdle(ctx, time.Millisecond); !l.homeward.carry(ctx) || l.down.Load() || l.oneIn(100) {
			return errLost
		}
		if l.oneIn(10) {
			repeats.Go(func() {
				l.dawdle(ctx, 30*time.Millisecond)
				deliver(cb)
			})
		}
		deliver(cb)
		return nil
	})
}
