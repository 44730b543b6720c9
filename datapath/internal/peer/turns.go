package peer

import (
	"context"
	"sync"

	"flexsh/datapath/internal/wire"
)

// turns sends a connection's large messages one after another. gRPC would
// interleave them all, so that a whole window of them ended at the same moment,
// and the link then stood idle for the round trip of their answers.
type turns chan struct{}

// newTurns allows two at a time, so that the next is ready when one ends.
func newTurns() turns { return make(turns, 2) }

// turn is one message's. It is the pool of that message's data, which is how
// gRPC tells that it has written the last byte.
type turn struct {
	end   func() // may be called again
	ended chan struct{}
	// recycles is set if the data has no use once it is written.
	recycles bool
}

func (*turn) Get(length int) *[]byte { return new(make([]byte, length)) }

func (t *turn) Put(data *[]byte) {
	if t.recycles {
		wire.Recycle(*data)
	}
	t.end()
}

// take gives a large frame its turn, which the caller must end unless gRPC has. A small one goes at once.
func (all turns) take(ctx context.Context, f *frame) (*turn, error) {
	t := &turn{ended: make(chan struct{})}
	if len(f.data) <= bulkAbove {
		t.end = func() {}
		close(t.ended)
		return t, nil
	}
	select {
	case all <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	f.turn, t.end = t, sync.OnceFunc(func() {
		<-all
		close(t.ended)
	})
	return t, nil
}
