package controlplane

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/internal/gate"
)

// A cluster adds a node in two calls on one TLS connection. In the first each
// side proves the node's secret; only then does the second carry the cluster's keys.

type joining struct {
	Proof    []byte
	Identity *identity
}

const callJoin rpc.Method[joining, []byte] = "join"

// joinProofs returns the cluster's and the applicant's proofs of a secret on one connection.
func joinProofs(s *tls.ConnectionState, secret string) (cluster, applicant []byte, err error) {
	cluster, clusterErr := pki.Proof(s, []byte(secret), "cluster")
	applicant, err = pki.Proof(s, []byte(secret), "applicant")
	return cluster, applicant, errors.Join(clusterErr, err)
}

// Applicant is a node that waits for a cluster to add it.
type Applicant struct {
	model.Applicant
	dir    string
	server *http.Server
	served chan struct{}
	joined chan struct{}
	// proved is the connection that has shown the secret, and so may send a whole configuration.
	proved atomic.Pointer[tls.ConnectionState]

	mu   sync.Mutex
	over bool // the secret is used up, or withdrawn
}

// Apply listens for a cluster at an address.
func Apply(o Options, addr netip.Addr) (*Applicant, error) {
	authority, err := pki.NewAuthority("applicant")
	if err != nil {
		return nil, err
	}
	l, err := o.Network.Listen(hostPort(addr, controlPort))
	if err != nil {
		return nil, err
	}
	// The secret has 130 random bits, so guesses need no limit and no stretching.
	a := &Applicant{Applicant: model.Applicant{Addr: addr, Secret: rand.Text()}, dir: o.Dir, served: make(chan struct{}), joined: make(chan struct{})}
	calls := rpc.Mux{}
	rpc.Handle(calls, callJoin, a.join)
	a.server = newServer(context.Background(), func(w http.ResponseWriter, r *http.Request) {
		limit := int64(rpc.MaxPeerBody)
		if a.proved.Load() == r.TLS {
			limit = rpc.MaxBody
		}
		calls.Serve(w, r, rpc.Caller{TLS: r.TLS}, limit)
	}, o.Log)
	issuer := &pki.Issuer{Authority: authority, Now: o.Clock.Now}
	go func() {
		defer close(a.served)
		_ = a.server.Serve(tls.NewListener(guard(l), issuer.Config(func(pki.Bearer) error { return nil }))) // it ends with Close
	}()
	return a, nil
}

func (a *Applicant) join(ctx context.Context, from rpc.Caller, j joining) ([]byte, error) {
	expected, proof, err := joinProofs(from.TLS, a.Secret)
	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case err != nil:
		return nil, err
	case a.over || !hmac.Equal(j.Proof, expected):
		return nil, model.Errorf(model.Forbidden, `The join secret is wrong. "cluster join-secret show" at the console of the node at %s gives the present one.`, a.Addr)
	case j.Identity == nil:
		a.proved.Store(from.TLS)
		gate.Trust(connOf(ctx))
		return proof, nil
	}
	m, err := j.Identity.machine()
	if err != nil {
		return nil, err
	}
	if n, _ := nodes.Get(m.Begin().State, j.Identity.Node); n.Addr != a.Addr {
		return nil, model.Errorf(model.Invalid, "The node knows itself by the address %s. Give that one.", a.Addr)
	}
	if err := j.Identity.install(a.dir, nil); err != nil {
		return nil, err
	}
	a.over = true
	close(a.joined)
	return proof, nil
}

// Outdated is closed once the node has joined a cluster. Its directory can then be opened.
func (a *Applicant) Outdated() <-chan struct{} { return a.joined }

// Close withdraws the secret, and lets an answer that is on its way go out.
func (a *Applicant) Close() error {
	a.mu.Lock()
	a.over = true
	a.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = a.server.Shutdown(ctx) // the next line ends whatever outlasts that
	defer func() { <-a.served }()
	return a.server.Close()
}

// nameFor returns the name of a node that is to be added.
func nameFor(s *state.State, r model.NodeAdd) string {
	if old, again := nodes.First(s, func(n model.Node) bool { return n.Addr == r.Addr }); again || r.Name != "" {
		return cmp.Or(r.Name, old.Name)
	}
	for i := 1; ; i++ {
		if name := model.NodeName(settingsOf(s).Cluster.Name, i); vserverNameFree(s, name) == nil {
			return name
		}
	}
}

func checkNewNode(s *state.State, name string, addr netip.Addr) error {
	_, replaces := nodes.Get(s, name)
	other, used := nodes.First(s, func(n model.Node) bool { return n.Addr == addr && n.Name != name })
	lif, isLIF := lifs.First(s, func(l model.LIF) bool { return l.Address.Addr() == addr && l.HomeNode != name })
	switch all := nodes.Where(s, nil); {
	case used:
		return model.Errorf(model.Duplicate, "Address %s belongs to node %q. Give that name to replace it, or remove it first.", addr, other.Name)
	case isLIF:
		return model.Errorf(model.Duplicate, "Address %s belongs to LIF %q. Start the node with another --address.", addr, lif.Name)
	case all[0].Addr.IsLoopback() != addr.IsLoopback():
		return model.Errorf(model.Invalid, "Nodes at %s and %s cannot reach each other. Start each with the --address that the other knows its host by.", all[0].Addr, addr)
	case replaces:
		return nil
	case len(all) >= model.MaxNodes:
		return model.Errorf(model.Limit, "A cluster can have at most %d nodes.", model.MaxNodes)
	}
	return cmp.Or(generalNaming.check("a node", name), vserverNameFree(s, name))
}

// AddNode makes an applicant a voter, and returns its name.
func (c *Client) AddNode(ctx context.Context, r model.NodeAdd) (string, error) {
	s, err := c.authorize(ctx, wholeCluster)
	if err != nil {
		return "", err
	}
	name := nameFor(s, r)
	old, replaces := nodes.Get(s, name)
	if replaces && c.p.answers(ctx, name) == nil {
		return "", model.Errorf(model.Duplicate, `Node %q is a member already, at %s, and answers. See "cluster show".`, name, old.Addr)
	}
	if err := checkNewNode(s, name, r.Addr); err != nil {
		return "", err
	}
	welcome, hangUp, err := c.p.approach(ctx, r.Applicant)
	if err != nil {
		return "", err
	}
	defer hangUp()
	var added model.Node
	err = c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		if now, _ := nodes.Get(tx.State, name); now.ID != old.ID {
			return model.Errorf(model.Busy, "Node %q has just been added or removed. Run the command again.", name)
		}
		err := checkNewNode(tx.State, name, r.Addr)
		added = putNode(tx, name, r.Addr)
		return err
	})
	if err != nil {
		return "", err
	}
	if err := welcome(identity{charter: c.p.charterAt(c.p.now()), Node: name}); err != nil {
		return "", model.Errorf(model.KindOf(err), `Node %q is listed, and has not confirmed that it has joined: %v. If "cluster show" does not find it eligible, run the command again or remove it.`, name, err)
	}
	return name, c.p.awaitMembers(ctx, "Adding the node", func() bool { return c.p.votes(added) })
}

// approach connects to an applicant and exchanges proofs. Welcome then gives it its identity.
func (p *Plane) approach(ctx context.Context, a model.Applicant) (welcome func(identity) error, hangUp func(), err error) {
	limited, cancel := context.WithTimeout(ctx, peerPatience)
	defer cancel()
	conn, err := p.dialTLS(limited, anyone, hostPort(a.Addr, controlPort))
	if err != nil {
		return nil, nil, model.Errorf(model.Unavailable, `No node answers at %s (%v). Start it there with "flexsh node --address %[1]s".`, a.Addr, err)
	}
	to := rpc.Over(rpc.OneConn{Conn: conn}, "applicant")
	proof, expected, err := joinProofs(new(conn.ConnectionState()), a.Secret)
	if err == nil && pki.BearerOf(new(conn.ConnectionState())).NodeID != "" {
		err = model.Errorf(model.InUse, `The node at %s belongs to a cluster already. Remove it from that one first.`, a.Addr)
	}
	var answer []byte
	if err == nil {
		answer, err = callJoin.Call(limited, to, joining{Proof: proof})
	}
	if err == nil && !hmac.Equal(answer, expected) {
		err = model.Errorf(model.Forbidden, "The node at %s does not know the join secret. Check the address.", a.Addr)
	}
	if err != nil {
		conn.NetConn().Close()
		return nil, nil, err
	}
	return func(id identity) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), joinPatience)
		defer cancel()
		_, err := callJoin.Call(ctx, to, joining{Proof: proof, Identity: &id})
		return err
	}, func() { conn.NetConn().Close() }, nil
}
