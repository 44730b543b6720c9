package fusefs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

const (
	// patience is how long a request waits before it heeds a signal. Programs do
	// not expect EINTR from a file, so a wait of ordinary length must not bring it.
	patience   = 5 * time.Second
	retryPause = 100 * time.Millisecond
)

// request is one attempt to answer the kernel.
type request struct {
	ctx    context.Context
	m      *Mount
	caller namespace.Caller
	// file is the one that the request names, and share is the share that it was reached through, or nil.
	file  namespace.File
	key   nodeKey
	share *spec.SMBShare
}

// persist repeats attempt for as long as it must wait, as a hard NFS mount
// does, or until the process that waits gets a signal or loses its SMB client.
// With a nil cancel only the mount's end stops it.
func (m *Mount) persist(cancel <-chan struct{}, pid uint32, attempt func(context.Context) error) fuse.Status {
	if !m.serving.TryRLock() {
		return fuse.Status(syscall.ENOTCONN) // Close is waiting
	}
	defer m.serving.RUnlock()
	for start, told, sent := time.Now(), "", false; m.ctx.Err() == nil; {
		ctx, done := context.WithTimeout(m.ctx, patience)
		err := attempt(ctx)
		done()
		wait, waiting := errors.AsType[*vfs.WaitError](err)
		if !waiting {
			return m.statusOf(err)
		}
		// EINTR would say that nothing was done, and programs then do it again.
		sent = sent || errors.Is(err, vfs.ErrOutcomeUnknown)
		var signalled <-chan struct{}
		if time.Since(start) >= patience {
			if cancel != nil && m.opts.Samba != nil && m.opts.Samba.Abandoned(pid) {
				return fuse.Status(syscall.ECONNABORTED)
			}
			if !sent {
				signalled = cancel
			}
			if wait.For != told {
				told = wait.For
				m.opts.Waiting(told)
			}
		}
		select {
		case <-signalled:
			return fuse.EINTR
		case <-m.ctx.Done():
		case <-time.After(retryPause):
		}
	}
	return fuse.Status(syscall.ENOTCONN)
}

// on runs op on the file that a request names, as the calling process. Since op
// is repeated after a wait, a change must be the last thing in it that can wait.
func (m *Mount) on(cancel <-chan struct{}, in *fuse.InHeader, op func(*request) error) fuse.Status {
	m.mu.Lock()
	n := m.nodes[in.NodeId]
	m.mu.Unlock()
	if n == nil {
		return fuse.EACCES // the directory of shares
	}
	return m.as(cancel, in.Pid, m.credOf(in), n.nodeKey, op)
}

func (m *Mount) as(cancel <-chan struct{}, pid uint32, who vfs.Cred, key nodeKey, op func(*request) error) fuse.Status {
	return m.persist(cancel, pid, func(ctx context.Context) (err error) {
		r := &request{ctx: ctx, m: m, caller: m.caller(who), key: key}
		if key.folder != "" {
			// Samba goes on serving sessions whose share or user has been deleted.
			if r.share = m.opts.Samba.Share(key.folder); r.share == nil || !who.IsRoot() && !m.opts.Samba.Admits(who.UID) {
				return vfs.ErrAccess
			}
		}
		if r.file, err = m.opts.Namespace.Open(ctx, r.caller, key.file[:]); err != nil {
			return err
		}
		return op(r)
	})
}

// counted makes op one operation for the volume's counters and QoS limit.
// Lookups and attributes are not counted: the kernel asks for them at every step of a path.
func counted(op func(*request) error) func(*request) error {
	return func(r *request) error {
		if err := r.file.Admit(r.ctx); err != nil {
			return err
		}
		return op(r)
	}
}

// other returns a second file that the request names.
func (r *request) other(nodeID uint64) (namespace.File, error) {
	r.m.mu.Lock()
	n := r.m.nodes[nodeID]
	r.m.mu.Unlock()
	if n == nil {
		return namespace.File{}, vfs.ErrAccess
	}
	return r.m.opts.Namespace.Open(r.ctx, r.caller, n.file[:])
}

// repeatable has a change that can safely be made twice tried again if its answer was lost.
func repeatable(err error) error {
	if errors.Is(err, vfs.ErrOutcomeUnknown) {
		return errors.Join(err, &vfs.WaitError{For: "the node that stores the volume to answer"})
	}
	return err
}

// refusal is an answer that only the kernel's interface has a word for.
type refusal fuse.Status //nolint:errname // it reads better so at its uses

func (r refusal) Error() string { return syscall.Errno(r).Error() }

var errnos = map[vfs.Errno]syscall.Errno{
	vfs.ErrPerm: syscall.EPERM, vfs.ErrNotFound: syscall.ENOENT, vfs.ErrAccess: syscall.EACCES, vfs.ErrExist: syscall.EEXIST,
	vfs.ErrCrossVolume: syscall.EXDEV, vfs.ErrNotDir: syscall.ENOTDIR, vfs.ErrIsDir: syscall.EISDIR, vfs.ErrInvalid: syscall.EINVAL,
	vfs.ErrTooBig: syscall.EFBIG, vfs.ErrNoSpace: syscall.ENOSPC, vfs.ErrReadOnly: syscall.EROFS, vfs.ErrManyLinks: syscall.EMLINK,
	vfs.ErrNameTooLong: syscall.ENAMETOOLONG, vfs.ErrNotEmpty: syscall.ENOTEMPTY, vfs.ErrStale: syscall.ESTALE,
	vfs.ErrNoXattr: syscall.Errno(fuse.ENOATTR), vfs.ErrManyLocks: syscall.ENOLCK,
	// Samba reports this one as a sharing violation.
	vfs.ErrLocked: syscall.ETXTBSY,
}

func (m *Mount) statusOf(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if r, ok := errors.AsType[refusal](err); ok {
		return fuse.Status(r)
	}
	if errno, ok := errnos[vfs.ErrnoOf(err)]; ok {
		return fuse.Status(errno)
	}
	m.opts.Log.Warn("FUSE request failed", "protocol", m.protocol, "error", err)
	return fuse.EIO
}
