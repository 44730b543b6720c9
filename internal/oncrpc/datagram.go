package oncrpc

import (
	"context"
	"errors"
	"net"

	"flexsh/internal/xdr"
)

const (
	maxDatagram = 2 << 10
	// maxDatagramCalls are served at a time. More are dropped, and their senders try again.
	maxDatagramCalls = 16
)

// ServeDatagrams offers programs with small calls over UDP until the socket or
// the server is closed, and returns at once. Procedure.Once has no effect. A
// reply longer than its call is dropped, so that a forged sender gains nothing.
func (s *Server) ServeDatagrams(socket *net.UDPConn, programs ...Program) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		_ = socket.Close() // nothing was written
		return
	}
	s.running.Go(func() {
		defer context.AfterFunc(s.ctx, func() { _ = socket.Close() })()
		slots := make(chan struct{}, maxDatagramCalls)
		for {
			request := make([]byte, maxDatagram)
			n, from, err := socket.ReadFromUDPAddrPort(request)
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err != nil || len(slots) == cap(slots) {
				continue
			}
			slots <- struct{}{}
			call := &Call{Client: from, Args: xdr.NewDecoder(request[:n]), conn: &conn{server: s, programs: programs}}
			s.running.Go(func() {
				defer func() { <-slots }()
				if reply := call.runDatagram(); len(reply) > 4 && len(reply)-4 <= n {
					_, _ = socket.WriteToUDPAddrPort(reply[4:], from) // UDP may lose it anyway
				}
			})
		}
	})
}

// runDatagram returns the reply with room for a record mark, or nil.
func (c *Call) runDatagram() []byte {
	s := c.conn.server
	c.ctx, c.cancel = context.WithTimeout(s.ctx, s.limits.CallTime)
	defer c.cancel()
	if c.xid = c.Args.Uint32(); c.Args.Uint32() != typeCall || c.Args.Err() != nil {
		return nil
	}
	if proc, ok := c.route(); ok {
		return c.serve(proc)
	}
	return c.Reply.Buf
}
