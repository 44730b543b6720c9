package controlplane

import (
	"context"
	"crypto/tls"
	"io"
	"net"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/model"
	"flexsh/internal/gate"
)

// dataTransport gives the data path its connections. It implements datapath.Transport.
//
// After the TLS handshake the dialer sends one byte: whether it wants to stay
// encrypted. If not, the other side says whether it agrees, and the dialer sends
// one byte in the clear, so that no plain byte can be read as part of TLS.
type dataTransport struct{ p *Plane }

const encrypted, inClear = 'E', 'C'

// DataTransport returns the node's transport for its data path.
func (p *Plane) DataTransport() dataTransport { return dataTransport{p} }

// ClusterID returns the node's own cluster's.
func (t dataTransport) ClusterID() string { return t.p.clusterID }

func (t dataTransport) mode(clusterID string) byte {
	if peer, ok := peerWithID(t.p.now(), clusterID); ok && peer.Encryption() == model.EncryptionNone {
		return inClear
	}
	return encrypted
}

// Dial connects to a data path of a cluster.
func (t dataTransport) Dial(ctx context.Context, clusterID, addr string) (net.Conn, error) {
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
func (t dataTransport) Accept(ctx context.Context, raw net.Conn) (net.Conn, string, error) {
	conn, err := pki.Handshake(ctx, tls.Server(raw, t.p.trusting(anyone)))
	if err != nil {
		return nil, "", err
	}
	clusterID := t.p.callerAt(raw.LocalAddr(), pki.BearerOf(new(conn.ConnectionState())))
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
	if err == nil {
		gate.Trust(raw)
	}
	return agreed, clusterID, err
}

// agree runs one side of the exchange, which starts with this side's wish and leaves the outcome in its place.
func (t dataTransport) agree(ctx context.Context, secured *tls.Conn, clusterID string, exchange func(mode []byte) error) (net.Conn, error) {
	conn := &dataConn{Conn: secured, raw: secured.NetConn(), links: &t.p.links}
	conn.links.mu.Lock()
	if conn.links.data == nil {
		conn.links.data = map[*dataConn]string{}
	}
	if conn.links.data[conn] = clusterID; conn.links.closed {
		conn.raw.Close()
	}
	conn.links.mu.Unlock()
	defer context.AfterFunc(ctx, func() { conn.raw.Close() })()
	mode := []byte{t.mode(clusterID)}
	if err := exchange(mode); err != nil {
		_ = conn.Close() // the exchange's failure says more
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
