package remote

import (
	"context"
	"errors"
	"fmt"
	"time"

	"flexsh/datapath/internal/vfs"
)

// NewFS returns a volume whose calls reach Serve through call. That returns a
// *vfs.WaitError if the request was certainly not sent. After any other error
// the outcome is unknown, and a change fails with vfs.ErrOutcomeUnknown.
func NewFS(call func(ctx context.Context, request []byte) ([]byte, error)) vfs.FS { return fs(call) }

type fs func(context.Context, []byte) ([]byte, error)

func (call fs) do(ctx context.Context, q request, in []byte) (reply, []byte, error) {
	if deadline, ok := ctx.Deadline(); ok {
		// The other node gives up first, so that its reason arrives in time.
		q.Patience = max(time.Until(deadline)*9/10, 1)
	}
	message, err := call(ctx, encode(&q, in))
	if _, unsent := errors.AsType[*vfs.WaitError](err); unsent {
		return reply{}, nil, err
	}
	if err != nil && !q.Op.changes() {
		return reply{}, nil, &vfs.WaitError{For: "the node that stores the volume to answer"}
	}
	var r *reply
	var out []byte
	if err == nil {
		r, out, err = decode[reply](message)
	}
	switch {
	case err != nil && q.Op.changes() && !errors.Is(err, errMixedReleases):
		return reply{}, nil, fmt.Errorf("%w: %w", vfs.ErrOutcomeUnknown, err)
	case err != nil:
		return reply{}, nil, err
	case r.Failure != nil:
		return reply{}, nil, r.Failure
	}
	return *r, out, nil
}

func (call fs) GetAttr(ctx context.Context, file vfs.FileID) (vfs.Attr, error) {
	r, _, err := call.do(ctx, request{Op: opGetAttr, File: file}, nil)
	return r.Attr, err
}

func (call fs) SetAttr(ctx context.Context, who vfs.Cred, file vfs.FileID, set vfs.SetAttr) (vfs.Change, error) {
	r, _, err := call.do(ctx, request{Op: opSetAttr, Who: who, File: file, Set: set}, nil)
	return r.Change, err
}

func (call fs) Lookup(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string) (vfs.Attr, error) {
	r, _, err := call.do(ctx, request{Op: opLookup, Who: who, File: dir, Name: name}, nil)
	return r.Attr, err
}

func (call fs) ReadDir(ctx context.Context, who vfs.Cred, dir vfs.FileID, cookie uint64, limit int, withAttrs bool) (vfs.Listing, error) {
	r, _, err := call.do(ctx, request{Op: opReadDir, Who: who, File: dir, Offset: cookie, Count: limit, Flag: withAttrs}, nil)
	return r.Listing, err
}

func (call fs) ReadLink(ctx context.Context, file vfs.FileID) (string, error) {
	r, _, err := call.do(ctx, request{Op: opReadLink, File: file}, nil)
	return r.Target, err
}

func (call fs) Xattrs(ctx context.Context, file vfs.FileID) ([]vfs.Xattr, error) {
	r, _, err := call.do(ctx, request{Op: opXattrs, File: file}, nil)
	return r.Xattrs, err
}

func (call fs) Read(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, buf []byte) (int, vfs.Attr, error) {
	r, data, err := call.do(ctx, request{Op: opRead, Who: who, File: file, Offset: offset, Count: len(buf)}, nil)
	return copy(buf, data), r.Attr, err
}

func (call fs) Write(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, data []byte, stable bool) (vfs.Written, error) {
	r, _, err := call.do(ctx, request{Op: opWrite, Who: who, File: file, Offset: offset, Flag: stable}, data)
	return vfs.Written{Change: r.Change, Stable: r.Stable, Verifier: r.Verifier}, err
}

func (call fs) Commit(ctx context.Context, file vfs.FileID) (uint64, error) {
	r, _, err := call.do(ctx, request{Op: opCommit, File: file}, nil)
	return r.Verifier, err
}

func (call fs) Create(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string, file vfs.NewFile) (vfs.Attr, vfs.Change, error) {
	r, _, err := call.do(ctx, request{Op: opCreate, Who: who, File: dir, Name: name, New: file}, nil)
	return r.Attr, r.Change, err
}

func (call fs) Link(ctx context.Context, who vfs.Cred, file, dir vfs.FileID, name string) (vfs.Attr, vfs.Change, error) {
	r, _, err := call.do(ctx, request{Op: opLink, Who: who, File: file, ToDir: dir, ToName: name}, nil)
	return r.Attr, r.Change, err
}

func (call fs) Remove(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string, isDir bool) (vfs.Change, error) {
	r, _, err := call.do(ctx, request{Op: opRemove, Who: who, File: dir, Name: name, Flag: isDir}, nil)
	return r.Change, err
}

func (call fs) Rename(ctx context.Context, who vfs.Cred, fromDir vfs.FileID, fromName string, toDir vfs.FileID, toName string) (vfs.Change, vfs.Change, error) {
	r, _, err := call.do(ctx, request{Op: opRename, Who: who, File: fromDir, Name: fromName, ToDir: toDir, ToName: toName}, nil)
	return r.Change, r.ToChange, err
}

func (call fs) Space(ctx context.Context) (vfs.Space, error) {
	r, _, err := call.do(ctx, request{Op: opSpace}, nil)
	return r.Space, err
}

func (call fs) Lock(ctx context.Context, file vfs.FileID, lock vfs.Lock, intent vfs.LockIntent) error {
	_, _, err := call.do(ctx, request{Op: opLock, File: file, Lock: lock, Intent: intent}, nil)
	return err
}

func (call fs) Release(ctx context.Context, clients vfs.Clients) error {
	_, _, err := call.do(ctx, request{Op: opRelease, Clients: clients}, nil)
	return err
}
