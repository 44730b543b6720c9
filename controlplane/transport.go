package controlplane

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/internal/gate"
)

// The TCP ports of a node's own address. An intercluster LIF has the last two.
const (
	raftPort    = 11103
	controlPort = 11104
	dataPort    = 11105
)

const (
	// maxConnections bounds each listener for other nodes, and probation the time in which one must prove who it is.
	maxConnections = 4096
	probation      = 20 * time.Second
)

func guard(l net.Listener) net.Listener { return gate.Listen(l, maxConnections, probation) }

// anyone, as a cluster ID, trusts every authority: the handlers decide what a stranger may do.
const anyone = ""

// clusterOf returns the ID of this cluster or of the peer in force that a node belongs to, or "".
func (p *Plane) clusterOf(b pki.Bearer) string {
	s := p.now()
	if _, removed := formerNodes.Get(s, b.NodeID); !removed && p.issuedHere(b) {
		return p.clusterID
	}
	peer, _ := clusterPeers.First(s, func(x peerRow) bool { return x.inForce() && bytes.Equal(x.Authority, b.Authority) })
	return peer.Remote.ID
}

func (p *Plane) issuedHere(b pki.Bearer) bool {
	return bytes.Equal(b.Authority, p.identity.Authority.Certificate)
}

// callerAt is clusterOf for a connection to a local address. Other clusters get in only by an intercluster LIF that is up.
func (p *Plane) callerAt(local net.Addr, b pki.Bearer) string {
	if id := p.clusterOf(b); id == p.clusterID || p.isIntercluster(local) {
		return id
	}
	return ""
}

func (p *Plane) isIntercluster(local net.Addr) bool {
	addr := addrOf(local)
	_, found := lifs.First(p.now(), func(l model.LIF) bool {
		return l.ServicePolicy == model.InterclusterPolicy && l.Up && l.Address.Addr() == addr
	})
	return found
}

func addrOf(a net.Addr) netip.Addr {
	at, _ := netip.ParseAddrPort(a.String()) // any other kind of address matches no LIF
	return at.Addr().Unmap()
}

func peerWithID(s *state.State, clusterID string) (peerRow, bool) {
	return clusterPeers.First(s, func(x peerRow) bool { return x.Offer == nil && x.Remote.ID == clusterID })
}

var errNotThatCluster = errors.New("the node at that address is not a member or a peer in force")

func (p *Plane) trusting(clusterID string) *tls.Config {
	return p.issuer.Config(func(b pki.Bearer) error {
		if clusterID != anyone && p.clusterOf(b) != clusterID {
			return errNotThatCluster
		}
		return nil
	})
}

// mustShareRaft keeps the Raft groups from before and after a cluster's recreation apart.
func (p *Plane) mustShareRaft(b pki.Bearer) error {
	if p.clusterOf(b) != p.clusterID || b.Epoch != p.identity.Epoch {
		return errNotThatCluster
	}
	return nil
}

// raftListener secures Raft's connections, and trusts each once it has read from it.
type raftListener struct {
	net.Listener
	config *tls.Config
}

func (l raftListener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return raftConn{tls.Server(raw, l.config)}, nil
}

type raftConn struct{ *tls.Conn }

func (c raftConn) Read(buf []byte) (int, error) {
	n, err := c.Conn.Read(buf)
	if n > 0 {
		gate.Trust(c.Conn)
	}
	return n, err
}

func (p *Plane) dialTLS(ctx context.Context, clusterID, addr string) (*tls.Conn, error) {
	return p.dialWith(ctx, p.trusting(clusterID), addr)
}

func (p *Plane) dialWith(ctx context.Context, config *tls.Config, addr string) (*tls.Conn, error) {
	raw, err := p.opts.Network.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	return pki.Handshake(ctx, tls.Client(raw, config))
}

// links are the connections to other nodes, by cluster ID.
type links struct {
	mu      sync.Mutex
	control map[string]*http.Transport
	data    map[*dataConn]string
	closed  bool
}

func (l *links) close() {
	l.mu.Lock()
	l.closed = true
	for _, t := range l.control {
		t.CloseIdleConnections()
	}
	l.mu.Unlock()
	l.hangUp(func(string, netip.Addr) bool { return true })
}

// hangUp ends the chosen data connections, so that new ones meet the present configuration.
func (l *links) hangUp(chosen func(clusterID string, local netip.Addr) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn, id := range l.data {
		if chosen(id, addrOf(conn.raw.LocalAddr())) {
			conn.raw.Close()
		}
	}
}

// at returns the control plane at an address of a cluster.
func (p *Plane) at(clusterID string, addr netip.Addr) rpc.Target {
	l := &p.links
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.control[clusterID] == nil {
		if l.control == nil {
			l.control = map[string]*http.Transport{}
		}
		l.control[clusterID] = &http.Transport{MaxIdleConnsPerHost: 8, IdleConnTimeout: time.Minute, DisableCompression: true,
			DialTLSContext: func(_ context.Context, _, addr string) (net.Conn, error) {
				// A dial outlives the request that began it, so it needs limits of its own.
				ctx, cancel := context.WithTimeout(p.ctx, peerPatience)
				defer cancel()
				return p.dialTLS(ctx, clusterID, addr)
			}}
	}
	return rpc.Over(l.control[clusterID], hostPort(addr, controlPort))
}

type connKey struct{}

// connOf returns the connection that a call came on.
func connOf(ctx context.Context) net.Conn {
	conn, _ := ctx.Value(connKey{}).(net.Conn)
	return conn
}

// newServer returns a server for calls from other nodes.
func newServer(ctx context.Context, serve http.HandlerFunc, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler: serve, ReadTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 4096,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
}

func (p *Plane) serveHTTP(w http.ResponseWriter, r *http.Request) {
	p.answering.RLock()
	defer p.answering.RUnlock()
	conn := connOf(r.Context())
	if p.ctx.Err() != nil {
		conn.Close()
		return
	}
	bearer := pki.BearerOf(r.TLS)
	from := rpc.Caller{ClusterID: p.callerAt(conn.LocalAddr(), bearer), TLS: r.TLS}
	if from.ClusterID != "" {
		gate.Trust(conn)
	}
	switch path := r.URL.Path; {
	case path == callPeer.Path() && p.isIntercluster(conn.LocalAddr()):
		p.strangerCalls.Serve(w, r, from, rpc.MaxPeerBody)
	case path == callHello.Path() && p.issuedHere(bearer),
		from.ClusterID == p.clusterID && (bearer.Epoch == p.identity.Epoch || path == callRejoin.Path()):
		p.nodeCalls.Serve(w, r, from, rpc.MaxBody)
	case from.ClusterID != "" && from.ClusterID != p.clusterID:
		p.peerCalls.Serve(w, r, from, rpc.MaxPeerBody)
	case p.issuedHere(bearer):
		conn.Close() // to a node of another epoch this one is down, until one of them rejoins
	default:
		rpc.Mux{}.Serve(w, r, from, rpc.MaxPeerBody)
	}
}

// listenToNodes serves the control plane and the data path on an address.
func (p *Plane) listenToNodes(addr netip.Addr) ([]net.Listener, error) {
	control, err := p.opts.Network.Listen(hostPort(addr, controlPort))
	if err != nil {
		return nil, err
	}
	data, err := p.opts.Network.Listen(hostPort(addr, dataPort))
	if err != nil {
		control.Close()
		return nil, err
	}
	p.background.Go(func() {
		_ = p.server.Serve(tls.NewListener(guard(control), p.trusting(anyone))) // it ends with the listener
	})
	p.data.ServePeers(guard(data))
	return []net.Listener{control, data}, nil
}
