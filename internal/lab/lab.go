// Package lab runs several clusters in one process, on a network of its own.
// Only the endpoints for its clients are real sockets, and they are on 127.0.0.1.
package lab

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/commands"
	"flexsh/datapath"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/console"
	"flexsh/internal/disk"
	"flexsh/internal/hosting"
	"flexsh/internal/labnet"
	"flexsh/internal/node"
)

const (
	maxTrace   = 10000
	maxAdvance = 10 * 365 * 24 * time.Hour
)

// MaxRTT is the longest round trip that a link can have.
const MaxRTT = 2 * time.Second

// Options say which lab to open.
type Options struct {
	Dir string
	// Definition builds the lab if Dir holds none, or if Reset is set.
	Definition Definition
	Reset      bool
	// Password is that of "admin" on new clusters. If empty, one is generated.
	Password string
	// Step is controlplane.Options.Step, with the name of the node.
	Step func(ctx context.Context, node, label string)
}

// Lab is a running lab. It implements hosting.Lab.
type Lab struct {
	dir   string
	lock  *os.File
	log   *os.File
	clock clock.Clock
	net   *labnet.Net
	step  func(ctx context.Context, node, label string)
	// ctx ends when the lab closes, and background is what must then be waited for.
	ctx        context.Context
	stop       context.CancelFunc
	background sync.WaitGroup

	// changing is held while a cluster is added or the clock moves.
	changing  sync.Mutex
	password  string
	generated bool

	mu       sync.Mutex
	state    state
	clusters []*cluster

	socketsMu sync.Mutex
	sockets   map[string]*socket // by endpointKey

	traceMu sync.Mutex
	trace   []spec.Message
}

// Open starts the lab in a directory, building it first if need be. It returns
// ErrRunning if another process has it.
func Open(ctx context.Context, o Options) (*Lab, error) {
	if node.IsDaemonDir(o.Dir) {
		return nil, fmt.Errorf("%s belongs to a node, not to a lab; choose another directory with --dir", o.Dir)
	}
	if _, err := os.Stat(filepath.Join(o.Dir, lockFile)); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("you may not enter %s; run this as its owner or as root, or choose another directory with --dir", o.Dir)
	}
	held, err := disk.Lock(o.Dir, lockFile)
	if err != nil {
		return nil, err
	}
	l := &Lab{dir: o.Dir, lock: held, net: labnet.New(), password: o.Password, step: o.Step, sockets: map[string]*socket{}}
	l.ctx, l.stop = context.WithCancel(context.Background())
	if err := l.start(ctx, o); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Lab) start(ctx context.Context, o Options) (err error) {
	if l.state, err = loadState(l.dir); err != nil {
		return err
	}
	if l.log, err = os.OpenFile(filepath.Join(l.dir, logFile), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return err
	}
	if o.Reset || !l.state.Built {
		// The ports stay, so that mounts and notes that name them still work.
		l.state = state{Version: stateVersion, Definition: o.Definition.Name, Digest: o.Definition.digest, Ports: l.state.Ports}
		if err := l.state.save(l.dir); err != nil {
			return err
		}
		if err := os.RemoveAll(filepath.Join(l.dir, clustersDir)); err != nil {
			return err
		}
		return l.build(ctx, o.Definition)
	}
	l.clock.Advance(l.state.ClockOffset)
	for _, link := range l.state.Links {
		l.shape(link)
	}
	started := make([]*cluster, len(l.state.Clusters))
	var group errgroup.Group
	for i, c := range l.state.Clusters {
		group.Go(func() (err error) {
			started[i], err = l.startCluster(ctx, c, i)
			return err
		})
	}
	err = group.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clusters = slices.DeleteFunc(started, func(c *cluster) bool { return c == nil })
	return err
}

// Close stops every node. Dirty data stays on disk.
func (l *Lab) Close() error {
	l.stop()
	var closing errgroup.Group
	for _, m := range l.machines() {
		closing.Go(m.Close)
	}
	err := closing.Wait()
	l.background.Wait()
	if l.net.Close(); l.log != nil {
		l.log.Close()
	}
	return errors.Join(err, l.lock.Close())
}

// Name returns the name of the definition that built the lab.
func (l *Lab) Name() string { return l.snapshot().Definition }

// GeneratedPassword returns the admin password if this process made one up.
func (l *Lab) GeneratedPassword() string {
	l.changing.Lock()
	defer l.changing.Unlock()
	if l.generated {
		return l.password
	}
	return ""
}

// Session returns a session at the lab's console, on its first cluster.
func (l *Lab) Session(asJSON bool) commands.Session {
	at := hosting.Console{Lab: l}
	if all := l.running(); len(all) > 0 {
		at.Cluster = all[0].name
	}
	return commands.NewConsole(at, asJSON)
}

// ServeConsoles lets the owner's other processes attach, until the lab closes.
func (l *Lab) ServeConsoles() (*console.Consoles, error) {
	c, err := console.Serve(l.ctx, l.dir, l.Session)
	if err == nil {
		l.background.Go(func() {
			<-l.ctx.Done()
			c.Finish(context.Background())
		})
	}
	return c, err
}

func (l *Lab) logger(name string) *slog.Logger {
	return slog.New(slog.NewTextHandler(l.log, nil)).With("node", name)
}

func (l *Lab) snapshot() state {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

func (l *Lab) running() []*cluster {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.clusters
}

// change alters a copy of the state, which takes effect once it is on disk.
func (l *Lab) change(alter func(*state)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	next := l.state
	next.Clusters, next.Links, next.Ports = slices.Clone(next.Clusters), slices.Clone(next.Links), map[string]uint16{}
	maps.Copy(next.Ports, l.state.Ports)
	alter(&next)
	if err := next.save(l.dir); err != nil {
		return fmt.Errorf("cannot save the lab's state: %w", err)
	}
	l.state = next
	return nil
}

// dataPaths returns those of the nodes that are running.
func (l *Lab) dataPaths() (all []*datapath.Node) {
	for _, m := range l.machines() {
		if data := m.Data(); data != nil {
			all = append(all, data)
		}
	}
	return all
}

func (l *Lab) eachDataPath(do func(*datapath.Node)) {
	var running sync.WaitGroup
	for _, data := range l.dataPaths() {
		running.Go(func() { do(data) })
	}
	running.Wait()
}

// Links implements hosting.Lab.
func (l *Lab) Links() (links []hosting.Link) {
	for _, link := range l.snapshot().Links {
		links = append(links, link.link())
	}
	return links
}

// SetLink implements hosting.Lab.
func (l *Lab) SetLink(link hosting.Link) error {
	if link.RTT > MaxRTT {
		return fmt.Errorf("the longest round trip is %v; use -state down for a link that carries nothing", MaxRTT)
	}
	err := l.change(func(s *state) {
		for i, old := range s.Links {
			if old.Cluster == link.Cluster && old.Peer == link.Peer {
				s.Links[i] = linkState(link)
			}
		}
	})
	if err == nil {
		l.shape(linkState(link))
	}
	return err
}

func (l *Lab) shape(link linkState) {
	l.net.SetLink(link.Cluster, link.Peer, labnet.Link{RTT: link.RTT, BitsPerSecond: link.BitsPerSecond, Down: link.Down})
}

// Now implements hosting.Lab.
func (l *Lab) Now() time.Time { return l.clock.Now() }

// Advance implements hosting.Lab.
func (l *Lab) Advance(ctx context.Context, d time.Duration) error {
	l.changing.Lock()
	defer l.changing.Unlock()
	if d > maxAdvance-l.clock.Offset() {
		return errors.New("the clock can run at most ten years ahead of the host's")
	}
	if err := l.change(func(s *state) { s.ClockOffset += d }); err != nil {
		return err
	}
	// Once leases are being extended the clock must move, or they would outlast their time.
	l.eachDataPath(func(n *datapath.Node) { n.ExtendLeases(context.WithoutCancel(ctx), d) })
	l.clock.Advance(d)
	l.eachDataPath(func(n *datapath.Node) { n.RunTimers(ctx) })
	return nil
}

// Waits implements hosting.Lab.
func (l *Lab) Waits() (waits []spec.Wait) {
	for _, data := range l.dataPaths() {
		waits = append(waits, data.Waits()...)
	}
	return waits
}

func (l *Lab) record(m spec.Message) {
	l.traceMu.Lock()
	defer l.traceMu.Unlock()
	if l.trace = append(l.trace, m); len(l.trace) > maxTrace {
		l.trace = l.trace[1:]
	}
}

// Trace implements hosting.Lab.
func (l *Lab) Trace() []spec.Message {
	l.traceMu.Lock()
	defer l.traceMu.Unlock()
	return slices.Clone(l.trace)
}

// ClearTrace implements hosting.Lab.
func (l *Lab) ClearTrace() {
	l.traceMu.Lock()
	defer l.traceMu.Unlock()
	l.trace = nil
}
