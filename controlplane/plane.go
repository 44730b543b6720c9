// Package controlplane keeps a cluster's configuration and carries out changes to it.
//
// Every rule lives here, in a function on a transaction. Raft holds
// configuration and intent, never file data, and the data path never waits for it.
package controlplane

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"sync"
	"time"

	"flexsh/controlplane/internal/logbook"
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
	// ListenNFS, if set, gives a data Vserver a listener on this node besides those of its LIFs.
	ListenNFS func(model.Vserver) (net.Listener, error)
	Log       *slog.Logger
}

// Plane is one node's control plane.
type Plane struct {
	opts      Options
	identity  identity
	self      model.Node
	clusterID string
	started   time.Time
	machine   *state.Machine
	raft      *raftstore.Store
	data      DataPath
	events    *logbook.Book[model.Event]
	audit     *logbook.Book[model.AuditRecord]

	// Calls are answered from one of these, by who makes them.
	nodeCalls, peerCalls, strangerCalls rpc.Mux
	server                              *http.Server
	links                               links

	// proposing lets one of this node's updates run at a time, so that they do not undo each other's work.
	proposing chan struct{}
	told      told
	probes    probes
	progress  progressTable
	throttle  throttle
	watch     watch

	ctx        context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

// Open reads the node in a directory that Found prepared. It does nothing until Start.
func Open(o Options) (*Plane, error) {
	id, err := loadIdentity(o.Dir)
	if err != nil {
		return nil, err
	}
	p := &Plane{
		opts: o, identity: id, started: o.Clock.Now(), machine: state.NewMachine(schema), proposing: make(chan struct{}, 1),
		nodeCalls: rpc.Mux{}, peerCalls: rpc.Mux{}, strangerCalls: rpc.Mux{},
		told: newTold(), probes: newProbes(), throttle: newThrottle(),
		watch: watch{traffic: map[string]*traffic{}, peers: map[string]*hearsay{}},
	}
	if p.machine.Learn(id.Genesis); p.machine.Err() != nil {
		return nil, p.machine.Err()
	}
	p.self, _ = nodes.Get(p.now(), id.Node)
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
func (p *Plane) Start(data DataPath) error {
	p.data = data
	p.handleReplication()
	p.handleVolumeCalls()
	p.handleNodeCalls()
	p.handlePeerCalls()
	p.handleRelationshipCalls()
	p.server = &http.Server{
		Handler: http.HandlerFunc(p.serveHTTP), ReadTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 4096,
		BaseContext: func(net.Listener) context.Context { return p.ctx }, ErrorLog: slog.NewLogLogger(p.opts.Log.Handler(), slog.LevelDebug),
	}
	var founders []raftstore.Member
	for _, n := range nodes.Where(p.now(), nil) {
		founders = append(founders, raftstore.Member{ID: n.Name, Addr: hostPort(n.Addr, model.RaftPort)})
	}
	self := raftstore.Member{ID: p.self.Name, Addr: hostPort(p.self.Addr, model.RaftPort)}
	l, err := p.opts.Network.Listen(self.Addr)
	if err != nil {
		return err
	}
	p.raft, err = raftstore.Open(raftstore.Options{
		Dir: p.opts.Dir, Self: self, Founders: founders, Machine: p.machine, Log: p.opts.Log,
		Listener: tls.NewListener(l, p.trusting(p.clusterID)),
		Dial:     func(ctx context.Context, addr string) (net.Conn, error) { return p.dialTLS(ctx, p.clusterID, addr) },
	})
	if err != nil {
		return err
	}
	if _, err := p.listenToNodes(p.self.Addr); err != nil {
		return err
	}
	p.background.Go(p.reconcile)
	p.background.Go(p.lead)
	p.background.Go(p.probePeers)
	return nil
}

// WaitReady returns once the node has caught up with a majority of its cluster and serves.
func (p *Plane) WaitReady(ctx context.Context) error {
	if nodes.Where(p.now(), nil)[0].Name == p.self.Name {
		if err := p.raft.Campaign(); err != nil {
			return err
		}
	}
	if err := p.told.await(ctx, 1); err != nil {
		return errors.Join(p.machine.Err(), noMajority(), err)
	}
	return nil
}

// Stop ends the node's own work, after which its data path may be closed.
func (p *Plane) Stop() (err error) {
	p.stop()
	if p.raft != nil {
		err = errors.Join(p.server.Close(), p.raft.Close())
	}
	p.background.Wait()
	p.links.close()
	return err
}

// Close releases a stopped node's files.
func (p *Plane) Close() error { return errors.Join(p.events.Close(), p.audit.Close()) }

// NodeName returns the node's name.
func (p *Plane) NodeName() string { return p.self.Name }

// SSHHostKey returns the key that all the cluster's nodes show to SSH clients.
func (p *Plane) SSHHostKey() ed25519.PrivateKey { return p.identity.SSHHostKey }

// Raise adds an event to the node's log.
func (p *Plane) Raise(e spec.Event) {
	if err := p.events.Add(model.Event{Event: e, Time: p.opts.Clock.Now(), Node: p.self.Name}); err != nil {
		p.opts.Log.Error("cannot log an event", "event", e.Name, "text", e.Text, "error", err)
	}
}

// now returns this node's copy of the configuration, which may lag.
func (p *Plane) now() *state.State {
	s, _ := p.machine.Now()
	return s
}

func hostPort(addr netip.Addr, port uint16) string { return netip.AddrPortFrom(addr, port).String() }

// pause waits for d, and is false if ctx ended first.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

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
