// Package node assembles one node: a control plane, the data path that it
// drives and the services that they offer. Labs and the daemon run the same one.
package node

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath"
	"flexsh/datapath/spec"
	"flexsh/internal/disk"
)

// Options are what a node is made of.
type Options struct {
	controlplane.Options
	// Addr is where other nodes reach this one.
	Addr  netip.Addr
	Ports Ports
	// ListenUDP opens a LIF's UDP port. It is nil in a lab, whose LIFs are no addresses of the host.
	ListenUDP func(netip.AddrPort) (*net.UDPConn, error)
	Disk      disk.Disk          // nil is the host's
	Trace     func(spec.Message) // may be nil
}

// Node is stopped, an applicant or a cluster's member, and passes from one to
// another as its directory changes. It implements hosting.Host.
type Node struct {
	opts Options
	// changing is held while a life begins or ends.
	changing sync.Mutex
	life     atomic.Pointer[life] // nil while stopped
	// latest is the present member's plane, or else the last one's.
	latest atomic.Pointer[controlplane.Plane]
	failed chan error
}

// New returns a stopped node.
func New(o Options) *Node {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	return &Node{opts: o, failed: make(chan error, 1)}
}

// Start starts a stopped node. It does not wait for the other nodes.
func (n *Node) Start() error {
	n.changing.Lock()
	defer n.changing.Unlock()
	if n.Running() {
		return nil
	}
	return n.begin()
}

func (n *Node) begin() error {
	l, err := beginLife(n.opts)
	if err != nil {
		return err
	}
	if n.life.Store(l); l.plane != nil {
		n.latest.Store(l.plane)
	}
	go func() {
		select {
		case <-l.outdated:
			n.settled()
		case <-l.ctx.Done():
		}
	}()
	return nil
}

// restart changes the directory between one life and the next, unless the first has ended already.
func (n *Node) restart(l *life, change func() error) error {
	n.changing.Lock()
	defer n.changing.Unlock()
	if l == nil || !n.life.CompareAndSwap(l, nil) {
		return model.Errorf(model.Unavailable, "The node has just stopped or restarted. Try again.")
	}
	err := l.end(nil)
	if err == nil {
		err = change()
	}
	beginErr := n.begin()
	if beginErr != nil {
		n.opts.Log.Error("the node has stopped", "error", beginErr)
		select {
		case n.failed <- beginErr:
		default:
		}
	}
	return errors.Join(err, beginErr)
}

// Failed reports that the node has stopped by itself.
func (n *Node) Failed() <-chan error { return n.failed }

// Close stops the node.
func (n *Node) Close() error { return n.Halt(nil) }

// Halt stops the node. If losePower is set, it is called once the node is cut off and before its volumes are closed.
func (n *Node) Halt(losePower func() error) error {
	n.changing.Lock()
	defer n.changing.Unlock()
	if l := n.life.Swap(nil); l != nil {
		return l.end(losePower)
	}
	return nil
}

// Running is false for a stopped node.
func (n *Node) Running() bool { return n.life.Load() != nil }

// settled returns the present life, once a change that is under way has ended. It is empty for a stopped node.
func (n *Node) settled() *life {
	if l := n.life.Load(); l != nil && l.isOutdated() {
		_ = n.restart(l, func() error { return nil }) // a failure goes to Failed
	}
	n.changing.Lock()
	defer n.changing.Unlock()
	return cmp.Or(n.life.Load(), new(life))
}

// Plane returns the control plane, or nil unless the node runs as a member.
func (n *Node) Plane() *controlplane.Plane { return n.settled().plane }

// LatestPlane is like Plane, but falls back on one that has stopped, whose local view can still be read.
func (n *Node) LatestPlane() *controlplane.Plane { return n.latest.Load() }

// Data returns the data path, or nil unless the node runs as a member.
func (n *Node) Data() *datapath.Node { return n.settled().data }

// HasMajority is false for a member that too few of its cluster's voters answer.
func (n *Node) HasMajority(ctx context.Context) bool {
	for plane := n.Plane(); plane != nil; plane = n.Plane() {
		if has := plane.HasMajority(ctx); n.Plane() == plane {
			return has
		}
	}
	return true
}

// WaitReady returns once the node serves, if it is a member.
func (n *Node) WaitReady(ctx context.Context) error {
	for plane := n.Plane(); plane != nil; plane = n.Plane() {
		if err := plane.WaitReady(ctx); err == nil || n.Plane() == plane {
			return err
		}
	}
	return nil
}

// Console implements hosting.Host.
func (n *Node) Console() *controlplane.Client {
	if plane := n.Plane(); plane != nil {
		return plane.Console()
	}
	return nil
}

// Applicant implements hosting.Host.
func (n *Node) Applicant() (model.Applicant, bool) {
	if a := n.settled().applicant; a != nil {
		return a.Applicant, true
	}
	return model.Applicant{}, false
}

// CreateCluster implements hosting.Host.
func (n *Node) CreateCluster(ctx context.Context, name string) error {
	l := n.settled()
	if l.applicant == nil {
		return model.Errorf(model.WrongState, `This node belongs to a cluster already. To grow that, use "cluster add-node".`)
	}
	return n.rebuild(ctx, l, func() error {
		return controlplane.Found(model.Founding{Name: name, Nodes: []model.FoundingNode{{Name: model.NodeName(name, 1), Addr: n.opts.Addr}}}, []string{n.opts.Dir})
	})
}

// RecreateCluster implements hosting.Host.
func (n *Node) RecreateCluster(ctx context.Context, r model.Recreate) error {
	l := n.settled()
	if err := controlplane.CheckRecreate(n.opts.Dir, n.opts.Addr, r); err != nil {
		return err
	}
	if l.plane != nil && r.Backup == "" && l.plane.HasMajority(ctx) {
		return model.Errorf(model.WrongState, `The cluster has a majority, so it need not be recreated. Use "cluster remove-node" for a node that is lost.`)
	}
	return n.rebuild(ctx, l, func() error { return controlplane.Recreate(n.opts.Dir, l.addr, r) })
}

func (n *Node) rebuild(ctx context.Context, l *life, change func() error) error {
	if err := n.restart(l, func() error {
		if l.isOutdated() {
			return model.Errorf(model.Busy, `The node's membership has just changed. Check "cluster show".`)
		}
		return change()
	}); err != nil {
		return err
	}
	return n.WaitReady(ctx)
}
