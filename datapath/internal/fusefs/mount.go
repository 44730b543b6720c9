// Package fusefs presents part of a namespace to the node's own kernel, for
// "flexsh mount" and for Samba. It holds no coherence logic.
//
// The kernel is allowed to keep no name, attribute or data from one system call
// to the next, so it has nothing that could outlive a delegation.
package fusefs

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"

	"github.com/google/uuid"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// maxBackground is how many closes the kernel may have under way. Further ones queue.
const maxBackground = 1024

// Options say what a mount shows.
type Options struct {
	Namespace *namespace.Namespace
	VserverID string
	// Path is the directory shown, unless Samba is set.
	Path string
	// Samba makes the mount's root a directory of shares, and gives it SMB's rules.
	Samba Samba
	// Waiting is told what a request waits for, once that has taken some seconds.
	Waiting func(what string)
	Log     *slog.Logger
}

// Samba is what a mount asks of the SMB server above it.
type Samba interface {
	// Share returns the share that has a name in the mount's root, or nil.
	Share(folder string) *spec.SMBShare
	// Admits reports whether a user ID is that of a user who may log in.
	Admits(uid uint32) bool
	// SID returns the subauthorities, under the NT authority, of the user with an ID, or nil.
	SID(uid uint32) []uint32
	// ClientOf returns the address of the client that one of Samba's processes serves.
	ClientOf(pid uint32) string
	// Abandoned reports whether that client has hung up.
	Abandoned(pid uint32) bool
}

// Mount answers the kernel's requests for one mount.
type Mount struct {
	fuse.RawFileSystem // refuses what is not supported
	opts               Options
	protocol           spec.Protocol
	client             vfs.Client
	groups             groupCache
	unmounted          chan struct{}

	ctx  context.Context
	stop context.CancelFunc
	// serving is held for reading by each request.
	serving sync.RWMutex

	// mu guards the tables, and the fields of their values that say so.
	mu      sync.Mutex
	nodes   map[uint64]*node // by the kernel's ID
	nodeIDs map[nodeKey]uint64
	numbers numbering
	handles map[uint64]*handle
	files   map[namespace.Handle]*openFile
	lastID  uint64
	// released is closed whenever a handle has been released.
	released chan struct{}
}

// Serve answers the requests on a FUSE device that has been mounted. The device stays the caller's to close.
func Serve(ctx context.Context, device *os.File, o Options) (*Mount, error) {
	m := &Mount{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), opts: o, protocol: spec.ProtocolCIFS, unmounted: make(chan struct{}),
		nodes: map[uint64]*node{}, nodeIDs: map[nodeKey]uint64{}, numbers: newNumbering(), lastID: fuse.FUSE_ROOT_ID,
		handles: map[uint64]*handle{}, files: map[namespace.Handle]*openFile{}, released: make(chan struct{}),
	}
	locksAs := spec.LockCIFS
	if o.Samba == nil {
		m.protocol, locksAs = namespace.ProtocolFUSE, spec.LockFUSE
		root, err := o.Namespace.Enter(ctx, m.caller(vfs.Cred{}), o.Path)
		if err != nil {
			return nil, err
		}
		m.numbers.assign(root.FSIDOf(root.ID), 0)
		m.nodes[fuse.FUSE_ROOT_ID] = &node{nodeKey: nodeKey{file: root.HandleOf(root.ID)}, lookups: 1}
	}
	m.client = o.Namespace.NewClient(locksAs, uuid.NewString(), "127.0.0.1")
	fd, err := unix.FcntlInt(device.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	m.ctx, m.stop = context.WithCancel(context.Background())
	server, err := fuse.NewServer(m, fmt.Sprint("/dev/fd/", fd), &fuse.MountOptions{
		Name: "flexsh", MaxWrite: vfs.MaxIO, MaxBackground: maxBackground,
		EnableLocks: true, DisableReadDirPlus: true, DisableSplice: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger: slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			o.Log.Error("a FUSE request panicked", "cause", cause)
			return fuse.EIO
		},
	})
	if err != nil {
		m.stop()
		return nil, err
	}
	// Nothing can interrupt a read of the device, so this ends only when the kernel drops the mount.
	go func() {
		defer close(m.unmounted)
		server.Serve()
	}()
	return m, nil
}

// Unmounted is closed once the kernel has dropped the mount.
func (m *Mount) Unmounted() <-chan struct{} { return m.unmounted }

// Close fails all further requests, waits for those in progress and releases the
// mount's locks. A change that has been sent to an origin ends only with its
// answer or with its volume.
func (m *Mount) Close() {
	m.stop()
	m.serving.Lock()
	defer m.serving.Unlock()
	m.opts.Namespace.EndClient(m.opts.VserverID, m.client)
}

func (m *Mount) caller(who vfs.Cred) namespace.Caller {
	who.SMB = m.opts.Samba != nil
	return namespace.Caller{VserverID: m.opts.VserverID, Protocol: m.protocol, Flavor: spec.FlavorSys, Cred: who}
}
