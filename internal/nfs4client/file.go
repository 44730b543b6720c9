package nfs4client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"

	"flexsh/internal/nfs4"
	"flexsh/internal/xdr"
)

// Ways to open a file, and to deny it to others.
const (
	Read = 1 << iota
	Write
)

// File is an open file, with an open owner and a lock owner of its own.
type File struct {
	Handle string
	// Lost is why the open or a lock could not be reclaimed, or nil.
	Lost error

	client        *Client
	owner         string
	access, deny  uint32
	opened, locks nfs4.StateID
	held          []heldRange
}

type heldRange struct {
	kind           uint32
	offset, length uint64
}

// Open opens a path. For writing it creates the file if need be.
func (c *Client) Open(ctx context.Context, name string, access, deny uint32) (*File, error) {
	f := &File{client: c, owner: fmt.Sprint(rand.Uint64()), access: access, deny: deny}
	open := f.open(func(e *xdr.Encoder) {
		if e.Bool(access&Write != 0) {
			putWords(e, nfs4.CreateUnchecked, 0, 0)
		}
		e.Uint32(nfs4.ClaimName)
		e.String(path.Base(name))
	})
	if err := c.Do(ctx, append(Walk(path.Dir(name)), open, GetHandle(&f.Handle))...); err != nil {
		return nil, err
	}
	c.files[f] = true
	return f, nil
}

func (f *File) open(how func(*xdr.Encoder)) Op {
	return Op{Code: nfs4.OpOpen, Args: func(e *xdr.Encoder) {
		putWords(e, 0, f.access, f.deny)
		f.putOwner(e)
		how(e)
	}, Results: func(d *xdr.Decoder) {
		f.opened = nfs4.DecodeStateID(d)
		_, _, _, _ = d.Bool(), d.Uint64(), d.Uint64(), d.Uint32()
		_, _ = nfs4.DecodeBitmap(d), d.Uint32()
	}}
}

func (f *File) putOwner(e *xdr.Encoder) {
	e.Uint64(f.client.ID)
	e.String(f.owner)
}

func (f *File) do(ctx context.Context, op Op) error {
	return f.client.Do(ctx, Named(nfs4.OpPutFH, f.Handle), op)
}

// reclaim returns only the errors after which it must be tried again.
func (f *File) reclaim(ctx context.Context) error {
	f.locks = nfs4.StateID{}
	ops := []Op{f.open(func(e *xdr.Encoder) { putWords(e, 0, nfs4.ClaimPrevious, 0) })}
	for _, r := range f.held {
		ops = append(ops, f.lock(r, true))
	}
	for _, op := range ops {
		err := f.client.Once(ctx, Named(nfs4.OpPutFH, f.Handle), op)
		if status, answered := errors.AsType[nfs4.Status](err); answered && status != nfs4.ErrDelay && status != nfs4.ErrBadSession {
			f.Lost = err
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

// Close closes the file, and so releases its locks.
func (f *File) Close(ctx context.Context) error {
	defer delete(f.client.files, f)
	return f.do(ctx, Op{Code: nfs4.OpClose, Args: func(e *xdr.Encoder) {
		e.Uint32(0)
		f.opened.Encode(e)
	}})
}

// ReadAt reads up to count bytes, and at most 1 MiB.
func (f *File) ReadAt(ctx context.Context, offset uint64, count uint32) (data []byte, err error) {
	err = f.do(ctx, Op{Code: nfs4.OpRead, Args: func(e *xdr.Encoder) {
		f.opened.Encode(e)
		e.Uint64(offset)
		e.Uint32(count)
	}, Results: func(d *xdr.Decoder) {
		d.Bool()
		data = slices.Clone(d.Opaque(count))
	}})
	return data, err
}

// WriteAt makes one stable write of at most 1 MiB.
func (f *File) WriteAt(ctx context.Context, offset uint64, data []byte) error {
	return f.do(ctx, Op{Code: nfs4.OpWrite, Args: func(e *xdr.Encoder) {
		f.opened.Encode(e)
		e.Uint64(offset)
		e.Uint32(nfs4.FileSync)
		e.Opaque(data)
	}})
}

func (f *File) lock(r heldRange, reclaim bool) Op {
	return Op{Code: nfs4.OpLock, Args: func(e *xdr.Encoder) {
		e.Uint32(r.kind)
		e.Bool(reclaim)
		e.Uint64(r.offset)
		e.Uint64(r.length)
		e.Bool(true) // the server finds the owner's earlier locks by its name
		e.Uint32(0)
		f.opened.Encode(e)
		e.Uint32(0)
		f.putOwner(e)
	}, Results: func(d *xdr.Decoder) { f.locks = nfs4.DecodeStateID(d) }}
}

// Lock takes an nfs4.ReadLock or an nfs4.WriteLock, or fails with nfs4.ErrDenied.
func (f *File) Lock(ctx context.Context, kind uint32, offset, length uint64) error {
	r := heldRange{kind, offset, length}
	err := f.do(ctx, f.lock(r, false))
	if err == nil {
		f.held = append(f.held, r)
	}
	return err
}

// Unlock releases all the file's locks.
func (f *File) Unlock(ctx context.Context) error {
	defer func() { f.held = nil }()
	return f.do(ctx, Op{Code: nfs4.OpLockU, Args: func(e *xdr.Encoder) {
		putWords(e, nfs4.WriteLock, 0)
		f.locks.Seq = 0 // whichever is the latest
		f.locks.Encode(e)
		e.Uint64(0)
		e.Uint64(1<<64 - 1)
	}})
}
