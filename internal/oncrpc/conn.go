package oncrpc

import (
	"bufio"
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"flexsh/internal/nowait"
	"flexsh/internal/xdr"
)

// conn is a server's end of one connection.
type conn struct {
	net.Conn
	server   *Server
	listener net.Listener
	programs []Program
	reader   *bufio.Reader // used by one goroutine at a time
	client   netip.AddrPort
	freed    chan struct{} // signalled when a call leaves calls

	sending sync.Mutex

	mu       sync.Mutex
	calls    map[*Call]struct{} // in progress and not overdue
	lastCall time.Time
	serial   serial
}

func newConn(s *Server, l net.Listener, raw net.Conn, programs []Program) *conn {
	raw = nowait.Conn(raw)
	// A peer with no IP address gets the zero value, which no access rule matches.
	client, _ := netip.ParseAddrPort(raw.RemoteAddr().String())
	return &conn{
		Conn: raw, server: s, listener: l, programs: programs, client: client, reader: bufio.NewReaderSize(raw, readBufferBytes),
		freed: make(chan struct{}, 1), calls: map[*Call]struct{}{}, lastCall: time.Now(),
	}
}

// serve starts the connection's calls until it fails, or another goroutine takes over. The calls
// outlive it, so that their replies are there for the client that reconnects and asks again.
func (c *conn) serve() {
	for {
		call, err := c.receive()
		switch {
		case err != nil:
			c.server.remove(c, err)
			return
		case !c.admit(call):
			c.server.start(call)
		case !c.runInPlace(call):
			return
		}
	}
}

func (c *conn) receive() (*Call, error) {
	s := c.server
	if err := c.awaitRoom(); err != nil {
		return nil, err
	}
	if err := c.SetReadDeadline(time.Now().Add(s.limits.IdleTime)); err != nil {
		return nil, err
	}
	if _, err := c.reader.Peek(1); err != nil {
		return nil, err
	}
	if err := c.SetReadDeadline(time.Now().Add(s.limits.RecordTime)); err != nil {
		return nil, err
	}
	record, size, err := readRecord(c.reader, &s.buffers)
	if err != nil {
		return nil, err
	}
	call := &Call{Client: c.client, Args: xdr.NewDecoder(record.bytes[:size]), conn: c, request: record, started: time.Now()}
	call.ctx, call.cancel = context.WithDeadline(s.ctx, call.started.Add(s.limits.CallTime))
	return call, nil
}

// admit counts a call as in progress, and reports whether it is to run in place.
func (c *conn) admit(call *Call) (inPlace bool) {
	c.server.calls.Add(1)
	c.mu.Lock()
	defer c.mu.Unlock()
	inPlace = c.choosePlace(call)
	c.calls[call], c.lastCall = struct{}{}, call.started
	return inPlace
}

func (c *conn) hasRoom() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	limits := &c.server.limits
	return len(c.calls) == 0 || len(c.calls) < limits.CallsPerConn && c.server.calls.Load() < int64(limits.Calls)
}

func (c *conn) awaitRoom() error {
	for !c.hasRoom() {
		select {
		case <-c.freed:
		case <-time.After(c.server.limits.CrowdedCallTime / 4):
			c.makeRoom()
		case <-c.server.ctx.Done():
			return net.ErrClosed
		}
	}
	return nil
}

// makeRoom keeps calls that wait for something from holding up the calls
// behind them. It first asks them to give up, and then sets aside those that cannot.
func (c *conn) makeRoom() {
	s := c.server
	c.mu.Lock()
	defer c.mu.Unlock()
	for call := range c.calls {
		switch {
		case call.served.Load() || time.Since(call.started) < s.limits.CrowdedCallTime:
		case call.ctx.Err() == nil:
			call.cancel()
		case s.overdue.Load() < int64(s.limits.Overdue):
			s.overdue.Add(1)
			s.calls.Add(-1)
			delete(c.calls, call)
		}
	}
}

func (c *conn) finish(call *Call) {
	c.mu.Lock()
	_, counted := c.calls[call]
	delete(c.calls, call)
	c.mu.Unlock()
	if !counted {
		c.server.overdue.Add(-1)
		return
	}
	c.server.calls.Add(-1)
	select {
	case c.freed <- struct{}{}:
	default:
	}
}

func (c *conn) idleSince() (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lastCall, len(c.calls) == 0
}

// send writes a sealed record. Given nil, it hangs up.
func (c *conn) send(record []byte) {
	if record == nil {
		c.Close()
		return
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	err := c.SetWriteDeadline(time.Now().Add(c.server.limits.RecordTime))
	if err == nil {
		_, err = c.Write(record)
	}
	if err != nil {
		c.Close()
	}
}
