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
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/wire"
)

var errLost = errors.New("the message was lost")

// link joins a cache to its origin in memory. It implements wire.Link.
type link struct {
	to   *site
	down atomic.Bool
	// unruly makes it lose, delay and repeat messages at random.
	unruly atomic.Bool
	// onReply, if set, sees each exchange before the cache does, and may hold it up or lose it.
	onReply atomic.Pointer[func(*wire.Request, *wire.Reply) error]
	late    sync.WaitGroup

	mu  sync.Mutex
	rng *rand.Rand
}

func (l *link) oneIn(n int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unruly.Load() && l.rng.IntN(n) == 0
}

// dawdle sometimes delays a message, so that others overtake it.
func (l *link) dawdle(limit time.Duration) {
	if l.oneIn(3) {
		l.mu.Lock()
		d := time.Duration(l.rng.Int64N(int64(limit)))
		l.mu.Unlock()
		time.Sleep(d)
	}
}

func recode[T any](v *T) *T {
	out, err := codec.Decode[T](codec.Encode(v))
	if err != nil {
		panic(err)
	}
	return out
}

func (l *link) deliver(ctx context.Context, req *wire.Request) *wire.Reply {
	in := recode(req)
	in.Data = bytes.Clone(req.Data)
	at := l.to.running.Load()
	reply := at.origin.Handle(ctx, "", in)
	if at.store.View(func(*store.Tx) error { return nil }) != nil || at.store.Sync() != nil {
		return nil // a machine without power sends nothing
	}
	out := recode(reply)
	out.Data = reply.Data
	return out
}

func (l *link) Call(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	if l.down.Load() {
		return nil, errLost
	}
	if l.oneIn(10) {
		l.late.Go(func() {
			l.dawdle(30 * time.Millisecond)
			l.deliver(context.Background(), req)
		})
	}
	if l.dawdle(2 * time.Millisecond); l.oneIn(60) {
		return nil, errLost
	}
	reply := l.deliver(ctx, req)
	if hook := l.onReply.Load(); hook != nil && reply != nil {
		if err := (*hook)(req, reply); err != nil {
			return nil, err
		}
	}
	if l.dawdle(4 * time.Millisecond); reply == nil || l.down.Load() || l.oneIn(60) || ctx.Err() != nil {
		return nil, errLost
	}
	return reply, nil
}

func (l *link) Listen(ctx context.Context, req *wire.Request, deliver func(wire.Callback)) error {
	if l.down.Load() {
		return errLost
	}
	var repeats sync.WaitGroup
	defer repeats.Wait()
	return l.to.running.Load().origin.Listen(ctx, "", req, func(cb wire.Callback) error {
		if l.dawdle(time.Millisecond); l.down.Load() || l.oneIn(100) {
			return errLost
		}
		if l.oneIn(10) {
			repeats.Go(func() {
				l.dawdle(30 * time.Millisecond)
				deliver(cb)
			})
		}
		deliver(cb)
		return nil
	})
}
