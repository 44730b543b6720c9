package namespace

import (
	"context"
	"errors"
	"time"

	"flexsh/datapath/internal/vfs"
)

// The pause between a blocked lock's attempts grows from the first to the second.
const firstLockPause, lastLockPause = 5 * time.Millisecond, 500 * time.Millisecond

// OpenedBy returns the file for a client that has it open: see vfs.Cred.Opener.
func (f File) OpenedBy(client *vfs.Client) File {
	a := *f.access
	a.who.Opener = client
	return File{ID: f.ID, access: &a}
}

// CheckOpen reports whether the caller may open a file with these attributes.
func (f File) CheckOpen(attr *vfs.Attr, access vfs.Access) error {
	switch err := attr.CheckRegular(); {
	case err != nil:
		return err
	case access&vfs.WriteAccess != 0 && !f.writable():
		return vfs.ErrReadOnly
	case access&vfs.WriteAccess != 0 && !f.who.May(attr, vfs.MayWrite),
		access&vfs.ReadAccess != 0 && !f.who.May(attr, vfs.MayRead) && !f.who.May(attr, vfs.MayExec):
		return vfs.ErrAccess
	}
	return nil
}

// CheckLock stands in for CheckOpen before a lock that no checked open precedes.
// Like a read or a write, it lets the file's owner past the mode.
func (f File) CheckLock(ctx context.Context, l *vfs.Lock) error {
	attr, err := f.GetAttr(ctx)
	switch {
	case err != nil || f.Owns(&attr):
		return err
	case l.Kind == vfs.WriteLock:
		return f.CheckOpen(&attr, vfs.WriteAccess)
	}
	return f.CheckOpen(&attr, max(l.Access, vfs.ReadAccess))
}

// Lock is vfs.FS.Lock. The file's mode is for the protocol to check, when it opens the file.
func (f File) Lock(ctx context.Context, l vfs.Lock, intent vfs.LockIntent) error {
	switch {
	case intent != vfs.Test && (l.Kind == vfs.WriteLock || l.Access&vfs.WriteAccess != 0) && !f.writable():
		return vfs.ErrReadOnly
	case f.ID.Snapshot != 0:
		return l.Check() // nothing changes there, so there is nothing to guard
	case intent != vfs.Test && !l.Releases():
		if err := f.ns.clients.ledger.note(f.volume.ID, l.Owner.Client.Protocol); err != nil {
			return err
		}
	}
	return f.fs.Lock(ctx, f.ID, l, intent)
}

// TestUse tests the lock that would guard a read or a write, for a protocol
// whose byte-range locks bind those. As with deny modes, another site's lock
// stops a read only under global file locking, so a cached read needs no other site.
func (f File) TestUse(ctx context.Context, l vfs.Lock) error {
	if l.Kind == vfs.ReadLock && !f.volume.GlobalLocking && f.ID.Snapshot == 0 {
		return f.fs.Lock(ctx, f.ID, l, vfs.TestHere)
	}
	return f.Lock(ctx, l, vfs.Test)
}

// AwaitLock takes a lock as soon as no other stands in its way. If ctx ends
// first it returns a *vfs.WaitError. Waiters are served in no particular order,
// and a deadlock is not detected.
func (f File) AwaitLock(ctx context.Context, l vfs.Lock) error {
	for pause := firstLockPause; ; pause = min(2*pause, lastLockPause) {
		err := f.Lock(ctx, l, vfs.Take)
		if !errors.Is(err, vfs.ErrLocked) {
			return err
		}
		what := "a lock to be released: " + err.Error()
		vfs.NoteWait(ctx, what)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return &vfs.WaitError{For: what}
		}
	}
}
