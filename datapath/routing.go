package datapath

import (
	"context"
	"errors"

	"flexsh/datapath/internal/remote"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// fileSystem returns a volume for this node's clients, wherever it is stored.
func (n *Node) fileSystem(_ context.Context, v *spec.Volume) (vfs.FS, error) {
	if v.Node != n.opts.Node {
		return n.sender.FS(func(ctx context.Context, request []byte) ([]byte, error) {
			return n.neighbours.Forward(ctx, v, request)
		}), nil
	}
	return n.storedFS(v.ID)
}

func (n *Node) storedFS(volumeID string) (vfs.FS, error) {
	open, err := n.volume(volumeID)
	if err != nil {
		return nil, err
	}
	return open.fileSystem(), nil
}

// peerHandler takes other nodes' requests to the volumes they are for.
type peerHandler struct{ n *Node }

func (p peerHandler) Call(ctx context.Context, clusterID string, req *wire.Request) *wire.Reply {
	switch v, err := p.n.volume(req.Origin); {
	case errors.Is(err, errStarting):
		return &wire.Reply{Status: wire.NotHere, Reason: "the origin's node is starting or stopping"}
	case errors.Is(err, errNotStored), err == nil && v.origin == nil:
		return &wire.Reply{Status: wire.NotHere, Reason: "no node that answers stores the origin volume"}
	case err != nil:
		// The caller has not been checked against the volume's caches, so it learns no more.
		return &wire.Reply{Status: wire.Refused, Reason: "the origin volume cannot be opened; see its cluster's event log"}
	default:
		return v.origin.Handle(ctx, clusterID, req)
	}
}

func (p peerHandler) Listen(ctx context.Context, clusterID string, req *wire.Request, send func(wire.Callback) error) error {
	o, err := p.n.origin(req.Origin)
	if err != nil {
		return errors.New("the origin volume is not available")
	}
	return o.Listen(ctx, clusterID, req, send)
}

func (p peerHandler) Forward(ctx context.Context, clusterID, volumeID string, request []byte) []byte {
	if clusterID != p.n.opts.Transport.ClusterID() {
		return remote.Fail(errors.New("only the cluster's own nodes may forward clients' requests"))
	}
	return p.n.forwarded.Serve(ctx, func() (vfs.FS, error) { return p.n.storedFS(volumeID) }, request)
}
