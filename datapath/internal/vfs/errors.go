package vfs

import (
	"context"
	"errors"
	"fmt"
	"syscall"
)

// Errno is a file system error. The values travel between clusters, and equal NFSv3's.
type Errno uint32 //nolint:errname // named after syscall.Errno

// File system errors.
const (
	ErrPerm        Errno = 1
	ErrNotFound    Errno = 2
	ErrIO          Errno = 5
	ErrAccess      Errno = 13
	ErrExist       Errno = 17
	ErrCrossVolume Errno = 18
	ErrNotDir      Errno = 20
	ErrIsDir       Errno = 21
	ErrInvalid     Errno = 22
	ErrTooBig      Errno = 27
	ErrNoSpace     Errno = 28
	ErrReadOnly    Errno = 30
	ErrManyLinks   Errno = 31
	ErrNameTooLong Errno = 63
	ErrNotEmpty    Errno = 66
	ErrStale       Errno = 70
	ErrNotSync     Errno = 10002
	// NFSv3 has no word for these, so they have NFSv4's values.
	ErrLocked    Errno = 10012
	ErrManyLocks Errno = 10018
	ErrLockLost  Errno = 10047
	ErrNoXattr   Errno = 10095
)

var errnoText = map[Errno]string{
	ErrPerm:        "operation not permitted",
	ErrNotFound:    "no such file or directory",
	ErrIO:          "input/output error",
	ErrAccess:      "permission denied",
	ErrExist:       "file exists",
	ErrCrossVolume: "the two names are in different volumes",
	ErrNotDir:      "not a directory",
	ErrIsDir:       "is a directory",
	ErrInvalid:     "invalid argument",
	ErrTooBig:      "file too large",
	ErrNoSpace:     "no space left in the volume",
	ErrReadOnly:    "read-only file system",
	ErrManyLinks:   "too many links",
	ErrNameTooLong: "name too long",
	ErrNotEmpty:    "directory not empty",
	ErrStale:       "stale file handle",
	ErrNotSync:     "the file changed meanwhile",
	ErrLocked:      "the file is locked",
	ErrManyLocks:   "too many locks on the file or in the volume",
	ErrLockLost:    "the lock is no longer held",
	ErrNoXattr:     "no such extended attribute",
}

func (e Errno) Error() string {
	if text, ok := errnoText[e]; ok {
		return text
	}
	return fmt.Sprintf("file system error %d", uint32(e))
}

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

// WaitError reports that a call ran out of time, changed nothing, and may be repeated.
type WaitError struct {
	// For completes the sentence "waiting for ...".
	For string
}

func (e *WaitError) Error() string { return "waiting for " + e.For }

type waitNoteKey struct{}

// WithWaitNote has note called whenever a call under ctx begins to wait, with
// what it waits for. The function must be quick and safe for concurrent use.
func WithWaitNote(ctx context.Context, note func(what string)) context.Context {
	return context.WithValue(ctx, waitNoteKey{}, note)
}

// NoteWait tells ctx's owner what the call is about to wait for.
func NoteWait(ctx context.Context, what string) {
	if note, ok := ctx.Value(waitNoteKey{}).(func(string)); ok {
		note(what)
	}
}

// Await waits for done. If ctx ends first it returns a *WaitError for what.
func Await(ctx context.Context, done <-chan struct{}, what string) error {
	NoteWait(ctx, what)
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return &WaitError{For: what}
	}
}
