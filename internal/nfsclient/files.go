package nfsclient

import (
	"context"

	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// GetAttr returns a file's attributes.
func (c *Client) GetAttr(ctx context.Context, file Handle) (attr nfs3.Attr, err error) {
	err = c.call(ctx, nfs3.ProcGetAttr, file.encode, func(d *xdr.Decoder) { attr = nfs3.DecodeAttr(d) })
	return attr, err
}

// SetAttr changes a file's attributes and returns the new ones.
func (c *Client) SetAttr(ctx context.Context, file Handle, set nfs3.SetAttr) (nfs3.Attr, error) {
	return c.SetAttrIf(ctx, file, set, nil)
}

// SetAttrIf is SetAttr that fails with ErrNotSync unless ctime is nil or the file's.
func (c *Client) SetAttrIf(ctx context.Context, file Handle, set nfs3.SetAttr, ctime *nfs3.Time) (attr nfs3.Attr, err error) {
	err = c.call(ctx, nfs3.ProcSetAttr, func(e *xdr.Encoder) {
		file.encode(e)
		set.Encode(e)
		if e.Bool(ctime != nil) {
			ctime.Encode(e)
		}
	}, func(d *xdr.Decoder) { attr = decodeChange(d) })
	return attr, err
}

// Access returns those of the rights in want that the client has.
func (c *Client) Access(ctx context.Context, file Handle, want nfs3.Access) (granted nfs3.Access, err error) {
	err = c.call(ctx, nfs3.ProcAccess, func(e *xdr.Encoder) {
		file.encode(e)
		e.Uint32(uint32(want))
	}, func(d *xdr.Decoder) {
		decodeOptionalAttr(d)
		granted = nfs3.Access(d.Uint32())
	})
	return granted, err
}

// ReadLink returns a symbolic link's target.
func (c *Client) ReadLink(ctx context.Context, file Handle) (target string, err error) {
	err = c.call(ctx, nfs3.ProcReadLink, file.encode, func(d *xdr.Decoder) {
		decodeOptionalAttr(d)
		target = d.String(oncrpc.MaxRecord)
	})
	return target, err
}

// Read makes one READ call, which may fill less than buf.
func (c *Client) Read(ctx context.Context, file Handle, offset uint64, buf []byte) (n int, eof bool, err error) {
	err = c.call(ctx, nfs3.ProcRead, func(e *xdr.Encoder) {
		file.encode(e)
		e.Uint64(offset)
		e.Uint32(uint32(len(buf)))
	}, func(d *xdr.Decoder) {
		decodeOptionalAttr(d)
		d.Uint32()
		eof = d.Bool()
		n = copy(buf, d.Opaque(uint32(len(buf))))
	})
	return n, eof, err
}

// Written is the result of one WRITE call.
type Written struct {
	Count     int
	Stability nfs3.Stability
	Verifier  uint64
	Attr      nfs3.Attr
}

// Write makes one WRITE call of at most 1 MiB, which may store less than data.
func (c *Client) Write(ctx context.Context, file Handle, offset uint64, data []byte, how nfs3.Stability) (w Written, err error) {
	if data == nil {
		data = []byte{}
	}
	err = c.do(ctx, oncrpc.Request{
		Target: target(nfs3.Program, nfs3.ProcWrite),
		Args: func(e *xdr.Encoder) {
			file.encode(e)
			e.Uint64(offset)
			e.Uint32(uint32(len(data)))
			e.Uint32(uint32(how))
		},
		Data: data,
		Results: func(d *xdr.Decoder) {
			w.Attr = decodeChange(d)
			w.Count, w.Stability, w.Verifier = int(d.AtMost(uint32(len(data)))), nfs3.Stability(d.Uint32()), d.Uint64()
		},
	})
	return w, err
}

// Commit makes a file's unstable writes durable, and returns the write verifier.
func (c *Client) Commit(ctx context.Context, file Handle) (verifier uint64, err error) {
	err = c.call(ctx, nfs3.ProcCommit, func(e *xdr.Encoder) {
		file.encode(e)
		e.Uint64(0)
		e.Uint32(0)
	}, func(d *xdr.Decoder) {
		decodeChange(d)
		verifier = d.Uint64()
	})
	return verifier, err
}

// Space is a file system's capacity.
type Space struct {
	TotalBytes, FreeBytes, AvailableBytes uint64
	TotalFiles, FreeFiles, AvailableFiles uint64
}

// FSStat returns the capacity of a file's file system.
func (c *Client) FSStat(ctx context.Context, file Handle) (s Space, err error) {
	err = c.call(ctx, nfs3.ProcFSStat, file.encode, func(d *xdr.Decoder) {
		decodeOptionalAttr(d)
		s = Space{d.Uint64(), d.Uint64(), d.Uint64(), d.Uint64(), d.Uint64(), d.Uint64()}
	})
	return s, err
}

// Info is what a file system says of its transfers, in bytes.
type Info struct {
	ReadMax, ReadPreferred, ReadMultiple    uint32
	WriteMax, WritePreferred, WriteMultiple uint32
	ListingPreferred                        uint32
	MaxFileSize                             uint64
}

// FSInfo returns the transfer sizes of a file's file system.
func (c *Client) FSInfo(ctx context.Context, file Handle) (info Info, err error) {
	err = c.call(ctx, nfs3.ProcFSInfo, file.encode, func(d *xdr.Decoder) {
		decodeOptionalAttr(d)
		info = Info{d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32(), d.Uint64()}
	})
	return info, err
}

// PathConf returns the most links to a file and the most bytes in a name.
func (c *Client) PathConf(ctx context.Context, file Handle) (maxLinks, maxName uint32, err error) {
	err = c.call(ctx, nfs3.ProcPathConf, file.encode, func(d *xdr.Decoder) {
		decodeOptionalAttr(d)
		maxLinks, maxName = d.Uint32(), d.Uint32()
	})
	return maxLinks, maxName, err
}
