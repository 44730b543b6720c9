// Package labnet is a lab's own network. Its addresses are only names and its
// connections are queues in memory: it opens no socket, so no packet can reach
// whoever really owns an address. It runs no goroutines.
package labnet

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"
)

// backlog is how many connections may await a listener's Accept.
const backlog = 128

// Net joins a lab's clusters.
type Net struct {
	closed chan struct{}
	close  func()

	mu        sync.Mutex
	listeners map[netip.AddrPort]*listener
	routes    map[[2]string]*route // by the clusters they lead from and to
	lastPort  uint16
}

// New returns a network in which every link is up and instant.
func New() *Net {
	closed := make(chan struct{})
	return &Net{
		closed: closed, close: sync.OnceFunc(func() { close(closed) }),
		listeners: map[netip.AddrPort]*listener{}, routes: map[[2]string]*route{},
	}
}

// Close fails every listener, dial and connection.
func (n *Net) Close() { n.close() }

// SetLink changes the link between two clusters, for open connections too.
func (n *Net) SetLink(a, b string, l Link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.route(a, b).set(l)
	n.route(b, a).set(l)
}

// route needs mu held.
func (n *Net) route(from, to string) *route {
	key := [2]string{from, to}
	if n.routes[key] == nil {
		n.routes[key] = newRoute()
	}
	return n.routes[key]
}

// Host is one cluster's access to the network. Addresses are "ip:port".
type Host struct {
	net     *Net
	cluster string
}

// Cluster returns the network as a cluster's nodes see it.
func (n *Net) Cluster(name string) *Host { return &Host{net: n, cluster: name} }

// Listen takes an address, unless another cluster listens on its IP.
func (h *Host) Listen(addr string) (net.Listener, error) {
	at, err := netip.ParseAddrPort(addr)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", addr, err)
	}
	n := h.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range n.listeners {
		if other.addr == at || other.addr.Addr() == at.Addr() && other.cluster != h.cluster {
			return nil, fmt.Errorf("listen on %s: %w by cluster %q", addr, syscall.EADDRINUSE, other.cluster)
		}
	}
	l := &listener{Host: h, addr: at, pending: make(chan *conn, backlog), closed: make(chan struct{})}
	n.listeners[at] = l
	return l, nil
}

// Dial connects to one of the lab's listeners, which takes a round trip. While
// the link is down it waits. Any other address is refused at once.
func (h *Host) Dial(ctx context.Context, addr string) (net.Conn, error) {
	c, err := h.dial(ctx, addr)
	if err != nil {
		return nil, fmt.Errorf("dial %s: %w", addr, err)
	}
	return c, nil
}

func (h *Host) dial(ctx context.Context, addr string) (*conn, error) {
	to, err := netip.ParseAddrPort(addr)
	if err != nil {
		return nil, err
	}
	n := h.net
	n.mu.Lock()
	l := n.listeners[to]
	if l == nil {
		n.mu.Unlock()
		return nil, syscall.ECONNREFUSED
	}
	from, out, back := h.source(), n.route(h.cluster, l.cluster), n.route(l.cluster, h.cluster)
	n.mu.Unlock()

	if err := out.roundTrip(ctx, n.closed); err != nil {
		return nil, err
	}
	sent, received := newPipe(out, n.closed), newPipe(back, n.closed)
	n.mu.Lock()
	defer n.mu.Unlock()
	if l = n.listeners[to]; l == nil || n.route(h.cluster, l.cluster) != out || len(l.pending) == backlog {
		return nil, syscall.ECONNREFUSED
	}
	l.pending <- &conn{in: sent, out: received, local: to, remote: from}
	return &conn{in: received, out: sent, local: from, remote: to}, nil
}

// source returns a new connection's own address: the cluster's lowest IP and the next port.
func (h *Host) source() netip.AddrPort {
	const firstPort = 1 << 15
	ip := netip.IPv4Unspecified()
	for at, l := range h.net.listeners {
		if l.cluster == h.cluster && (ip.IsUnspecified() || at.Addr().Less(ip)) {
			ip = at.Addr()
		}
	}
	h.net.lastPort++
	return netip.AddrPortFrom(ip, h.net.lastPort|firstPort)
}

type listener struct {
	*Host
	addr    netip.AddrPort
	pending chan *conn
	closed  chan struct{}
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.pending:
		return c, nil
	case <-l.closed:
	case <-l.net.closed:
	}
	return nil, net.ErrClosed
}

func (l *listener) Close() error {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	if l.net.listeners[l.addr] != l {
		return net.ErrClosed
	}
	delete(l.net.listeners, l.addr)
	close(l.closed)
	for {
		select {
		case c := <-l.pending:
			_ = c.Close() // it fails only if closed already
		default:
			return nil
		}
	}
}
