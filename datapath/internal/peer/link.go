package peer

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

const (
	// bulkAbove is the most data that one request brings to the control connection.
	bulkAbove = 64 << 10
	// controlBudget is the most that all of them do together: a second's worth at
	// 1 Mbit/s, so that a renewal behind them is still in time.
	controlBudget = 128 << 10
)

// Link is a cache's way to its origin: one connection for renewals, callbacks
// and small requests, and another for bulk data, so that neither a recall nor a
// renewal ever queues behind a flush. It implements wire.Link.
//
// Renewals keep it working. One that fails drops both connections, and the next
// looks for the origin's node again among all the peer's addresses.
type Link struct {
	transport Transport
	origin    func() *spec.Origin

	mu   sync.Mutex
	home *home // nil until the origin's node is found
}

type home struct {
	addr          string
	control, bulk *channel
	budget        *semaphore.Weighted // of the control connection
}

var errNotFound = errors.New("the origin's node has not been found")

// NewLink returns a link to wherever origin says that the origin is.
func NewLink(transport Transport, origin func() *spec.Origin) *Link {
	return &Link{transport: transport, origin: origin}
}

// Close drops the connections. No call may be under way.
func (l *Link) Close() { l.leave(l.current()) }

func (l *Link) current() *home {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.home
}

func (l *Link) leave(h *home) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h != nil && l.home == h {
		l.home = nil
		h.control.close()
		h.bulk.close()
	}
}

// Call implements wire.Link. Renewals must come one at a time.
func (l *Link) Call(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	if req.Hello != nil || req.Renew != nil {
		return l.renew(ctx, req)
	}
	h := l.current()
	if h == nil {
		return nil, errNotFound
	}
	switch load, urgent := loadOf(req); {
	case load == 0 && urgent:
	case urgent && load <= bulkAbove && h.budget.TryAcquire(load):
		defer h.budget.Release(load)
	default:
		return call(ctx, h.bulk, req)
	}
	return call(ctx, h.control, req)
}

// loadOf returns about how much data a request and its reply carry, and whether
// a client is likely to be waiting for just that.
func loadOf(req *wire.Request) (bytes int64, urgent bool) {
	switch {
	case req.Flush != nil:
		return int64(len(req.Data)), req.Flush.Return || len(req.Data) == 0
	case req.Get != nil:
		return int64(req.Get.Range.Len()), true
	case req.List != nil:
		return bulkAbove, true
	}
	return int64(len(req.Data)), req.Salvage == nil
}

func (l *Link) renew(ctx context.Context, req *wire.Request) (reply *wire.Reply, err error) {
	h := l.current()
	if h == nil || !slices.Contains(l.origin().Addrs, h.addr) {
		l.leave(h)
		if h, err = l.find(ctx, req); err != nil {
			return nil, err
		}
	}
	if reply, err = call(ctx, h.control, req); err != nil || reply.Status == wire.NotHere {
		l.leave(h)
	}
	return reply, err
}

// find asks at every address at once, and keeps the first node that has the volume.
func (l *Link) find(ctx context.Context, renewal *wire.Request) (found *home, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		home *home
		err  error
		// absent marks a node that answered, but does not store the volume.
		absent bool
	}
	origin := l.origin()
	probe := &wire.Request{Version: renewal.Version, Origin: renewal.Origin, Cache: renewal.Cache}
	answers := make(chan answer, len(origin.Addrs))
	for _, addr := range origin.Addrs {
		go func() {
			a := answer{home: &home{addr: addr, budget: semaphore.NewWeighted(controlBudget)}}
			if a.home.control, a.err = newChannel(l.transport, origin.ClusterID, addr); a.err == nil {
				var reply *wire.Reply
				if reply, a.err = call(ctx, a.home.control, probe); a.err == nil && reply.Status == wire.NotHere {
					a.err, a.absent = errors.New(reply.Reason), true
				}
			}
			answers <- a
		}()
	}
	for range origin.Addrs {
		a := <-answers
		if a.err == nil && found == nil {
			found = a.home
			cancel()
			continue
		}
		if a.home.control != nil {
			a.home.control.close()
		}
		if err == nil || !a.absent {
			err = a.err
		}
	}
	if found == nil {
		if err == nil {
			err = errors.New("the origin's cluster has no intercluster address")
		}
		return nil, err
	}
	if found.bulk, err = newChannel(l.transport, origin.ClusterID, found.addr); err != nil {
		found.control.close()
		return nil, err
	}
	found.bulk.Connect()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.home = found
	return found, nil
}

func call(ctx context.Context, ch *channel, req *wire.Request) (*wire.Reply, error) {
	in := frameOf(req, req.Data)
	turn, err := ch.turns.take(ctx, in)
	if err != nil {
		return nil, err
	}
	defer turn.end()
	var out frame
	if err := ch.Invoke(ctx, fullMethod(methodCall), in, &out); err != nil {
		return nil, ch.plain(err)
	}
	reply, err := codec.Decode[wire.Reply](out.header)
	if err != nil {
		return nil, err
	}
	reply.Data = out.data
	return reply, nil
}

// Listen implements wire.Link.
func (l *Link) Listen(ctx context.Context, req *wire.Request, deliver func(wire.Callback)) error {
	h := l.current()
	if h == nil {
		return errNotFound
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := h.control.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, fullMethod(methodListen))
	if err != nil {
		return err
	}
	if err := stream.SendMsg(frameOf(req, nil)); err != nil {
		return err
	}
	for {
		var in frame
		if err := stream.RecvMsg(&in); err != nil {
			return err
		}
		cb, err := codec.Decode[wire.Callback](in.header)
		if err != nil {
			return err
		}
		deliver(*cb)
	}
}
