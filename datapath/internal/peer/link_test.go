package peer

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/labnet"
	"flexsh/internal/testutil"
)

// plainTransport trusts every caller.
type plainTransport struct{ host *labnet.Host }

func (t plainTransport) Dial(ctx context.Context, _, addr string) (net.Conn, error) {
	return t.host.Dial(ctx, addr)
}

func (plainTransport) Accept(_ context.Context, raw net.Conn) (net.Conn, string, error) {
	return raw, "cache", nil
}

// obliging answers every call, with as much data as it asks for.
type obliging struct{ Handler }

func (obliging) Call(_ context.Context, _ string, req *wire.Request) *wire.Reply {
	if req.Get != nil {
		return &wire.Reply{Data: make([]byte, req.Get.Range.Len())}
	}
	return &wire.Reply{}
}

func TestARenewalDoesNotQueueBehindSmallTransfersOnAThinLink(t *testing.T) {
	data := make([]byte, bulkAbove)
	for name, req := range map[string]*wire.Request{
		"flushes": {Flush: &wire.Flush{}, Data: data},
		"returns": {Flush: &wire.Flush{Return: true}, Data: data},
		"writes":  {Change: &wire.Change{}, Data: data},
		"reads":   {Get: &wire.Get{Range: content.Span(0, len(data))}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			link := connect(t, labnet.Link{BitsPerSecond: 1e6}, obliging{})
			ctx, cancel := context.WithCancel(t.Context())
			var calls sync.WaitGroup
			defer calls.Wait()
			defer cancel()
			// These take four minutes, and a turn of each takes one.
			const transfers = 512
			var begun atomic.Int64
			req.Version = wire.Version
			for range transfers {
				calls.Go(func() {
					begun.Add(1)
					_, _ = link.Call(ctx, req) // most are cancelled
				})
			}
			testutil.Eventually(t, "the transfers have begun", func() bool { return begun.Load() == transfers })
			renew(t, link)
			renew(t, link)
		})
	}
}

// connect returns a link that has found a handler.
func connect(t *testing.T, shape labnet.Link, handler Handler) *Link {
	t.Helper()
	network := labnet.New()
	listener, err := network.Cluster("origin").Listen("127.0.1.1:11104")
	if err != nil {
		t.Fatal(err)
	}
	network.SetLink("origin", "cache", shape)
	server := NewServer(plainTransport{}, handler)
	server.Serve(listener)
	link := NewLink(plainTransport{network.Cluster("cache")}, func() *spec.Origin {
		return &spec.Origin{Addrs: []string{listener.Addr().String()}}
	})
	t.Cleanup(func() {
		network.Close()
		link.Close()
		server.Close()
	})
	renew(t, link)
	return link
}

func renew(t *testing.T, link *Link) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	if _, err := link.Call(ctx, &wire.Request{Version: wire.Version, Renew: &wire.Renew{}}); err != nil {
		t.Fatalf("the renewal failed: %v", err)
	}
}

// mirror answers a flush with a copy of its data.
type mirror struct{ Handler }

func (mirror) Call(_ context.Context, _ string, req *wire.Request) *wire.Reply {
	reply := &wire.Reply{Data: wire.NewData(len(req.Data))}
	copy(reply.Data, req.Data)
	return reply
}

func TestRecycledMemoryNeverMixesMessagesThoughSomeAreAbandoned(t *testing.T) {
	link := connect(t, labnet.Link{}, mirror{})
	var callers sync.WaitGroup
	for seed := range uint64(8) {
		callers.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 0))
			for range 24 {
				want := bytes.Repeat([]byte{byte(rng.Int())}, vfs.MaxIO>>rng.IntN(6)-rng.IntN(2))
				req := &wire.Request{Version: wire.Version, Flush: &wire.Flush{}, Data: wire.NewData(len(want))}
				copy(req.Data, want)
				patience := []time.Duration{time.Millisecond, time.Minute}[rng.IntN(2)]
				ctx, cancel := context.WithTimeout(t.Context(), patience)
				reply, err := link.Call(ctx, req)
				switch cancel(); {
				case err == nil:
					if wire.Recycle(req.Data); !bytes.Equal(reply.Data, want) {
						t.Errorf("%d bytes came back changed", len(want))
					}
					wire.Recycle(reply.Data)
				case patience == time.Minute:
					t.Error(err)
				}
			}
		})
	}
	callers.Wait()
}

func TestALongTransferUsesTheSameMemoryAgain(t *testing.T) {
	link := connect(t, labnet.Link{}, mirror{})
	const messages = 64
	req := &wire.Request{Version: wire.Version, Flush: &wire.Flush{}, Data: make([]byte, vfs.MaxIO)}
	seen := map[*byte]bool{}
	for range messages {
		reply, err := link.Call(t.Context(), req)
		if err != nil {
			t.Fatal(err)
		}
		seen[&reply.Data[0]] = true
		wire.Recycle(reply.Data)
	}
	// The race detector has pools drop a quarter of what they are given.
	if len(seen) == messages {
		t.Errorf("each of %d replies lay in memory of its own", messages)
	}
}
