package peer

import (
	"context"
	"fmt"
	"sync"

	"google.golang.org/grpc/connectivity"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// Neighbours reaches volumes on the other nodes of a cluster.
type Neighbours struct {
	transport Transport
	clusterID func() string

	mu       sync.Mutex
	channels map[string]*channel // by address; nil once closed
}

// NewNeighbours returns a set with no connection yet.
func NewNeighbours(transport Transport, clusterID func() string) *Neighbours {
	return &Neighbours{transport: transport, clusterID: clusterID, channels: map[string]*channel{}}
}

// Close drops the connections, which ends the calls under way.
func (n *Neighbours) Close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, ch := range n.channels {
		ch.close()
	}
	n.channels = nil
}

// ready returns a working connection to an address, or nil if ctx ends first.
func (n *Neighbours) ready(ctx context.Context, addr string, waiting func()) *channel {
	n.mu.Lock()
	ch := n.channels[addr]
	if ch == nil && n.channels != nil {
		if made, err := newChannel(n.transport, n.clusterID(), addr); err == nil {
			ch, n.channels[addr] = made, made
		}
	}
	n.mu.Unlock()
	for ch != nil {
		state := ch.GetState()
		if state == connectivity.Ready {
			return ch
		}
		waiting()
		if ch.Connect(); state == connectivity.Shutdown || !ch.WaitForStateChange(ctx, state) {
			break
		}
	}
	return nil
}

// Forward sends a client's request to the node that stores a volume. A
// *vfs.WaitError means that nothing was done. Once the request is sent, it
// waits for the answer or for the connection to fail, whatever becomes of ctx.
func (n *Neighbours) Forward(ctx context.Context, v *spec.Volume, request []byte) ([]byte, error) {
	what := func() string { return fmt.Sprintf("node %q, which stores volume %q", v.Node, v.Name) }
	ch := n.ready(ctx, v.NodeAddr, func() { vfs.NoteWait(ctx, what()) })
	if ch == nil {
		return nil, &vfs.WaitError{For: what()}
	}
	var out frame
	if err := ch.Invoke(context.WithoutCancel(ctx), fullMethod(methodForward), &frame{header: []byte(v.ID), data: request}, &out); err != nil {
		return nil, ch.plain(err)
	}
	return out.data, nil
}
