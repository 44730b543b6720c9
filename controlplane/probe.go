package controlplane

import (
	"cmp"
	"context"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/internal/clock"
)

// probeEvery is how often each node calls each address of each peer.
const probeEvery = 5 * time.Second

// greeting is what two peers tell each other in a probe, which keeps their addresses and wishes current.
type greeting struct {
	Info   model.ClusterInfo
	Quorum bool
}

type pathQuery struct {
	// Fresh probes Peer now, or every peer if that is empty.
	Fresh bool
	Peer  string
}

const (
	callPing rpc.Method[greeting, greeting]          = "ping"
	askPaths rpc.Method[pathQuery, []model.PeerPath] = "paths"
)

// probes holds this node's latest results, by the ID of the peering.
type probes struct {
	mu     *sync.Mutex
	latest map[string][]model.PeerPath
	wake   chan struct{}
}

func newProbes() probes {
	return probes{mu: new(sync.Mutex), latest: map[string][]model.PeerPath{}, wake: make(chan struct{}, 1)}
}

func (pr *probes) soon() {
	select {
	case pr.wake <- struct{}{}:
	default:
	}
}

func (pr *probes) of(peer peerRow) []model.PeerPath {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	return pr.latest[peer.ID]
}

func (p *Plane) greet(peer peerRow) greeting {
	return greeting{Info: clusterInfo(p.now(), peer.IPspace, peer.Proposed), Quorum: p.raft.Leader() != ""}
}

// hear records what a peer says of itself, if that is news. Having heard from it, the passphrase is no longer needed.
func (p *Plane) hear(ctx context.Context, peer peerRow, info model.ClusterInfo) {
	info.ID, info.Name, info.LIFs = peer.Remote.ID, peer.Remote.Name, info.LIFs[:min(len(info.LIFs), maxPeerAddrs)]
	if peer.Key == nil && reflect.DeepEqual(info, peer.Remote) {
		return
	}
	_ = p.update(ctx, func(tx *state.Tx) error { // the next probe brings the news again
		if row, ok := clusterPeers.Get(tx.State, peer.Name); ok && row.ID == peer.ID {
			row.Remote, row.Key = info, nil
			clusterPeers.Put(tx, row.Name, row)
		}
		return nil
	})
}

func (p *Plane) answerPing(ctx context.Context, from rpc.Caller, g greeting) (greeting, error) {
	peer, _ := peerWithID(p.now(), from.ClusterID)
	p.hear(ctx, peer, g.Info)
	if !slices.ContainsFunc(p.probes.of(peer), func(path model.PeerPath) bool { return path.Reachable }) {
		p.probes.soon()
	}
	return p.greet(peer), nil
}

func (p *Plane) probe(ctx context.Context, peer peerRow, to model.PeerLIF) model.PeerPath {
	ctx, cancel := context.WithTimeout(ctx, peerPatience)
	defer cancel()
	began := time.Now()
	g, err := callPing.Call(ctx, p.at(peer.Remote.ID, to.Addr), p.greet(peer))
	path := model.PeerPath{
		Node: p.self.Name, Cluster: peer.Name, Remote: to, Reachable: err == nil, Quorum: g.Quorum,
		RoundTrip: time.Since(began), Checked: p.opts.Clock.Now(), Error: model.AsError(err),
	}
	if err == nil {
		p.hear(ctx, peer, g.Info)
	}
	return path
}

// probeAll probes each address of a peer. The second of two calls, on a connection that is open by then, gives the round trip.
func (p *Plane) probeAll(ctx context.Context, peer peerRow, twice bool) []model.PeerPath {
	paths := inParallel(p.addressesOf(p.now(), peer.Remote.ID), func(addr netip.Addr) model.PeerPath {
		to := model.PeerLIF{Addr: addr}
		if i := slices.IndexFunc(peer.Remote.LIFs, func(l model.PeerLIF) bool { return l.Addr == addr }); i >= 0 {
			to = peer.Remote.LIFs[i]
		}
		path := p.probe(ctx, peer, to)
		if twice && path.Reachable {
			path = p.probe(ctx, peer, to)
		}
		return path
	})
	if ctx.Err() == nil {
		p.probes.mu.Lock()
		defer p.probes.mu.Unlock()
		p.probes.latest[peer.ID] = paths
	}
	return paths
}

func (p *Plane) probePeers() {
	if p.told.await(p.ctx, 1) != nil {
		return
	}
	for {
		// Until a peer has been heard from it may not have recorded the peering, and would refuse.
		ripe := func(x peerRow) bool {
			return x.inForce() && (x.Key == nil || p.opts.Clock.Now().Sub(x.Peered) > probeEvery)
		}
		inParallel(clusterPeers.Where(p.now(), ripe), func(peer peerRow) []model.PeerPath { return p.probeAll(p.ctx, peer, false) })
		select {
		case <-time.After(probeEvery):
		case <-p.probes.wake:
			clock.Pause(p.ctx, 10*time.Millisecond) // two clusters that wake each other must not spin
		case <-p.ctx.Done():
			return
		}
	}
}

func (p *Plane) reportPaths(ctx context.Context, _ rpc.Caller, q pathQuery) ([]model.PeerPath, error) {
	chosen := clusterPeers.Where(p.now(), func(x peerRow) bool { return x.inForce() && (q.Peer == "" || q.Peer == x.Name) })
	return slices.Concat(inParallel(chosen, func(peer peerRow) []model.PeerPath {
		if q.Fresh {
			return p.probeAll(ctx, peer, true)
		}
		return p.probes.of(peer)
	})...), nil
}

// PingPeers probes now, from every node to every address of one peer, or of all if name is "".
func (c *Client) PingPeers(ctx context.Context, name string) ([]model.PeerPath, error) {
	if err := c.clusterWide(); err != nil {
		return nil, err
	}
	return slices.Concat(fromEveryNode(ctx, c.p, 3*peerPatience, askPaths, pathQuery{Fresh: true, Peer: name})...), nil
}

// ClusterPeerStatuses returns peers and offers with the latest probes. It never waits for a peer.
func (c *Client) ClusterPeerStatuses(ctx context.Context) ([]model.ClusterPeerStatus, error) {
	v, err := c.View(ctx)
	if err := cmp.Or(err, c.clusterWide()); err != nil {
		return nil, err
	}
	paths := slices.Concat(fromEveryNode(ctx, c.p, nodePatience, askPaths, pathQuery{})...)
	return each(clusterPeers.Where(v.s, nil), func(peer peerRow) model.ClusterPeerStatus {
		return statusOf(peer, slices.DeleteFunc(slices.Clone(paths), func(p model.PeerPath) bool { return p.Cluster != peer.Name }), c.Now())
	}), nil
}

func statusOf(peer peerRow, paths []model.PeerPath, now time.Time) model.ClusterPeerStatus {
	s := model.ClusterPeerStatus{ClusterPeer: peer.ClusterPeer, Paths: paths, Availability: model.PeerUnavailable, Authentication: "ok"}
	reached := len(slices.DeleteFunc(slices.Clone(paths), func(p model.PeerPath) bool { return !p.Reachable }))
	switch {
	case peer.Offer != nil && peer.Offer.Expires.After(now):
		s.Availability, s.Authentication = model.PeerPending, "pending"
	case peer.Offer != nil:
		s.Authentication = "expired"
	case peer.Revoked:
		s.Authentication = "revoked"
	case len(paths) == 0 && now.Sub(peer.Peered) > 2*probeEvery:
		s.Availability = model.PeerPending // the nodes have only just started
	case reached == len(paths):
		s.Availability = model.PeerAvailable // with no probe yet, the peering itself has just shown that
	case reached > 0:
		s.Availability = model.PeerPartial
	case slices.ContainsFunc(paths, func(p model.PeerPath) bool { return p.Error.Kind == model.Forbidden }):
		s.Authentication = "absent"
	}
	return s
}
