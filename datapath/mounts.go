package datapath

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"flexsh/datapath/internal/fusefs"
	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/fusedev"
)

// enterPatience is how long a share's or a mount's directory is looked for.
const enterPatience = 10 * time.Second

// mounts is the serving of "flexsh mount".
type mounts struct {
	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// CheckDirectory reports whether a path in a Vserver leads to a directory.
func (n *Node) CheckDirectory(ctx context.Context, vserverID, path string) error {
	_, err := n.enter(ctx, vserverID, path)
	return err
}

func (n *Node) enter(ctx context.Context, vserverID, path string) (namespace.File, error) {
	ctx, cancel := context.WithTimeout(ctx, enterPatience)
	defer cancel()
	f, err := n.namespace.Enter(ctx, namespace.Caller{VserverID: vserverID, Protocol: namespace.ProtocolFUSE}, path)
	if errors.Is(err, vfs.ErrNotFound) || errors.Is(err, vfs.ErrNotDir) {
		err = fmt.Errorf(`there is no directory %q; "volume show -fields state,junction-path" shows where the volumes are`, path)
	}
	return f, err
}

// ServeMounts serves "flexsh mount" on l, in the background, until the node closes.
func (n *Node) ServeMounts(l *net.UnixListener) {
	context.AfterFunc(n.mounts.ctx, func() { l.Close() })
	n.mounts.tasks.Go(func() {
		for n.mounts.ctx.Err() == nil {
			conn, err := l.AcceptUnix()
			if err != nil {
				time.Sleep(10 * time.Millisecond) // closed, or out of descriptors
				continue
			}
			n.mounts.tasks.Go(func() { n.serveMount(conn) })
		}
	})
}

// serveMount is the node's side of the exchange that package fusedev describes.
func (n *Node) serveMount(conn *net.UnixConn) {
	ctx, hangUp := context.WithCancel(n.mounts.ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { conn.Close() })
	say := func(status fusedev.Status, err error) {
		if status.Node = n.opts.Node; err != nil {
			status.Error = err.Error()
		}
		// A process that does not listen is about to hang up, or has been stopped and must not stop its mount.
		_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
		_ = fusedev.Send(conn, status, nil)
	}
	for {
		request, device, err := fusedev.Receive[fusedev.Request](conn)
		if err != nil {
			return
		}
		if request.Version != fusedev.Version {
			device.Close()
			say(fusedev.Status{}, fmt.Errorf("this flexsh speaks mount protocol %d and the node speaks %d; mount with the node's release", request.Version, fusedev.Version))
			return
		}
		id, err := n.namespace.VserverID(ctx, request.Vserver)
		if device == nil {
			status := fusedev.Status{VserverID: id, NoVserver: id == ""}
			if id != "" {
				var dir namespace.File
				dir, err = n.enter(ctx, id, request.Path)
				status.Stores = err == nil && dir.Node() == n.opts.Node
			}
			say(status, err)
			continue
		}
		patient, cancel := context.WithTimeout(ctx, enterPatience)
		m, err := fusefs.Serve(patient, device, fusefs.Options{
			Namespace: n.namespace, VserverID: id, Path: request.Path, Log: n.opts.Log,
			Waiting: func(what string) { say(fusedev.Status{Waiting: what}, nil) },
		})
		cancel()
		device.Close()
		if say(fusedev.Status{}, err); err != nil {
			return
		}
		n.mounts.tasks.Go(func() {
			_, _ = conn.Read(make([]byte, 1)) // nothing more is sent
			hangUp()
		})
		select {
		case <-m.Unmounted():
			m.Close()
			say(fusedev.Status{Unmounted: true}, nil)
		case <-ctx.Done():
			m.Close()
		}
		return
	}
}
