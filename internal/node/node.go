// Package node assembles one node: a control plane and the data path that it drives.
package node

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"time"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/disk"
)

// Network is one node's access to the network.
type Network = controlplane.Network

// Options are what a node is made of.
type Options struct {
	Dir     string // as controlplane.Found prepared it
	Clock   *clock.Clock
	Disk    disk.Disk // nil is the host's
	Network Network
	// ListenNFS, if set, gives a data Vserver a listener on this node besides those
	// of its LIFs. The node closes the listener when it or the Vserver goes.
	ListenNFS func(v model.Vserver) (net.Listener, error)
	Trace     func(spec.Message) // may be nil
	Log       *slog.Logger       // may be nil
}

// Node is a running node.
type Node struct {
	plane *controlplane.Plane
	data  *datapath.Node
}

// Start starts a node. It does not wait for the other nodes.
func Start(o Options) (*Node, error) {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	plane, err := controlplane.Open(controlplane.Options{Dir: o.Dir, Clock: o.Clock, Network: o.Network, ListenNFS: o.ListenNFS, Log: o.Log})
	if err != nil {
		return nil, err
	}
	data, err := datapath.Open(datapath.Options{
		Node: plane.NodeName(), Dir: filepath.Join(o.Dir, "volumes"), Clock: o.Clock, Disk: o.Disk,
		Transport: plane.DataTransport(), Events: plane.Raise, Trace: o.Trace, Log: o.Log,
	})
	if err != nil {
		return nil, errors.Join(err, plane.Stop(), plane.Close())
	}
	n := &Node{plane, data}
	if err := plane.Start(data); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// WaitReady returns once the node has caught up with a majority of its cluster and serves.
func (n *Node) WaitReady(ctx context.Context) error { return n.plane.WaitReady(ctx) }

// Plane returns the node's control plane.
func (n *Node) Plane() *controlplane.Plane { return n.plane }

// Waits lists the NFS requests that are waiting.
func (n *Node) Waits() []spec.Wait { return n.data.Waits() }

// ExtendLeases precedes an advance of the clock.
func (n *Node) ExtendLeases(ctx context.Context, d time.Duration) { n.data.ExtendLeases(ctx, d) }

// RunTimers follows an advance of the clock.
func (n *Node) RunTimers(ctx context.Context) { n.data.RunTimers(ctx) }

// Close stops the node.
func (n *Node) Close() error { return errors.Join(n.plane.Stop(), n.data.Close(), n.plane.Close()) }
