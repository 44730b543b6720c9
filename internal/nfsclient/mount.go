package nfsclient

import (
	"bytes"
	"context"
	"errors"
	"path"
	"slices"
	"strings"

	"flexsh/internal/nfs3"
)

// Mount is a mounted directory. Its methods take paths below that directory,
// with or without a leading slash. They cross junctions and follow no symbolic links.
type Mount struct {
	Client *Client
	Root   Handle
}

// Mount mounts a directory of the server's namespace.
func (c *Client) Mount(ctx context.Context, dir string) (Mount, error) {
	root, err := c.MountHandle(ctx, dir)
	return Mount{Client: c, Root: root}, err
}

// As returns the same mount for another user.
func (m Mount) As(uid, gid uint32, groups ...uint32) Mount {
	return Mount{Client: m.Client.As(uid, gid, groups...), Root: m.Root}
}

// parent returns the directory that holds a path's last name, and that name.
func (m Mount) parent(ctx context.Context, p string) (Handle, string, error) {
	names := strings.Split(path.Clean("/" + p)[1:], "/")
	dir, last := m.Root, names[len(names)-1]
	for _, name := range names[:len(names)-1] {
		f, err := m.Client.Lookup(ctx, dir, name)
		if err != nil {
			return "", "", err
		}
		dir = f.Handle
	}
	if last == "" {
		last = "."
	}
	return dir, last, nil
}

// Stat finds a file.
func (m Mount) Stat(ctx context.Context, p string) (File, error) {
	dir, name, err := m.parent(ctx, p)
	if err != nil {
		return File{}, err
	}
	return m.Client.Lookup(ctx, dir, name)
}

// Create makes a file of mode 0644, or empties the one that is there.
func (m Mount) Create(ctx context.Context, p string) (File, error) {
	dir, name, err := m.parent(ctx, p)
	if err != nil {
		return File{}, err
	}
	return m.Client.Create(ctx, dir, name, nfs3.Unchecked, nfs3.SetAttr{Mode: new(uint32(0o644)), Size: new(uint64(0))})
}

// Mkdir makes a directory of mode 0755.
func (m Mount) Mkdir(ctx context.Context, p string) (File, error) {
	dir, name, err := m.parent(ctx, p)
	if err != nil {
		return File{}, err
	}
	return m.Client.Mkdir(ctx, dir, name, nfs3.SetAttr{Mode: new(uint32(0o755))})
}

// MkdirAll makes a directory and those above it, where they are missing.
func (m Mount) MkdirAll(ctx context.Context, p string) (File, error) {
	p = path.Clean("/" + p)
	f, err := m.Stat(ctx, p)
	if err == nil && f.Type != nfs3.Directory {
		return File{}, nfs3.ErrNotDir
	}
	if !errors.Is(err, nfs3.ErrNotFound) || p == "/" {
		return f, err
	}
	if _, err := m.MkdirAll(ctx, path.Dir(p)); err != nil {
		return File{}, err
	}
	if f, err = m.Mkdir(ctx, p); errors.Is(err, nfs3.ErrExist) {
		return m.Stat(ctx, p)
	}
	return f, err
}

// Remove removes a file or an empty directory.
func (m Mount) Remove(ctx context.Context, p string) error {
	dir, name, err := m.parent(ctx, p)
	if err != nil {
		return err
	}
	if err := m.Client.Remove(ctx, dir, name); !errors.Is(err, nfs3.ErrIsDir) {
		return err
	}
	return m.Client.Rmdir(ctx, dir, name)
}

// Rename moves a file, replacing what is at the new path.
func (m Mount) Rename(ctx context.Context, from, to string) error {
	fromDir, fromName, err := m.parent(ctx, from)
	if err != nil {
		return err
	}
	toDir, toName, err := m.parent(ctx, to)
	if err != nil {
		return err
	}
	return m.Client.Rename(ctx, fromDir, fromName, toDir, toName)
}

// List returns a directory's entries with their attributes, by name, without
// "." and "..". An entry that the client may not look up has a Type of zero.
func (m Mount) List(ctx context.Context, p string) ([]Entry, error) {
	dir, err := m.Stat(ctx, p)
	if err != nil {
		return nil, err
	}
	var all []Entry
	for cookie, eof := uint64(0), false; !eof; {
		var page []Entry
		if page, eof, err = m.Client.ReadDir(ctx, dir.Handle, cookie, 64<<10, true); err != nil {
			return nil, err
		}
		if len(page) == 0 && !eof {
			return nil, errNoProgress
		}
		for _, e := range page {
			cookie = e.Cookie
			if e.Name == "." || e.Name == ".." {
				continue
			}
			if e.Handle == "" || e.Type == 0 {
				if e.File, err = m.Client.Lookup(ctx, dir.Handle, e.Name); errors.Is(err, nfs3.ErrNotFound) {
					continue
				} else if err != nil && !errors.Is(err, nfs3.ErrAccess) {
					return nil, err
				}
			}
			all = append(all, e)
		}
	}
	slices.SortFunc(all, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return all, nil
}

// WriteFile creates or replaces a file, with stable writes.
func (m Mount) WriteFile(ctx context.Context, p string, data []byte) error {
	f, err := m.Create(ctx, p)
	if err != nil {
		return err
	}
	return m.Client.WriteAt(ctx, f.Handle, 0, data)
}

// ReadFile returns all of a file.
func (m Mount) ReadFile(ctx context.Context, p string) ([]byte, error) {
	f, err := m.Stat(ctx, p)
	if err != nil {
		return nil, err
	}
	var data bytes.Buffer
	_, err = m.Client.Download(ctx, f.Handle, &data, Transfer{RequestBytes: int(min(max(f.Size, 4096), maxRequest))})
	return data.Bytes(), err
}
