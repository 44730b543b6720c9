package lab

import (
	"context"
	"maps"
	"net"
	"slices"
	"sync"

	"flexsh/internal/accept"
)

// socket is an endpoint's port on the host. It hands each connection to one of
// the cluster's running nodes, and stays with that node for as long as it runs.
type socket struct {
	*net.TCPListener

	mu      sync.Mutex
	takers  map[int]*taker // by the node's place in its cluster
	current *taker
}

// taker is one node's share of a socket. Closing it closes the connections that
// it took before Close returns, as the loss of the node's power would.
type taker struct {
	*socket
	index   int
	pending chan net.Conn
	closed  chan struct{}
	conns   map[*takenConn]struct{} // under socket.mu
}

type takenConn struct {
	*net.TCPConn
	by *taker
}

// share returns a node's listener.
func (s *socket) share(index int) net.Listener {
	t := &taker{socket: s, index: index, pending: make(chan net.Conn), closed: make(chan struct{}), conns: map[*takenConn]struct{}{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.takers[index] = t
	return t
}

// deal runs until the socket is closed.
func (s *socket) deal(ctx context.Context) {
	accept.Loop(ctx, s.TCPListener, func(raw net.Conn) {
		c := &takenConn{}
		if c.TCPConn, _ = raw.(*net.TCPConn); !s.assign(c) {
			raw.Close()
			return
		}
		select {
		case c.by.pending <- c:
		case <-c.by.closed:
		}
	})
}

func (s *socket) assign(c *takenConn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.takers) == 0 {
		return false
	}
	if s.current == nil {
		s.current = s.takers[slices.Min(slices.Collect(maps.Keys(s.takers)))]
	}
	c.by, s.current.conns[c] = s.current, struct{}{}
	return true
}

func (t *taker) Accept() (net.Conn, error) {
	select {
	case c := <-t.pending:
		return c, nil
	case <-t.closed:
		return nil, net.ErrClosed
	}
}

func (t *taker) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.conns == nil {
		return net.ErrClosed
	}
	for c := range t.conns {
		c.TCPConn.Close()
	}
	if t.takers[t.index] == t {
		delete(t.takers, t.index)
	}
	if t.conns = nil; t.current == t {
		t.current = nil
	}
	close(t.closed)
	return nil
}

func (c *takenConn) Close() error {
	c.by.mu.Lock()
	delete(c.by.conns, c)
	c.by.mu.Unlock()
	return c.TCPConn.Close()
}
