package remote

import (
	"context"

	"flexsh/datapath/internal/vfs"
)

func (f fs) GetAttr(ctx context.Context, file vfs.FileID) (vfs.Attr, error) {
	r, _, err := f.do(ctx, request{Op: opGetAttr, File: file}, nil)
	return r.Attr, err
}

func (f fs) SetAttr(ctx context.Context, who vfs.Cred, file vfs.FileID, set vfs.SetAttr) (vfs.Change, error) {
	r, _, err := f.do(ctx, request{Op: opSetAttr, Who: who, File: file, Set: set}, nil)
	return r.Change, err
}

func (f fs) Lookup(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string) (vfs.Attr, error) {
	r, _, err := f.do(ctx, request{Op: opLookup, Who: who, File: dir, Name: name}, nil)
	return r.Attr, err
}

func (f fs) ReadDir(ctx context.Context, who vfs.Cred, dir vfs.FileID, cookie uint64, limit int, withAttrs bool) (vfs.Listing, error) {
	r, _, err := f.do(ctx, request{Op: opReadDir, Who: who, File: dir, Offset: cookie, Count: limit, Flag: withAttrs}, nil)
	return r.Listing, err
}

func (f fs) ReadLink(ctx context.Context, file vfs.FileID) (string, error) {
	r, _, err := f.do(ctx, request{Op: opReadLink, File: file}, nil)
	return r.Target, err
}

func (f fs) Xattrs(ctx context.Context, file vfs.FileID) ([]vfs.Xattr, error) {
	r, _, err := f.do(ctx, request{Op: opXattrs, File: file}, nil)
	return r.Xattrs, err
}

func (f fs) Read(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, buf []byte) (int, vfs.Attr, error) {
	r, data, err := f.do(ctx, request{Op: opRead, Who: who, File: file, Offset: offset, Count: len(buf)}, nil)
	return copy(buf, data), r.Attr, err
}

func (f fs) Write(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, data []byte, stable bool) (vfs.Written, error) {
	r, _, err := f.do(ctx, request{Op: opWrite, Who: who, File: file, Offset: offset, Flag: stable}, data)
	return vfs.Written{Change: r.Change, Stable: r.Stable, Verifier: r.Verifier}, err
}

func (f fs) Commit(ctx context.Context, file vfs.FileID) (uint64, error) {
	r, _, err := f.do(ctx, request{Op: opCommit, File: file}, nil)
	return r.Verifier, err
}

func (f fs) Create(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string, file vfs.NewFile) (vfs.Attr, vfs.Change, error) {
	r, _, err := f.do(ctx, request{Op: opCreate, Who: who, File: dir, Name: name, New: file}, nil)
	return r.Attr, r.Change, err
}

func (f fs) Link(ctx context.Context, who vfs.Cred, file, dir vfs.FileID, name string) (vfs.Attr, vfs.Change, error) {
	r, _, err := f.do(ctx, request{Op: opLink, Who: who, File: file, ToDir: dir, ToName: name}, nil)
	return r.Attr, r.Change, err
}

func (f fs) Remove(ctx context.Context, who vfs.Cred, dir vfs.FileID, name string, isDir bool) (vfs.Change, error) {
	r, _, err := f.do(ctx, request{Op: opRemove, Who: who, File: dir, Name: name, Flag: isDir}, nil)
	return r.Change, err
}

func (f fs) Rename(ctx context.Context, who vfs.Cred, fromDir vfs.FileID, fromName string, toDir vfs.FileID, toName string) (vfs.Change, vfs.Change, error) {
	r, _, err := f.do(ctx, request{Op: opRename, Who: who, File: fromDir, Name: fromName, ToDir: toDir, ToName: toName}, nil)
	return r.Change, r.ToChange, err
}

func (f fs) Space(ctx context.Context) (vfs.Space, error) {
	r, _, err := f.do(ctx, request{Op: opSpace}, nil)
	return r.Space, err
}

func (f fs) Lock(ctx context.Context, file vfs.FileID, lock vfs.Lock, intent vfs.LockIntent) error {
	_, _, err := f.do(ctx, request{Op: opLock, File: file, Lock: lock, Intent: intent}, nil)
	return err
}

func (f fs) Release(ctx context.Context, clients vfs.Clients) error {
	_, _, err := f.do(ctx, request{Op: opRelease, Clients: clients}, nil)
	return err
}
