package oncrpc

import (
	"bufio"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"flexsh/internal/testutil"
	"flexsh/internal/xdr"
)

const (
	testProgram = 77
	testVersion = 3
)

const (
	procEcho    = iota
	procCount   // replies with how often it has run
	procStuck   // procCount that first waits for release, whatever its context does
	procWait    // waits for its context to end
	procLater   // procCount with a transient reply
	procHangUp  // hangs up the first time
	procWhoAmI  // replies with the caller's UID and groups
	procGarbage // refuses its arguments
)

type testServer struct {
	*Server
	listener      net.Listener
	runs, started atomic.Int64
	release       func()
}

func startServer(tb testing.TB, adjust func(*Limits)) *testServer {
	tb.Helper()
	limits := DefaultLimits()
	limits.CallTime = time.Hour
	if adjust != nil {
		adjust(&limits)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	released := make(chan struct{})
	s := &testServer{Server: NewServer(limits, slog.New(slog.DiscardHandler)), listener: l, release: sync.OnceFunc(func() { close(released) })}
	count := func(_ context.Context, c *Call) error {
		c.Reply.Uint32(uint32(s.runs.Add(1)))
		return nil
	}
	s.Serve(l, Program{Number: testProgram, Version: testVersion, Procedures: []Procedure{
		procEcho: {Serve: func(_ context.Context, c *Call) error {
			data := c.Args.Opaque(1 << 20)
			c.Reserve(4 + xdr.Padded(len(data)))
			c.Reply.Opaque(data)
			return nil
		}},
		procCount: {Once: true, Serve: count},
		procStuck: {Once: true, Serve: func(ctx context.Context, c *Call) error {
			s.started.Add(1)
			<-released
			return count(ctx, c)
		}},
		procWait: {Serve: func(ctx context.Context, _ *Call) error {
			s.started.Add(1)
			<-ctx.Done()
			return nil
		}},
		procLater: {Once: true, Serve: func(ctx context.Context, c *Call) error {
			c.Transient = true
			return count(ctx, c)
		}},
		procHangUp: {Once: true, Serve: func(ctx context.Context, c *Call) error {
			if s.started.Add(1) == 1 {
				return errors.New("outcome unknown")
			}
			return count(ctx, c)
		}},
		procWhoAmI: {Serve: func(_ context.Context, c *Call) error {
			c.Reply.Uint32(c.Cred.UID)
			c.Reply.Uint32(uint32(len(c.Cred.Groups)))
			return nil
		}},
		procGarbage: {Serve: func(context.Context, *Call) error { return ErrGarbage }},
	}})
	tb.Cleanup(func() {
		s.release()
		s.Close()
	})
	return s
}

func (s *testServer) dial(ctx context.Context) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", s.listener.Addr().String())
}

func (s *testServer) client(tb testing.TB) *Client {
	tb.Helper()
	c, err := Dial(tb.Context(), s.dial)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(c.Close)
	return c
}

func (s *testServer) awaitStarted(t *testing.T, n int64) {
	t.Helper()
	testutil.Eventually(t, "the calls have started", func() bool { return s.started.Load() >= n })
}

func to(procedure uint32) Target { return Target{testProgram, testVersion, procedure} }

// rawConn sends exactly the bytes that a test wants.
type rawConn struct {
	net.Conn
	t *testing.T
	r *bufio.Reader
}

func (s *testServer) raw(t *testing.T) rawConn {
	t.Helper()
	c, err := s.dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	if err := c.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	return rawConn{c, t, bufio.NewReader(c)}
}

func callRecord(xid, procedure uint32, args string) []byte {
	var e xdr.Encoder
	beginCall(&e, xid, to(procedure), Cred{})
	e.String(args)
	seal(e.Buf, 0)
	return e.Buf
}

func (c rawConn) send(data []byte) {
	c.t.Helper()
	if _, err := c.Write(data); err != nil {
		c.t.Fatal(err)
	}
}

func (c rawConn) reply() (xid uint32, results xdr.Decoder) {
	c.t.Helper()
	record, size, err := readRecord(c.r, new(bufferPool))
	if err != nil {
		c.t.Fatal(err)
	}
	results = xdr.NewDecoder(record.bytes[:size])
	head := results
	if err := decodeReply(&results); err != nil {
		c.t.Fatal(err)
	}
	return head.Uint32(), results
}

// ask returns the first word of a call's results.
func (c rawConn) ask(xid, procedure uint32, args string) uint32 {
	c.t.Helper()
	c.send(callRecord(xid, procedure, args))
	_, results := c.reply()
	return results.Uint32()
}

func (c rawConn) wantClosed() {
	c.t.Helper()
	if _, err := c.r.ReadByte(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("the connection is still open: %v", err)
	}
}
