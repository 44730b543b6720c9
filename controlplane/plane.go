// Package controlplane keeps a cluster's configuration and carries out changes to it.
//
// Every rule lives here, in a function on a transaction. Raft holds
// configuration and intent, never file data, and the data path never waits for it.
package controlplane

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/controlplane/internal/logbook"
	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/raftstore"
)

// Network is one node's access to the network. Addresses are "ip:port".
type Network interface {
	Listen(addr string) (net.Listener, error)
	Dial(ctx context.Context, addr string) (net.Conn, error)
}

// Options are a node's surroundings.
type Options struct {
	Dir     string
	Clock   *clock.Clock
	Network Network
	// Endpoint, if set, gives a Vserver a listener for a service besides those of
	// its LIFs. The cluster's own Vserver has the management services.
	Endpoint func(vserver, protocol string) (net.Listener, error)
	// Step, if set, is told before and after each thing that an operation does
	// outside its own node's memory, so that a test can halt the node there.
	Step func(ctx context.Context, label string)
	Log  *slog.Logger
}

// Plane is one node's control plane.
type Plane struct {
	opts      Options
	identity  identity
	issuer    *pki.Issuer
	services  []Service
	self      model.Node
	clusterID string
	started   time.Time
	machine   *state.Machine
	raft      *raftstore.Store
	data      dataPath
	events    *logbook.Book[model.Event]
	audit     *logbook.Book[model.AuditRecord]

	// Calls are answered from one of these, by who makes them.
	nodeCalls, peerCalls, strangerCalls rpc.Mux
	server                              *http.Server
	links                               links

	// proposing lets one of this node's updates run at a time, so that they do not undo each other's work.
	proposing chan struct{}
	told      told
	// lostMajority is when this node last found too few voters, or nil if it has found a leader since.
	lostMajority atomic.Pointer[time.Time]
	presence     presence
	probes       probes
	progress     progressTable
	throttle     throttle
	watch        watch

	ctx        context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	// answering is held for reading by each call from another node.
	answering sync.RWMutex
	// outdated is closed, through end, once the node's directory holds another identity or none.
	outdated chan struct{}
	ending   sync.Mutex
}

// Open reads the member in a directory, or returns ErrNoCluster. It does nothing until Start.
func Open(o Options) (*Plane, error) {
	id, err := loadIdentity(o.Dir)
	if err != nil {
		return nil, err
	}
	p := &Plane{
		opts: o, identity: id, started: o.Clock.Now(), machine: state.NewMachine(schema), proposing: make(chan struct{}, 1),
		nodeCalls: rpc.Mux{}, peerCalls: rpc.Mux{}, strangerCalls: rpc.Mux{},
		outdated: make(chan struct{}), told: newTold(), probes: newProbes(), throttle: newThrottle(),
		watch: watch{traffic: map[string]*traffic{}, peers: map[string]*hearsay{}},
	}
	if err := p.machine.Load(id.Genesis); err != nil {
		return nil, err
	}
	p.self, _ = nodes.Get(p.now(), id.Node)
	p.issuer = &pki.Issuer{Authority: id.Authority, NodeID: p.self.ID, Epoch: id.Epoch, Now: o.Clock.Now}
	p.clusterID = settingsOf(p.now()).Cluster.ID
	if p.events, err = logbook.Open[model.Event](filepath.Join(o.Dir, "events.jsonl")); err != nil {
		return nil, err
	}
	if p.audit, err = logbook.Open[model.AuditRecord](filepath.Join(o.Dir, "audit.jsonl")); err != nil {
		return nil, errors.Join(err, p.events.Close())
	}
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p, nil
}

// Start joins the cluster and drives a data path. It does not wait for the other nodes.
func (p *Plane) Start(data dataPath, services []Service) error {
	p.data, p.services = data, services
	p.handleMembership()
	p.handleBackups()
	p.handleReplication()
	p.handleVolumeCalls()
	p.handleCIFSCalls()
	p.handleNodeCalls()
	p.handlePeerCalls()
	p.handleRelationshipCalls()
	p.server = newServer(p.ctx, p.serveHTTP, p.opts.Log)
	self := member(p.self)
	l, err := p.opts.Network.Listen(self.Addr)
	if err != nil {
		return err
	}
	p.raft, err = raftstore.Open(raftstore.Options{
		Dir: filepath.Join(p.opts.Dir, p.identity.RaftDir), Self: self, Machine: p.machine, Log: p.opts.Log,
		Listener: raftListener{guard(l), p.issuer.Config(p.mustShareRaft)},
		Dial: func(ctx context.Context, addr string) (net.Conn, error) {
			return p.dialWith(ctx, p.issuer.Config(p.mustShareRaft), addr)
		},
	})
	if err != nil {
		return fmt.Errorf(`%w. If it is lost or damaged, delete %s, start the node and add it to its cluster again, or recreate the cluster from a backup`, err, filepath.Join(p.opts.Dir, identityFile))
	}
	if _, err := p.listenToNodes(p.self.Addr); err != nil {
		return err
	}
	p.background.Go(p.reconcile)
	p.background.Go(p.lead)
	p.background.Go(p.probePeers)
	p.background.Go(p.watchNodes)
	p.background.Go(p.campaign)
	return p.identity.dropOldLogs(p.opts.Dir)
}

// campaign has one voter call an election as soon as it could win, rather than each after a timeout.
func (p *Plane) campaign() {
	if voters := p.raft.Members(); len(voters) > 0 && voters[0].ID == p.self.ID && awaitMajority(p.ctx, func(ctx context.Context) error { return p.checkMajority(ctx, "") }) {
		_ = p.raft.Campaign() // failing that, the timeout brings the election
	}
}

// HasMajority reports whether most of the voters answer.
func (p *Plane) HasMajority(ctx context.Context) bool { return p.checkMajority(ctx, "") == nil }

// WaitReady returns once the node has caught up with a majority of its cluster and serves.
func (p *Plane) WaitReady(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.ctx, cancel)()
	if err := p.told.await(ctx, 1); err != nil {
		return errors.Join(p.machine.Err(), noMajority(), err)
	}
	return nil
}

// Outdated is closed once the node has been removed from its cluster or has a
// new place in it. The plane should then be closed, and the directory opened again.
func (p *Plane) Outdated() <-chan struct{} { return p.outdated }

// Stop ends the node's own work and its connections with other nodes, after which its data path may be closed.
func (p *Plane) Stop() (err error) {
	p.stop()
	if p.raft != nil {
		_ = p.server.Close() // it fails only for a LIF's listener that has just been closed
		err = p.raft.Close()
	}
	p.links.close()
	p.background.Wait()
	p.answering.Lock()
	defer p.answering.Unlock()
	p.ending.Lock()
	defer p.ending.Unlock()
	return err
}

// Close releases a stopped node's files.
func (p *Plane) Close() error { return errors.Join(p.events.Close(), p.audit.Close()) }

// Node returns the node's name and address.
func (p *Plane) Node() model.Node { return p.self }

// SSHHostKey returns the key that all the cluster's nodes show to SSH clients.
func (p *Plane) SSHHostKey() ed25519.PrivateKey { return p.identity.SSHHostKey }

// Raise adds an event to the node's log, unless the node is stopping.
func (p *Plane) Raise(e spec.Event) {
	if p.ctx.Err() != nil {
		return
	}
	level := slog.LevelError
	if e.Severity == spec.Notice || e.Severity == spec.Informational {
		level = slog.LevelInfo
	}
	p.opts.Log.Log(p.ctx, level, e.Text, "event", e.Name, "severity", e.Severity)
	if err := p.events.Add(model.Event{Event: e, Time: p.opts.Clock.Now(), Node: p.self.Name}); err != nil {
		p.opts.Log.Error("cannot log an event", "event", e.Name, "text", e.Text, "error", err)
	}
}

// now returns this node's copy of the configuration, which may lag.
func (p *Plane) now() *state.State {
	s, _ := p.machine.Now()
	return s
}

// step marks a point at which a test may halt the node. The result marks the matching point afterwards.
func (p *Plane) step(label string) (after func()) {
	if p.opts.Step == nil {
		return func() {}
	}
	p.opts.Step(p.ctx, "before "+label)
	return func() { p.opts.Step(p.ctx, "after "+label) }
}

func hostPort(addr netip.Addr, port uint16) string { return netip.AddrPortFrom(addr, port).String() }

// inParallel returns the result of work on each item, in order.
func inParallel[T, R any](items []T, work func(T) R) []R {
	results := make([]R, len(items))
	var running sync.WaitGroup
	for i, item := range items {
		running.Go(func() { results[i] = work(item) })
	}
	running.Wait()
	return results
}
