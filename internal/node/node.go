// Package node assembles one node: a control plane, a data path and their listeners.
package node

import (
	"context"
	"log/slog"
	"net"
	"time"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/disk"
)

// Network is one node's access to the network. Addresses are "ip:port".
type Network interface {
	Listen(addr string) (net.Listener, error)
	Dial(ctx context.Context, addr string) (net.Conn, error)
}

// Options are what a node is made of.
type Options struct {
	Dir     string
	Clock   *clock.Clock
	Disk    disk.Disk // nil is the host's
	Network Network
	// ListenNFS, if set, gives a data Vserver a listener on this node besides
	// those of its LIFs, or nil for none. It must be quick and must not call
	// the node. The node closes the listener when it or the Vserver goes.
	ListenNFS func(v model.Vserver) (net.Listener, error)
	Trace     func(spec.Message) // may be nil
	Log       *slog.Logger       // may be nil
}

// Node is a running node.
type Node struct{ plane *controlplane.Plane }

var errPending = model.Errorf(model.Unsupported, "The node is not assembled.")

// Found prepares the directories of a new cluster's nodes, one for each of f.Nodes.
func Found(f model.Founding, dirs []string) error { return errPending }

// Start starts the node in a directory that Found prepared. It does not wait for the other nodes.
func Start(o Options) (*Node, error) { return nil, errPending }

// WaitReady returns once the node has caught up with a majority of its cluster and serves.
func (n *Node) WaitReady(ctx context.Context) error { return errPending }

// Plane returns the node's control plane.
func (n *Node) Plane() *controlplane.Plane { return n.plane }

// Waits lists the NFS requests that are waiting.
func (n *Node) Waits() []spec.Wait { return nil }

// ExtendLeases precedes an advance of the clock.
func (n *Node) ExtendLeases(ctx context.Context, d time.Duration) {}

// RunTimers follows an advance of the clock.
func (n *Node) RunTimers(ctx context.Context) {}

// Close stops the node.
func (n *Node) Close() error { return nil }
