// Package gate bounds a listener's connections without letting strangers crowd out those who log in.
package gate

import (
	"container/list"
	"net"
	"sync"
	"time"
)

// Listen returns l with at most limit connections open. Each is closed after
// probation unless Trust has been called on it. At the limit, a new connection
// replaces the oldest untrusted one of the host that has the most, or is closed
// if all are trusted.
func Listen(l net.Listener, limit int, probation time.Duration) net.Listener {
	return &listener{Listener: l, limit: limit, probation: probation, strangers: map[string]*list.List{}}
}

// Trust marks a connection from Listen, or one that wraps it as tls.Conn does,
// as authenticated. It does nothing to any other.
func Trust(c net.Conn) {
	switch c := c.(type) {
	case *conn:
		c.listener.mu.Lock()
		defer c.listener.mu.Unlock()
		c.endProbation()
	case interface{ NetConn() net.Conn }:
		Trust(c.NetConn())
	}
}

type listener struct {
	net.Listener
	limit     int
	probation time.Duration

	mu   sync.Mutex
	open int
	// strangers holds each host's untrusted connections, oldest first.
	strangers map[string]*list.List
}

type conn struct {
	net.Conn
	listener *listener
	host     string

	// Under listener.mu.
	place  *list.Element // nil once trusted or closed
	expiry *time.Timer
	closed bool
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		c := &conn{Conn: raw, listener: l}
		c.host, _, _ = net.SplitHostPort(raw.RemoteAddr().String()) // addresses without a host count as one
		surplus := l.admit(c)
		if surplus != nil {
			_ = surplus.Close()
		}
		if surplus != c {
			return c, nil
		}
	}
}

// admit counts a new connection, and returns the one to close if that makes too many.
func (l *listener) admit(c *conn) (surplus *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.strangers[c.host] == nil {
		l.strangers[c.host] = list.New()
	}
	c.place, c.expiry = l.strangers[c.host].PushBack(c), time.AfterFunc(l.probation, func() { _ = c.Close() })
	if l.open++; l.open <= l.limit {
		return nil
	}
	var most *list.List
	for host, each := range l.strangers {
		if most == nil || each.Len() > most.Len() || each.Len() == most.Len() && host != c.host {
			most = each
		}
	}
	surplus, _ = most.Front().Value.(*conn)
	return surplus
}

func (c *conn) endProbation() {
	if c.place == nil {
		return
	}
	others := c.listener.strangers[c.host]
	if others.Remove(c.place); others.Len() == 0 {
		delete(c.listener.strangers, c.host)
	}
	c.place = nil
	c.expiry.Stop()
}

func (c *conn) Close() error {
	c.listener.mu.Lock()
	if c.endProbation(); !c.closed {
		c.closed = true
		c.listener.open--
	}
	c.listener.mu.Unlock()
	return c.Conn.Close()
}
