package fusefs

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
)

// openToRun is the kernel's flag on an open for execve(2).
const openToRun = 0x20

var errWritesLost = errors.New("the volume's node restarted, and may have lost writes that were not yet synced")

// openFile is a file that has handles. Its fields are under Mount.mu.
type openFile struct {
	key    namespace.Handle
	opens  int
	hidden *hiddenName
	// lockers holds the handle through which each of the kernel's lock owners last took a lock.
	lockers map[uint64]*handle

	// Unstable writes are counted, with the verifier under which those not yet synced were made.
	written, synced uint64
	verifier        uint64
	// losses counts the times that such writes may have been lost.
	losses int
}

// handle is one open of a file. It acts as the user who opened it.
type handle struct {
	id     uint64
	node   nodeKey
	file   *openFile
	pid    uint32
	who    vfs.Cred
	client vfs.Client
	access vfs.Access
	// losses is the file's count when it was opened. Once they differ the handle can only be closed.
	losses int
	// unlocked is closed once its release has ended the locks taken through it.
	unlocked chan struct{}

	// Under Mount.mu. flushed is set by a close(2), which need not be the last.
	flushed, releasing bool
}

// Open opens a regular file.
func (m *Mount) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := m.on(cancel, &in.InHeader, counted(func(r *request) error {
		attr, err := r.file.GetAttr(r.ctx)
		if err != nil {
			return err
		}
		access, right := accessOf(in.Flags), vfs.MayRead
		if in.Flags&openToRun != 0 {
			right = vfs.MayExec
		}
		if access&vfs.ReadAccess != 0 && !r.file.May(&attr, right) {
			return vfs.ErrAccess
		}
		return r.file.CheckOpen(&attr, access)
	}))
	if !status.Ok() {
		return status
	}
	return m.open(cancel, &in.InHeader, in.NodeId, in.Flags, out)
}

// Create makes a regular file and opens it.
func (m *Mount) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	status := m.create(cancel, &in.InHeader, name, vfs.NewFile{Type: vfs.Regular}, in.Mode, &out.EntryOut)
	if status == fuse.Status(syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		// Another client has just made it. This has the kernel look again, and open that file.
		return fuse.Status(syscall.ESTALE)
	}
	if !status.Ok() {
		return status
	}
	if status = m.open(nil, &in.InHeader, out.NodeId, in.Flags, &out.OpenOut); !status.Ok() {
		m.Forget(out.NodeId, 1)
	}
	return status
}

func accessOf(flags uint32) vfs.Access {
	switch flags & syscall.O_ACCMODE {
	case syscall.O_RDONLY:
		return vfs.ReadAccess
	case syscall.O_WRONLY:
		return vfs.WriteAccess
	}
	return vfs.ReadAccess | vfs.WriteAccess
}

// open makes a handle, with a share reservation that denies nothing.
func (m *Mount) open(cancel <-chan struct{}, in *fuse.InHeader, nodeID uint64, flags uint32, out *fuse.OpenOut) fuse.Status {
	h := &handle{pid: in.Pid, who: m.credOf(in), client: m.client, access: accessOf(flags), unlocked: make(chan struct{})}
	if m.opts.Samba != nil {
		h.client.Address = m.opts.Samba.ClientOf(in.Pid)
	}
	m.mu.Lock()
	m.lastID++
	h.id, h.node = m.lastID, m.nodes[nodeID].nodeKey
	if h.file = m.files[h.node.file]; h.file == nil {
		h.file = &openFile{key: h.node.file, lockers: map[uint64]*handle{}}
		m.files[h.node.file] = h.file
	}
	h.file.opens++
	h.losses, m.handles[h.id] = h.file.losses, h
	m.mu.Unlock()

	status := m.through(cancel, h.id, func(r *request, _ *handle) error {
		return repeatable(r.file.Lock(r.ctx, h.reservation(h.access), vfs.Take))
	})
	if !status.Ok() {
		m.release(h)
		return status
	}
	*out = fuse.OpenOut{Fh: h.id, OpenFlags: fuse.FOPEN_DIRECT_IO}
	return fuse.OK
}

func (h *handle) reservation(access vfs.Access) vfs.Lock {
	return vfs.Lock{Owner: vfs.Owner{Client: h.client, Name: fmt.Sprint("open ", h.id)}, Kind: vfs.Share, Access: access}
}

func (m *Mount) handle(id uint64) *handle {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.handles[id]
}

// through is Mount.on for an open file.
func (m *Mount) through(cancel <-chan struct{}, id uint64, op func(*request, *handle) error) fuse.Status {
	h := m.handle(id)
	if h == nil {
		return fuse.EBADF
	}
	return m.as(cancel, h.pid, h.who, h.node, func(r *request) error {
		r.file = r.file.OpenedBy(&h.client)
		return op(r, h)
	})
}

// Read reads from an open file.
func (m *Mount) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	status := m.through(cancel, in.Fh, func(r *request, h *handle) (err error) {
		if n, _, err = r.file.Read(r.ctx, in.Offset, buf[:min(len(buf), int(in.Size))]); err != nil {
			return err
		}
		if r.file.IsRemote() {
			return m.sync(r, h) // only a verifier tells whether what was read still has the writes not yet synced
		}
		return m.account(h, func(*openFile) {})
	})
	return fuse.ReadResultData(buf[:n]), status
}

// Write writes to an open file. The data is visible at every site at once, and durable after a sync or a close.
func (m *Mount) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	offset, placed := in.Offset, in.Flags&syscall.O_APPEND == 0
	status := m.through(cancel, in.Fh, func(r *request, h *handle) error {
		if !placed {
			// The kernel's idea of the end may be old.
			attr, err := r.file.GetAttr(r.ctx)
			if err != nil {
				return err
			}
			offset = attr.Size
		}
		if err := m.account(h, func(*openFile) {}); err != nil {
			return err
		}
		written, err := r.file.Write(r.ctx, offset, data, in.Flags&syscall.O_DSYNC != 0)
		if err != nil {
			placed = placed || errors.Is(err, vfs.ErrOutcomeUnknown) // or it might be appended twice
			return repeatable(err)
		}
		return m.account(h, func(f *openFile) {
			if f.verify(written.Verifier); !written.Stable {
				f.written++
			}
		})
	})
	return uint32(len(data)), status
}

// verify notes whether the writes not yet synced may have been lost.
func (f *openFile) verify(verifier uint64) {
	if f.written > f.synced && verifier != f.verifier {
		f.losses, f.synced = f.losses+1, f.written
	}
	f.verifier = verifier
}

// account runs note under the mount's lock, and then fails if writes were lost
// while h was open. They are gone from the kernel too, so nobody can send them again.
func (m *Mount) account(h *handle, note func(*openFile)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if note(h.file); h.losses != h.file.losses {
		return errWritesLost
	}
	return nil
}

func (m *Mount) sync(r *request, h *handle) error {
	var upTo, synced uint64
	if err := m.account(h, func(f *openFile) { upTo, synced = f.written, f.synced }); err != nil || upTo == synced {
		return err
	}
	verifier, err := r.file.Commit(r.ctx)
	if err != nil {
		return err
	}
	return m.account(h, func(f *openFile) {
		f.verify(verifier)
		f.synced = max(f.synced, upTo)
	})
}

// Fsync makes the writes to a file durable, whichever of the mount's handles made them.
func (m *Mount) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return m.through(cancel, in.Fh, m.sync)
}

// Flush follows each close(2). It syncs a writer's file, and ends the process's locks on it.
func (m *Mount) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h := m.handle(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	status := fuse.OK
	if h.access&vfs.WriteAccess != 0 {
		status = m.through(cancel, in.Fh, m.sync)
	}
	m.unlockAll(h, func(owner uint64, _ *handle) bool { return owner == in.LockOwner })
	m.mu.Lock()
	defer m.mu.Unlock()
	h.flushed = true
	return status
}

// Release follows the last close of a handle.
func (m *Mount) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if h := m.handle(in.Fh); h != nil {
		m.release(h)
	}
}

func (m *Mount) release(h *handle) {
	m.mu.Lock()
	h.releasing = true
	var hidden *hiddenName
	if h.file.opens--; h.file.opens == 0 {
		hidden = h.file.hidden
		delete(m.files, h.file.key)
	}
	m.mu.Unlock()
	m.unlockAll(h, func(_ uint64, through *handle) bool { return through == h })
	close(h.unlocked)
	if hidden != nil {
		m.removeHidden(hidden) // first, or closing would start a needless flush
	}
	m.giveUp(h, h.reservation(0))

	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.handles, h.id)
	close(m.released)
	m.released = make(chan struct{})
}
