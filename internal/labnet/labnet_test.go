package labnet_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"

	"flexsh/internal/labnet"
)

const ms = time.Millisecond

// lab has cluster "b" listening, for cluster "a" to dial.
type lab struct {
	*labnet.Net
	tb       testing.TB
	listener net.Listener
}

const addr = "192.0.2.1:11105"

func newLab(tb testing.TB, link labnet.Link) lab {
	n := labnet.New()
	tb.Cleanup(n.Close)
	n.SetLink("a", "b", link)
	l, err := n.Cluster("b").Listen(addr)
	if err != nil {
		tb.Fatal(err)
	}
	return lab{n, tb, l}
}

func (l lab) connect() (a, b net.Conn) {
	a, err := l.Cluster("a").Dial(l.tb.Context(), addr)
	if err == nil {
		b, err = l.listener.Accept()
	}
	if err != nil {
		l.tb.Fatal(err)
	}
	return a, b
}

// carry sends n bytes, checks that they arrive, and returns how long that took.
func carry(tb testing.TB, from, to net.Conn, n int) time.Duration {
	sent, got := make([]byte, n), make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	start := time.Now()
	written := make(chan error, 1)
	go func() {
		_, err := from.Write(sent)
		written <- err
	}()
	_, err := io.ReadFull(to, got)
	if err = errors.Join(err, <-written); err != nil || !bytes.Equal(got, sent) {
		tb.Errorf("the bytes did not arrive as sent: %v", err)
	}
	return time.Since(start)
}

func between(t *testing.T, what string, got, low, high time.Duration) {
	t.Helper()
	if got < low || got > high {
		t.Errorf("%s took %v, want %v to %v", what, got, low, high)
	}
}

func TestConnectionsBehaveAsTheStandardLibraryExpects(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		l := newLab(t, labnet.Link{})
		a, b := l.connect()
		return a, b, l.Close, nil
	})
}

func TestOnlyTheLabsOwnListenersCanBeReached(t *testing.T) {
	// This stands for whoever really owns an address.
	outsider, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer outsider.Close()
	l, at := newLab(t, labnet.Link{}), outsider.Addr().String()
	if _, err := l.Cluster("a").Dial(t.Context(), at); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("got %v", err)
	}
	if _, err := l.Cluster("b").Listen(at); err != nil {
		t.Fatal(err)
	}
	if _, err := l.Cluster("a").Dial(t.Context(), at); err != nil {
		t.Fatal(err)
	}

	// Connections are accepted in order, so none came before this one.
	probe, err := net.Dial("tcp", at)
	if err != nil {
		t.Fatal(err)
	}
	defer probe.Close()
	first, err := outsider.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer first.Close()
	if first.RemoteAddr().String() != probe.LocalAddr().String() {
		t.Error("the lab connected to a real address")
	}
}

func TestAnIPBelongsToOneClusterAtATime(t *testing.T) {
	l := newLab(t, labnet.Link{})
	if _, err := l.Cluster("a").Listen("192.0.2.1:1"); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("got %v", err)
	}
	unaccepted, err := l.Cluster("a").Dial(t.Context(), addr)
	if err != nil {
		t.Fatal(err)
	}
	l.listener.Close()
	if _, err := unaccepted.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("got %v", err)
	}
	if _, err := l.Cluster("a").Listen(addr); err != nil {
		t.Error(err)
	}
}

func TestRoundTripAppliesToOpenConnectionsBothWays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, start := newLab(t, labnet.Link{RTT: 64 * ms}), time.Now()
		a, b := l.connect()
		between(t, "dialling", time.Since(start), 64*ms, 64*ms)
		between(t, "a round trip", carry(t, a, b, 1)+carry(t, b, a, 1), 64*ms, 64*ms)
		l.SetLink("b", "a", labnet.Link{RTT: 200 * ms})
		between(t, "16 MiB", carry(t, a, b, 16<<20), 100*ms, 100*ms)
	})
}

func TestBandwidthIsSharedAndBulkDataDelaysSmallMessagesLittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLab(t, labnet.Link{BitsPerSecond: 8e6})
		var bulk sync.WaitGroup
		for range 2 {
			a, b := l.connect()
			bulk.Go(func() { between(t, "1 MB beside another", carry(t, a, b, 1e6), 1980*ms, 2010*ms) })
		}
		a, b := l.connect()
		time.Sleep(500 * ms)
		between(t, "a small message", carry(t, a, b, 100), 0, 20*ms)
		between(t, "1 MB the other way", carry(t, b, a, 1e6), 1000*ms, 1001*ms)
		bulk.Wait()
	})
}

func TestLinkThatIsDownIsSilentAndLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLab(t, labnet.Link{})
		a, b := l.connect()
		closing, closed := l.connect()
		l.SetLink("a", "b", labnet.Link{Down: true})

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := l.Cluster("a").Dial(ctx, addr); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("dial: %v", err)
		}
		closing.Close()
		_ = closed.SetDeadline(time.Now().Add(time.Minute))
		if n, err := closed.Write(make([]byte, 8<<20)); n > 2<<20 || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("wrote %d bytes: %v", n, err)
		}
		_ = closed.SetDeadline(time.Now().Add(time.Minute))
		if _, err := closed.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("read: %v", err)
		}

		time.AfterFunc(time.Hour, func() { l.SetLink("a", "b", labnet.Link{}) })
		between(t, "4 MiB across the outage", carry(t, a, b, 4<<20), time.Hour, time.Hour)
	})
}

func BenchmarkRoundTripOfAMillisecond(b *testing.B) {
	here, there := newLab(b, labnet.Link{RTT: ms}).connect()
	for b.Loop() {
		carry(b, here, there, 1)
		carry(b, there, here, 1)
	}
}
