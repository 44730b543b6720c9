package fusefs

import (
	"context"
	"errors"
	"fmt"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
)

// A lock of fcntl(2) is a byte-range lock. So is one of flock(2), on the whole file, as on NFS.

var lockKinds = map[uint32]vfs.LockKind{syscall.F_RDLCK: vfs.ReadLock, syscall.F_WRLCK: vfs.WriteLock, syscall.F_UNLCK: vfs.Unlocked}

func (h *handle) rangeLock(owner uint64, l fuse.FileLock) vfs.Lock {
	lock := vfs.Lock{Owner: vfs.Owner{Client: h.client, Name: fmt.Sprintf("%x", owner)}, Kind: lockKinds[l.Typ], First: l.Start, Last: l.End}
	if l.End >= math.MaxInt64 {
		lock.Last = vfs.EndOfFile
	}
	return lock
}

// GetLk returns a lock that stands in the way of the one described.
func (m *Mount) GetLk(cancel <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	out.Lk = fuse.FileLock{Typ: syscall.F_UNLCK}
	return m.through(cancel, in.Fh, func(r *request, h *handle) (err error) {
		if lock := h.rangeLock(in.Owner, in.Lk); r.share != nil {
			err = r.file.TestUse(r.ctx, lock) // Samba asks before each read and write, and at no other time
		} else {
			err = r.file.Lock(r.ctx, lock, vfs.Test)
		}
		conflict, found := errors.AsType[*vfs.ConflictError](err)
		if !found {
			return repeatable(err)
		}
		with := conflict.With
		out.Lk = fuse.FileLock{Typ: syscall.F_WRLCK, Start: min(with.First, math.MaxInt64), End: min(with.Last, math.MaxInt64)}
		if with.Kind == vfs.ReadLock {
			out.Lk.Typ = syscall.F_RDLCK
		}
		return nil
	})
}

// SetLk takes or gives up a lock, and fails if another is in the way.
func (m *Mount) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return m.setLock(cancel, in, func(r *request, l vfs.Lock) error {
		err := r.file.Lock(r.ctx, l, vfs.Take)
		if errors.Is(err, vfs.ErrLocked) {
			return refusal(fuse.EAGAIN)
		}
		return err
	})
}

// SetLkw waits for a lock, and heeds a signal at once.
func (m *Mount) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return m.setLock(cancel, in, func(r *request, l vfs.Lock) error {
		if err := r.file.Lock(r.ctx, l, vfs.Take); !errors.Is(err, vfs.ErrLocked) {
			return err
		}
		ctx, interrupt := context.WithCancelCause(r.ctx)
		defer interrupt(nil)
		go func() {
			select {
			case <-cancel:
				interrupt(refusal(fuse.EINTR))
			case <-ctx.Done():
			}
		}()
		err := r.file.AwaitLock(ctx, l)
		if _, waiting := errors.AsType[*vfs.WaitError](err); waiting && errors.Is(context.Cause(ctx), refusal(fuse.EINTR)) {
			return refusal(fuse.EINTR)
		}
		return err
	})
}

func (m *Mount) setLock(cancel <-chan struct{}, in *fuse.LkIn, take func(*request, vfs.Lock) error) fuse.Status {
	h := m.handle(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	lock := h.rangeLock(in.Owner, in.Lk)
	if lock.Releases() {
		return m.giveUp(h, lock)
	}
	// The owner is noted before, in case the answer is lost, and after, in case
	// another of its threads has closed the file meanwhile.
	note := func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		h.file.lockers[in.Owner] = h
	}
	note()
	defer note()
	return m.through(cancel, in.Fh, func(r *request, _ *handle) error {
		if err := m.awaitReleases(r.ctx, h.file.key); err != nil {
			return err
		}
		return repeatable(take(r, lock))
	})
}

// awaitReleases waits for the handles of a file that are being released. The
// kernel names the owner of a flock by an address that it uses again as soon as
// close(2) returns, so a release still under way could end the next owner's lock.
func (m *Mount) awaitReleases(ctx context.Context, file namespace.Handle) error {
	m.mu.Lock()
	var closed []*handle
	for _, h := range m.handles {
		if h.releasing && h.file.key == file {
			closed = append(closed, h)
		}
	}
	m.mu.Unlock()
	for _, h := range closed {
		if err := vfs.Await(ctx, h.unlocked, "the locks of an earlier open of the file to be released"); err != nil {
			return err
		}
	}
	return nil
}

// unlockAll ends the locks on h's file of the owners that are chosen.
func (m *Mount) unlockAll(h *handle, chosen func(owner uint64, through *handle) bool) {
	var unlocks []vfs.Lock
	m.mu.Lock()
	for owner, through := range h.file.lockers {
		if chosen(owner, through) {
			unlocks = append(unlocks, through.rangeLock(owner, fuse.FileLock{Typ: syscall.F_UNLCK, End: math.MaxInt64}))
			delete(h.file.lockers, owner)
		}
	}
	m.mu.Unlock()
	for _, lock := range unlocks {
		m.giveUp(h, lock)
	}
}

// giveUp releases a lock even if its user or its share has been deleted since, or its volume is offline.
func (m *Mount) giveUp(h *handle, lock vfs.Lock) fuse.Status {
	return m.persist(nil, 0, func(ctx context.Context) error {
		file, err := m.opts.Namespace.OpenToUnlock(ctx, m.caller(vfs.Cred{}), h.node.file[:])
		if err != nil {
			return err
		}
		return repeatable(file.Lock(ctx, lock, vfs.Take))
	})
}
