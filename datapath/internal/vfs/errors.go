package vfs

import (
	"errors"
	"syscall"

	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
)

// Errno is a file system error. The values are stored, and travel between clusters.
// They are NFS's, which its standards fix, so the NFS servers send them as they are.
type Errno uint32 //nolint:errname // named after syscall.Errno

// File system errors.
const (
	ErrPerm        = Errno(nfs3.ErrPerm)
	ErrNotFound    = Errno(nfs3.ErrNotFound)
	ErrIO          = Errno(nfs3.ErrIO)
	ErrAccess      = Errno(nfs3.ErrAccess)
	ErrExist       = Errno(nfs3.ErrExist)
	ErrCrossVolume = Errno(nfs3.ErrCrossDevice)
	ErrNotDir      = Errno(nfs3.ErrNotDir)
	ErrIsDir       = Errno(nfs3.ErrIsDir)
	ErrInvalid     = Errno(nfs3.ErrInvalid)
	ErrTooBig      = Errno(nfs3.ErrTooBig)
	ErrNoSpace     = Errno(nfs3.ErrNoSpace)
	ErrReadOnly    = Errno(nfs3.ErrReadOnly)
	ErrManyLinks   = Errno(nfs3.ErrManyLinks)
	ErrNameTooLong = Errno(nfs3.ErrNameTooLong)
	ErrNotEmpty    = Errno(nfs3.ErrNotEmpty)
	ErrStale       = Errno(nfs3.ErrStale)
	ErrNotSync     = Errno(nfs3.ErrNotSync)

	// NFSv3 has no word for these.
	ErrLocked    = Errno(nfs4.ErrLocked)
	ErrManyLocks = Errno(nfs4.ErrResource)
	ErrLockLost  = Errno(nfs4.ErrAdminRevoked)
	ErrNoXattr   = Errno(10095) // RFC 8276
)

func (e Errno) Error() string {
	switch e {
	case ErrNoSpace:
		return "no space left in the volume"
	case ErrLocked:
		return "the file is locked"
	case ErrManyLocks:
		return "too many locks on the file or in the volume"
	case ErrLockLost:
		return "the lock is no longer held"
	case ErrNoXattr:
		return "no such extended attribute"
	}
	return nfs3.Status(e).Error()
}

// ErrOutcomeUnknown reports that a change was handed on and no answer came: it
// may or may not have been made. Protocol servers pass that on as a lost reply,
// which their clients know how to repeat.
var ErrOutcomeUnknown = errors.New("the outcome of the change is unknown")

// ErrnoOf returns the Errno in err. Without one it is ErrIO, or ErrNoSpace for a full host disk.
func ErrnoOf(err error) Errno {
	if errno, ok := errors.AsType[Errno](err); ok {
		return errno
	}
	if errors.Is(err, syscall.ENOSPC) {
		return ErrNoSpace
	}
	return ErrIO
}

// IsFault reports whether err is a failure of the storage rather than an answer to the caller.
func IsFault(err error) bool {
	if err == nil {
		return false
	}
	_, answer := errors.AsType[Errno](err)
	_, wait := errors.AsType[*WaitError](err)
	return !answer && !wait
}
