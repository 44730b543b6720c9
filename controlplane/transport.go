package controlplane

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

const maxControlConnections = 1024

// anyone, as a cluster ID, trusts every authority: the handlers decide what a stranger may do.
const anyone = ""

// clusterOf returns the ID of this cluster or of the peer in force that has an authority, or "".
func (p *Plane) clusterOf(authority []byte) string {
	if bytes.Equal(authority, p.identity.Authority.Certificate) {
		return p.clusterID
	}
	peer, _ := clusterPeers.First(p.now(), func(x peerRow) bool { return x.inForce() && bytes.Equal(x.Authority, authority) })
	return peer.Remote.ID
}

func peerWithID(s *state.State, clusterID string) (peerRow, bool) {
	return clusterPeers.First(s, func(x peerRow) bool { return x.Offer == nil && x.Remote.ID == clusterID })
}

var errNotThatCluster = errors.New("the cluster at that address is not a peer in force")

func (p *Plane) trusting(clusterID string) *tls.Config {
	return pki.Config(p.identity.Certificate, p.identity.Authority.Certificate, func(authority []byte) error {
		if clusterID != anyone && p.clusterOf(authority) != clusterID {
			return errNotThatCluster
		}
		return nil
	})
}

func (p *Plane) dialTLS(ctx context.Context, clusterID, addr string) (*tls.Conn, error) {
	raw, err := p.opts.Network.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	return pki.Handshake(ctx, tls.Client(raw, p.trusting(clusterID)))
}

// links are the connections to other nodes, by cluster ID.
type links struct {
	mu      sync.Mutex
	control map[string]*http.Transport
	data    map[*dataConn]string
}

func (l *links) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range l.control {
		t.CloseIdleConnections()
	}
}

// hangUp ends the data connections with a cluster, so that new ones meet its present standing.
func (l *links) hangUp(clusterID string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn, id := range l.data {
		if id == clusterID {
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
	return rpc.Over(l.control[clusterID], hostPort(addr, model.ControlPort))
}

// node returns a node of this cluster.
func (p *Plane) node(name string) rpc.Target {
	if name == p.self.Name {
		return p.nodeCalls.Local(rpc.Caller{ClusterID: p.clusterID})
	}
	n, _ := nodes.Get(p.now(), name)
	return p.at(p.clusterID, n.Addr)
}

func (p *Plane) serveHTTP(w http.ResponseWriter, r *http.Request) {
	switch from := (rpc.Caller{ClusterID: p.clusterOf(pki.Authority(r.TLS)), TLS: r.TLS}); {
	case r.URL.Path == callPeer.Path():
		p.strangerCalls.Serve(w, r, from, rpc.MaxPeerBody)
	case from.ClusterID == p.clusterID:
		p.nodeCalls.Serve(w, r, from, rpc.MaxBody)
	case from.ClusterID != "":
		p.peerCalls.Serve(w, r, from, rpc.MaxPeerBody)
	default:
		rpc.Mux{}.Serve(w, r, from, rpc.MaxPeerBody)
	}
}

// listenToNodes serves the control plane and the data path on an address.
func (p *Plane) listenToNodes(addr netip.Addr) ([]net.Listener, error) {
	control, err := p.opts.Network.Listen(hostPort(addr, model.ControlPort))
	if err != nil {
		return nil, err
	}
	data, err := p.opts.Network.Listen(hostPort(addr, model.DataPort))
	if err != nil {
		control.Close()
		return nil, err
	}
	p.background.Go(func() {
		_ = p.server.Serve(tls.NewListener(netutil.LimitListener(control, maxControlConnections), p.trusting(anyone))) // it ends with the listener
	})
	p.data.ServePeers(data)
	return []net.Listener{control, data}, nil
}

// DataTransport gives the data path its connections. It implements datapath.Transport.
//
// After the TLS handshake the dialer sends one byte: whether it wants to stay
// encrypted. If not, the other side says whether it agrees, and the dialer sends
// one byte in the clear, so that no plain byte can be read as part of TLS.
type DataTransport struct{ p *Plane }

const encrypted, inClear = 'E', 'C'

// DataTransport returns the node's transport for its data path.
func (p *Plane) DataTransport() DataTransport { return DataTransport{p} }

// ClusterID returns the node's own cluster's.
func (t DataTransport) ClusterID() string { return t.p.clusterID }

func (t DataTransport) mode(clusterID string) byte {
	if peer, ok := peerWithID(t.p.now(), clusterID); ok && peer.Encryption() == model.EncryptionNone {
		return inClear
	}
	return encrypted
}

// Dial connects to a data path of a cluster.
func (t DataTransport) Dial(ctx context.Context, clusterID, addr string) (net.Conn, error) {
	conn, err := t.p.dialTLS(ctx, clusterID, addr)
	if err != nil {
		return nil, err
	}
	return t.agree(ctx, conn, clusterID, func(mode []byte) (err error) {
		if _, err = conn.Write(mode); err == nil && mode[0] == inClear {
			if _, err = io.ReadFull(conn, mode); err == nil && mode[0] == inClear {
				_, err = conn.NetConn().Write(mode)
			}
		}
		return err
	})
}

// Accept authenticates a connection from a data path.
func (t DataTransport) Accept(ctx context.Context, raw net.Conn) (net.Conn, string, error) {
	conn, err := pki.Handshake(ctx, tls.Server(raw, t.p.trusting(anyone)))
	if err != nil {
		return nil, "", err
	}
	clusterID := t.p.clusterOf(pki.Authority(new(conn.ConnectionState())))
	agreed, err := t.agree(ctx, conn, clusterID, func(mode []byte) (err error) {
		if clusterID == "" {
			return errNotThatCluster
		}
		wanted := make([]byte, 1)
		if _, err = io.ReadFull(conn, wanted); err != nil || wanted[0] != inClear {
			mode[0] = encrypted
		} else if _, err = conn.Write(mode); err == nil && mode[0] == inClear {
			_, err = io.ReadFull(raw, wanted)
		}
		return err
	})
	return agreed, clusterID, err
}

// agree runs one side of the exchange, which starts with this side's wish and leaves the outcome in its place.
func (t DataTransport) agree(ctx context.Context, secured *tls.Conn, clusterID string, exchange func(mode []byte) error) (net.Conn, error) {
	conn := &dataConn{Conn: secured, raw: secured.NetConn(), links: &t.p.links}
	conn.links.mu.Lock()
	if conn.links.data == nil {
		conn.links.data = map[*dataConn]string{}
	}
	conn.links.data[conn] = clusterID
	conn.links.mu.Unlock()
	defer context.AfterFunc(ctx, func() { conn.raw.Close() })()
	mode := []byte{t.mode(clusterID)}
	if err := exchange(mode); err != nil {
		conn.Close()
		return nil, err
	}
	if mode[0] == inClear {
		conn.Conn = conn.raw
	}
	return conn, nil
}

type dataConn struct {
	net.Conn
	raw   net.Conn
	links *links
}

// Close skips TLS's farewell, which could block on a link that is down.
func (c *dataConn) Close() error {
	c.links.mu.Lock()
	defer c.links.mu.Unlock()
	delete(c.links.data, c)
	return c.raw.Close()
}
