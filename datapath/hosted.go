package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/datapath/internal/cache"
	"flexsh/datapath/internal/origin"
	"flexsh/datapath/internal/peer"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/spec"
	"flexsh/internal/disk"
)

// reopenAfter spaces the attempts to open a volume that failed to.
const reopenAfter = 5 * time.Second

// hosted is a volume stored on this node. It is opened when first used, so that
// thousands of idle volumes cost nothing, except that caches and their origins
// are opened at once.
type hosted struct {
	id string
	// Under Node.mu.
	spec *spec.Volume // nil if the node has not been told of it, or it was removed
	open *opened

	retrying atomic.Bool // keepOpening is

	// files is held while the volume's files are made, opened, closed or deleted.
	files    sync.Mutex
	failure  error
	failedAt time.Time
}

// opened is an open volume: an origin, or a cache with its link.
type opened struct {
	store  *store.Store
	origin *origin.Origin
	cache  *cache.Cache
	link   *peer.Link
	source atomic.Pointer[spec.Origin] // where the link leads
}

func (v *opened) fileSystem() vfs.FS {
	if v.cache != nil {
		return v.cache
	}
	return v.origin
}

func (v *opened) usage() (spec.Usage, error) {
	if v.cache != nil {
		return v.cache.Usage()
	}
	return v.origin.Usage()
}

var (
	errStarting   = &vfs.WaitError{For: "the volume's node to start"}
	errNotStored  = &vfs.WaitError{For: "the volume's node to learn of it"}
	errNotCreated = errors.New("the volume's files are not on its node")
)

func (n *Node) hostedLocked(id string) *hosted {
	h := n.volumes[id]
	if h == nil {
		h = &hosted{id: id}
		n.volumes[id] = h
	}
	return h
}

// dir returns the directory of a volume, whose ID is a UUID.
func (n *Node) dir(id string) string { return filepath.Join(n.opts.Dir, "volume-"+filepath.Base(id)) }

// configure passes the desired state to a volume. The caller holds mu.
func (n *Node) configure(h *hosted) {
	switch v := h.open; {
	case h.spec == nil || !n.ready || n.closed:
	case v == nil:
		if h.spec.Origin != nil || len(h.spec.Caches) > 0 {
			n.background.Go(func() { n.keepOpening(h) })
		}
	case v.cache != nil && h.spec.Origin != nil:
		v.source.Store(h.spec.Origin)
		v.cache.Configure(cache.Config{Volume: *h.spec, Thresholds: n.thresholds})
	case v.origin != nil:
		v.origin.Configure(origin.Config{Volume: *h.spec, Thresholds: n.thresholds})
	}
}

// keepOpening opens a cache or an origin, and tries again while the disk is full or
// failing: other sites may be waiting for it although no client here is.
func (n *Node) keepOpening(h *hosted) {
	failed := func() bool {
		_, err := n.volume(h.id) // a failure has raised an event
		return vfs.IsFault(err) && !errors.Is(err, errNotCreated) && !errors.Is(err, store.ErrDamaged)
	}
	if !failed() || h.retrying.Swap(true) {
		return
	}
	defer h.retrying.Store(false)
	for again := true; again; again = failed() {
		select {
		case <-time.After(reopenAfter):
		case <-n.closing:
		}
	}
}

// find returns a volume if it is open, and otherwise what is needed to open it.
func (n *Node) find(id string) (*hosted, *opened, origin.Config, error) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	switch h := n.volumes[id]; {
	case !n.ready || n.closed:
		return nil, nil, origin.Config{}, errStarting
	case h == nil || h.spec == nil:
		return nil, nil, origin.Config{}, errNotStored
	case h.open != nil:
		return h, h.open, origin.Config{}, nil
	default:
		return h, nil, origin.Config{Volume: *h.spec, Thresholds: n.thresholds}, nil
	}
}

// volume returns a volume stored here, opening it if need be.
func (n *Node) volume(id string) (*opened, error) {
	h, v, _, err := n.find(id)
	if err != nil || v != nil {
		return v, err
	}
	h.files.Lock()
	defer h.files.Unlock()
	_, v, config, err := n.find(id)
	if err != nil || v != nil {
		return v, err
	}
	if time.Since(h.failedAt) < reopenAfter {
		return nil, h.failure
	}
	if v, err = n.openVolume(config); err != nil {
		err = fmt.Errorf("volume %q in Vserver %q cannot be opened: %w", config.Volume.Name, config.Volume.Vserver, err)
		if !errors.Is(err, errNotCreated) {
			if h.failure == nil || h.failure.Error() != err.Error() {
				n.opts.Events(spec.Event{Severity: spec.Emergency, Name: "volume.openFailed", Text: err.Error() + "."})
			}
			h.failure, h.failedAt = err, time.Now()
		}
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	h.open, h.failure = v, nil
	n.configure(h)
	return v, nil
}

func (n *Node) openVolume(config origin.Config) (*opened, error) {
	dir := n.dir(config.Volume.ID)
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil, errNotCreated
	}
	s, err := store.Open(dir, n.opts.Disk)
	if err != nil {
		return nil, err
	}
	v := &opened{store: s}
	switch err = dropSummary(dir); {
	case err != nil:
	case config.Volume.Origin == nil:
		v.origin, err = origin.Open(s, config, origin.Env{
			Clock: n.opts.Clock, Events: n.opts.Events, Trace: n.opts.Trace, ClusterID: n.opts.Transport.ClusterID(),
		})
	default:
		v.source.Store(config.Volume.Origin)
		v.link = peer.NewLink(n.opts.Transport, v.source.Load)
		v.cache, err = cache.Open(s, cache.Config(config), cache.Env{Clock: n.opts.Clock, Events: n.opts.Events, Link: v.link})
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return v, nil
}

// closeVolume closes a volume that has been removed, or whose node is closing.
func (n *Node) closeVolume(h *hosted) error {
	h.files.Lock()
	defer h.files.Unlock()
	n.mu.Lock()
	v := h.open
	if v == nil || h.spec != nil && !n.closed {
		n.mu.Unlock()
		return nil
	}
	h.open = nil
	n.mu.Unlock()
	if v.cache != nil {
		v.cache.Close()
		v.link.Close()
	} else {
		v.origin.Close()
	}
	usage, err := v.usage()
	if closeErr := v.store.Close(); err != nil || closeErr != nil {
		return closeErr
	}
	return writeSummary(n.dir(h.id), usage)
}

// query asks something of the origin or cache that find returns.
func query[V, R any](find func(string) (V, error), id string, ask func(V) (R, error)) (result R, err error) {
	v, err := find(id)
	if err != nil {
		return result, err
	}
	return ask(v)
}

// act is query without a result.
func act[V any](find func(string) (V, error), id string, do func(V) error) error {
	v, err := find(id)
	if err != nil {
		return err
	}
	return do(v)
}

// eachHosted visits the volumes stored here, many at a time.
func (n *Node) eachHosted(visit func(*hosted)) {
	var all []*hosted
	n.mu.RLock()
	for _, h := range n.volumes {
		all = append(all, h)
	}
	n.mu.RUnlock()
	var group errgroup.Group
	group.SetLimit(256)
	for _, h := range all {
		group.Go(func() error { visit(h); return nil })
	}
	_ = group.Wait() // no visit fails
}

// FormatVolume makes a volume's files, for an origin or a cache, unless they exist.
func (n *Node) FormatVolume(id string, root spec.RootOwner) error {
	n.mu.Lock()
	h := n.hostedLocked(id)
	n.mu.Unlock()
	h.files.Lock()
	defer h.files.Unlock()
	if _, err := os.Stat(n.dir(id)); err == nil {
		return nil
	}
	if err := volume.Format(n.dir(id), root, n.opts.Clock); err != nil {
		return fmt.Errorf("cannot create the volume's files on node %q: %w", n.opts.Node, err)
	}
	n.mu.Lock()
	n.configure(h)
	n.mu.Unlock()
	return writeSummary(n.dir(id), spec.Usage{Files: 1})
}

// DestroyVolume deletes the data of a volume that has been removed.
func (n *Node) DestroyVolume(id string) error {
	n.mu.Lock()
	h := n.hostedLocked(id)
	served := h.spec != nil
	n.mu.Unlock()
	if served {
		return errors.New("the volume is still being served; try again")
	}
	_ = n.closeVolume(h) // a volume that fails to close can be deleted all the same
	h.files.Lock()
	defer h.files.Unlock()
	if err := store.Destroy(n.dir(id)); err != nil {
		return fmt.Errorf("cannot delete the volume's files on node %q: %w", n.opts.Node, err)
	}
	n.mu.Lock()
	if h.spec == nil {
		delete(n.volumes, id)
	}
	n.mu.Unlock()
	return disk.SyncDir(n.opts.Dir)
}
