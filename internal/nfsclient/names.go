package nfsclient

import (
	"context"

	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// File is a file's handle and its attributes when it was found.
type File struct {
	Handle Handle
	nfs3.Attr
}

// Lookup finds a name in a directory.
func (c *Client) Lookup(ctx context.Context, dir Handle, name string) (f File, err error) {
	err = c.call(ctx, nfs3.ProcLookup, func(e *xdr.Encoder) { dir.encodeName(e, name) }, func(d *xdr.Decoder) {
		f = File{decodeHandle(d), decodeOptionalAttr(d)}
	})
	return f, err
}

func (c *Client) make(ctx context.Context, procedure uint32, dir Handle, name string, rest func(*xdr.Encoder)) (f File, err error) {
	err = c.call(ctx, procedure, func(e *xdr.Encoder) {
		dir.encodeName(e, name)
		rest(e)
	}, func(d *xdr.Decoder) {
		if d.Bool() {
			f.Handle = decodeHandle(d)
		}
		f.Attr = decodeOptionalAttr(d)
	})
	if err == nil && f.Handle == "" {
		return c.Lookup(ctx, dir, name)
	}
	return f, err
}

// Create makes a regular file. how is nfs3.Unchecked or nfs3.Guarded.
func (c *Client) Create(ctx context.Context, dir Handle, name string, how nfs3.CreateMode, set nfs3.SetAttr) (File, error) {
	return c.make(ctx, nfs3.ProcCreate, dir, name, func(e *xdr.Encoder) {
		e.Uint32(uint32(how))
		set.Encode(e)
	})
}

// CreateExclusive makes a regular file, or finds the one that the same verifier made.
func (c *Client) CreateExclusive(ctx context.Context, dir Handle, name string, verifier uint64) (File, error) {
	return c.make(ctx, nfs3.ProcCreate, dir, name, func(e *xdr.Encoder) {
		e.Uint32(uint32(nfs3.Exclusive))
		e.Uint64(verifier)
	})
}

// Mkdir makes a directory.
func (c *Client) Mkdir(ctx context.Context, dir Handle, name string, set nfs3.SetAttr) (File, error) {
	return c.make(ctx, nfs3.ProcMkdir, dir, name, set.Encode)
}

// Symlink makes a symbolic link.
func (c *Client) Symlink(ctx context.Context, dir Handle, name, target string) (File, error) {
	return c.make(ctx, nfs3.ProcSymlink, dir, name, func(e *xdr.Encoder) {
		nfs3.SetAttr{}.Encode(e)
		e.String(target)
	})
}

// Mknod makes a device, a socket or a FIFO.
func (c *Client) Mknod(ctx context.Context, dir Handle, name string, t nfs3.Type, set nfs3.SetAttr, major, minor uint32) (File, error) {
	return c.make(ctx, nfs3.ProcMknod, dir, name, func(e *xdr.Encoder) {
		e.Uint32(uint32(t))
		switch t {
		case nfs3.BlockDevice, nfs3.CharDevice:
			set.Encode(e)
			e.Uint32(major)
			e.Uint32(minor)
		case nfs3.Socket, nfs3.FIFO:
			set.Encode(e)
		}
	})
}

// Remove removes a name that is not a directory's.
func (c *Client) Remove(ctx context.Context, dir Handle, name string) error {
	return c.call(ctx, nfs3.ProcRemove, func(e *xdr.Encoder) { dir.encodeName(e, name) }, nil)
}

// Rmdir removes an empty directory.
func (c *Client) Rmdir(ctx context.Context, dir Handle, name string) error {
	return c.call(ctx, nfs3.ProcRmdir, func(e *xdr.Encoder) { dir.encodeName(e, name) }, nil)
}

// Rename moves a name, replacing what is at the new one.
func (c *Client) Rename(ctx context.Context, fromDir Handle, fromName string, toDir Handle, toName string) error {
	return c.call(ctx, nfs3.ProcRename, func(e *xdr.Encoder) {
		fromDir.encodeName(e, fromName)
		toDir.encodeName(e, toName)
	}, nil)
}

// Link gives a file another name.
func (c *Client) Link(ctx context.Context, file, dir Handle, name string) error {
	return c.call(ctx, nfs3.ProcLink, func(e *xdr.Encoder) {
		file.encode(e)
		dir.encodeName(e, name)
	}, nil)
}

// Entry is a name in a directory. Of File, a listing always fills in FileID.
type Entry struct {
	Name   string
	Cookie uint64
	File
}

// ReadDir returns the page of at most maxBytes that follows cookie. With plus,
// it asks for handles and attributes, which the server may leave out.
func (c *Client) ReadDir(ctx context.Context, dir Handle, cookie uint64, maxBytes uint32, plus bool) (entries []Entry, eof bool, err error) {
	procedure := uint32(nfs3.ProcReadDir)
	if plus {
		procedure = nfs3.ProcReadDirPlus
	}
	err = c.call(ctx, procedure, func(e *xdr.Encoder) {
		dir.encode(e)
		e.Uint64(cookie)
		e.Uint64(0) // cookie verifier
		if plus {
			e.Uint32(maxBytes)
		}
		e.Uint32(maxBytes)
	}, func(d *xdr.Decoder) {
		decodeOptionalAttr(d)
		d.Uint64()
		for d.Bool() {
			fileID := d.Uint64()
			e := Entry{Name: d.String(oncrpc.MaxRecord), Cookie: d.Uint64()}
			if plus {
				if e.Attr = decodeOptionalAttr(d); d.Bool() {
					e.Handle = decodeHandle(d)
				}
			}
			e.FileID = fileID
			entries = append(entries, e)
		}
		eof = d.Bool()
	})
	return entries, eof, err
}
