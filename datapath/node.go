// Package datapath stores a node's volumes, serves them over NFS, SMB and FUSE, and
// keeps caches coherent with their origins. The control plane tells it the
// desired state; established I/O never waits for the control plane.
package datapath

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"sync"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/nfs"
	"flexsh/datapath/internal/nfsv4"
	"flexsh/datapath/internal/nlm"
	"flexsh/datapath/internal/peer"
	"flexsh/datapath/internal/remote"
	"flexsh/datapath/internal/samba"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/disk"
)

// Transport gives authenticated connections between data paths. A cluster ID
// may be the node's own cluster's.
type Transport interface {
	ClusterID() string
	Dial(ctx context.Context, clusterID, addr string) (net.Conn, error)
	Accept(ctx context.Context, raw net.Conn) (conn net.Conn, clusterID string, err error)
}

// Options are a node's surroundings.
type Options struct {
	Node      string // the node's name
	Dir       string // its volumes live under this
	Clock     *clock.Clock
	Disk      disk.Disk // nil means the host's
	Transport Transport
	// Events and Trace may be nil. They must be quick, and must not call the node.
	Events func(spec.Event)
	Trace  func(spec.Message)
	Log    *slog.Logger
}

// Node is one node's data path. Its Set and Remove methods never wait, and must
// be called from one goroutine, in order; the rest are safe for concurrent use.
type Node struct {
	opts       Options
	namespace  *namespace.Namespace
	nfs        *nfs.Server
	smb        *samba.Service
	mounts     mounts
	nfsv4      *nfsv4.Server
	nlm        *nlm.Server
	peers      *peer.Server
	neighbours *peer.Neighbours
	// sender forwards clients' requests to other nodes, and forwarded serves theirs.
	sender    *remote.Sender
	forwarded remote.Server

	mu         sync.RWMutex
	volumes    map[string]*hosted // those stored here, by ID
	thresholds spec.Thresholds
	ready      bool
	closed     bool
	closing    chan struct{} // closed when that is set
	background sync.WaitGroup
}

// Open returns a node that serves nothing until it is told what to, and is Ready.
func Open(opts Options) (*Node, error) {
	if opts.Clock == nil {
		opts.Clock = new(clock.Clock)
	}
	if opts.Disk == nil {
		opts.Disk = disk.Host{}
	}
	if opts.Events == nil {
		opts.Events = func(spec.Event) {}
	}
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	if err := disk.MkdirAll(opts.Dir); err != nil {
		return nil, err
	}
	n := &Node{opts: opts, volumes: map[string]*hosted{}, closing: make(chan struct{}), thresholds: spec.DefaultThresholds()}
	n.namespace = namespace.New(n.fileSystem)
	if err := n.namespace.ServeLocks(opts.Node, filepath.Join(opts.Dir, "lock-ledger")); err != nil {
		return nil, err
	}
	n.nfs = nfs.NewServer(n.namespace, opts.Log)
	n.smb = samba.NewService(samba.Env{Namespace: n.namespace, Events: opts.Events, Log: opts.Log})
	n.mounts.ctx, n.mounts.stop = context.WithCancel(context.Background())
	n.nfsv4, n.nlm = nfsv4.NewServer(n.namespace, n.nfs, opts.Node, opts.Log), nlm.NewServer(n.namespace, n.nfs)
	n.nfs.Offer(n.nfsv4.Program, n.nlm.LockProgram, n.nlm.StatusProgram)
	n.peers = peer.NewServer(opts.Transport, peerHandler{n})
	n.neighbours, n.sender = peer.NewNeighbours(opts.Transport, opts.Transport.ClusterID), remote.NewSender()
	return n, nil
}

// Close stops serving, closes the node's listeners and checkpoints its volumes.
func (n *Node) Close() error {
	n.mu.Lock()
	if n.closed {
		n.mu.Unlock()
		return nil
	}
	n.closed = true
	close(n.closing)
	n.mu.Unlock()
	// The servers wait for their requests, some of which end only when their volume closes.
	var servers sync.WaitGroup
	servers.Go(func() { n.nfs.Close() })
	n.mounts.stop()
	servers.Go(n.smb.Close)
	servers.Go(n.mounts.tasks.Wait)
	servers.Go(n.nfsv4.Close)
	servers.Go(n.peers.Close)
	servers.Go(n.namespace.Close)
	n.neighbours.Close()
	var (
		mu  sync.Mutex
		err error
	)
	n.eachHosted(func(h *hosted) {
		closeErr := n.closeVolume(h)
		mu.Lock()
		defer mu.Unlock()
		err = errors.Join(err, closeErr)
	})
	servers.Wait()
	n.background.Wait()
	return err
}

// ServePeers answers caches and the cluster's other nodes on l, in the background.
func (n *Node) ServePeers(l net.Listener) { n.peers.Serve(l) }

// ServeNFS serves a Vserver's NFS and MOUNT on l, in the background.
func (n *Node) ServeNFS(l net.Listener, vserverID string) { n.nfs.Serve(l, vserverID) }

// ServePortmap tells clients on l that ServeNFS is at an address, in the background.
func (n *Node) ServePortmap(l net.Listener, vserverID string, at netip.AddrPort) {
	n.nfs.ServePortmap(l, vserverID, at)
}

// ServeRestarts hears on a portmapper's UDP port from NFSv3 clients that have
// restarted, and releases their locks. It runs in the background.
func (n *Node) ServeRestarts(socket *net.UDPConn, vserverID string) {
	n.nfs.ServeDatagrams(socket, n.nlm.StatusProgram(vserverID))
}

// ServeSMB serves a Vserver's shares on l, in the background.
func (n *Node) ServeSMB(l net.Listener, vserverID string) { n.smb.Serve(l, vserverID) }

// CheckSMB reports whether this node can serve SMB, and if not what to install.
func (n *Node) CheckSMB(ctx context.Context) error { return n.smb.Check(ctx) }

// PlaceJunction checks that a volume could be mounted at a path, and returns that place.
func (n *Node) PlaceJunction(ctx context.Context, vserverID, path string) (spec.Junction, error) {
	return n.namespace.PlaceJunction(ctx, vserverID, path)
}

// IOCounters reports what this node's clients have asked of a volume.
func (n *Node) IOCounters(volumeID string) spec.IOCounters { return n.namespace.IOCounters(volumeID) }

// Waits lists this node's clients that are waiting, and what for.
func (n *Node) Waits() []spec.Wait { return n.nfs.Waits() }
