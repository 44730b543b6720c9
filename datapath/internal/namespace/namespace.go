// Package namespace joins a Vserver's volumes into the one tree that its
// clients see, and applies what stands between a client and a volume: file
// handles, export policies, QoS and counters. It knows no wire protocol.
package namespace

import (
	"context"
	"path"
	"sync"
	"sync/atomic"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// Namespace holds the Vservers and volumes of one cluster, as one node knows them.
type Namespace struct {
	open      func(context.Context, *spec.Volume) (vfs.FS, error)
	ready     chan struct{}
	readyOnce sync.Once
	clients   clients

	mu       sync.RWMutex
	vservers map[string]*vserver
	volumes  map[volumeKey]*volume
	roots    map[string]*volume // by Vserver ID
	// junctions finds a mounted volume by its parent, directory and name.
	junctions map[volumeKey]map[vfs.Inode]map[string]*volume
	groups    map[string]*limiter // each group's shared allowance
}

// vserver and volume never change: a new state replaces them.
type vserver struct {
	spec.Vserver
	signer *signer
}

type volume struct {
	spec.Volume
	key, parent volumeKey
	*activity
}

// activity is what a volume keeps from one state to the next.
type activity struct {
	readOps, writeOps, otherOps, readBytes, writeBytes atomic.Uint64
	// own is its allowance in a QoS group that is not shared.
	own atomic.Pointer[limiter]
}

func (v *volume) served() bool { return v.Online && v.Junction.Path != "" }

// New returns an empty namespace. open finds a volume's file system for each
// request, and must be quick.
func New(open func(ctx context.Context, v *spec.Volume) (vfs.FS, error)) *Namespace {
	return &Namespace{
		open:      open,
		ready:     make(chan struct{}),
		vservers:  map[string]*vserver{},
		volumes:   map[volumeKey]*volume{},
		roots:     map[string]*volume{},
		junctions: map[volumeKey]map[vfs.Inode]map[string]*volume{},
		groups:    map[string]*limiter{},
	}
}

// Ready says that the state told so far is complete. Until then requests wait,
// so that none is told that something does not exist.
func (n *Namespace) Ready() {
	n.readyOnce.Do(func() {
		n.sweep()
		close(n.ready)
	})
}

func (n *Namespace) awaitReady(ctx context.Context) error {
	select {
	case <-n.ready:
		return nil
	default:
		return vfs.Await(ctx, n.ready, "the node to learn its cluster's configuration")
	}
}

// SetVserver adds or replaces a Vserver.
func (n *Namespace) SetVserver(s spec.Vserver) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.vservers[s.ID] = &vserver{Vserver: s, signer: newSigner(s.HandleKey)}
}

// RemoveVserver forgets a Vserver.
func (n *Namespace) RemoveVserver(id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.vservers, id)
}

// SetVolume adds or replaces a volume.
func (n *Namespace) SetVolume(s spec.Volume) {
	v := &volume{Volume: s, key: keyOf(s.ID), parent: keyOf(s.Junction.ParentID), activity: &activity{}}
	n.mu.Lock()
	defer n.mu.Unlock()
	if old := n.volumes[v.key]; old != nil {
		v.activity = old.activity
		n.unmount(old)
	}
	n.volumes[v.key] = v
	n.mount(v)
}

// RemoveVolume forgets a volume.
func (n *Namespace) RemoveVolume(id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if v := n.volumes[keyOf(id)]; v != nil {
		n.unmount(v)
		delete(n.volumes, v.key)
	}
}

func (n *Namespace) mount(v *volume) {
	switch v.Junction.Path {
	case "":
	case "/":
		n.roots[v.VserverID] = v
	default:
		dir := vfs.Inode(v.Junction.Dir)
		if n.junctions[v.parent] == nil {
			n.junctions[v.parent] = map[vfs.Inode]map[string]*volume{}
		}
		if n.junctions[v.parent][dir] == nil {
			n.junctions[v.parent][dir] = map[string]*volume{}
		}
		n.junctions[v.parent][dir][path.Base(v.Junction.Path)] = v
	}
}

// unmount leaves alone a place that another volume has taken meanwhile.
func (n *Namespace) unmount(v *volume) {
	if n.roots[v.VserverID] == v {
		delete(n.roots, v.VserverID)
	}
	dirs, dir, name := n.junctions[v.parent], vfs.Inode(v.Junction.Dir), path.Base(v.Junction.Path)
	if dirs[dir][name] != v {
		return
	}
	delete(dirs[dir], name)
	if len(dirs[dir]) == 0 {
		delete(dirs, dir)
	}
	if len(dirs) == 0 {
		delete(n.junctions, v.parent)
	}
}

// SetQoSGroup adds or replaces a QoS group.
func (n *Namespace) SetQoSGroup(g spec.QoSGroup) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if old := n.groups[g.Name]; old == nil || old.group != g {
		n.groups[g.Name] = newLimiter(g)
	}
}

// RemoveQoSGroup forgets a QoS group.
func (n *Namespace) RemoveQoSGroup(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.groups, name)
}

// IOCounters returns what this node's clients have asked of a volume.
func (n *Namespace) IOCounters(volumeID string) spec.IOCounters {
	v := n.volume(keyOf(volumeID))
	if v == nil {
		return spec.IOCounters{}
	}
	return spec.IOCounters{
		ReadOps: v.readOps.Load(), WriteOps: v.writeOps.Load(), OtherOps: v.otherOps.Load(),
		ReadBytes: v.readBytes.Load(), WriteBytes: v.writeBytes.Load(),
	}
}

func (n *Namespace) volume(key volumeKey) *volume {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.volumes[key]
}

func (n *Namespace) vserver(id string) (vs *vserver, root *volume) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.vservers[id], n.roots[id]
}
