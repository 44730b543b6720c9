package nfsv4

import (
	"cmp"
	"errors"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/nfs"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// access uses NFSv3's rights, whose values are the same.
func access(c *compound) error {
	asked := nfs3.Access(c.Args.Uint32())
	if err := c.admit(); err != nil {
		return err
	}
	attr, err := c.attrOf(&c.current)
	if err != nil {
		return err
	}
	meaningful, granted := nfs.Rights(c.current.File, attr)
	c.Reply.Uint32(uint32(meaningful & asked))
	c.Reply.Uint32(uint32(granted & asked))
	return nil
}

func readLink(c *compound) error {
	if err := c.admit(); err != nil {
		return err
	}
	target, err := c.current.ReadLink(c.ctx)
	if errors.Is(err, vfs.ErrInvalid) && c.minor > 0 {
		return nfs4.ErrWrongType
	}
	c.Reply.String(target)
	return err
}

// use runs a read, a write or a truncation of the current file under a state ID.
func (c *compound) use(id nfs4.StateID, access vfs.Access, do func(namespace.File) error) error {
	if err := c.hasFile(); err != nil {
		return err
	}
	if id == nfs4.Anonymous || id == nfs4.Bypass {
		return c.typeError(do(c.current.File))
	}
	st, err := c.findState(id)
	if err != nil {
		return err
	}
	opened, err := c.clients.accessOf(st, c.resolve(id))
	if err != nil {
		return err
	}
	f := c.current.OpenedBy(&st.file.client.Client)
	if opened&access == 0 {
		if access == vfs.WriteAccess {
			return nfs4.ErrOpenMode
		}
		f = c.current.File // a client reads the pages that it writes in part
	}
	if err = do(f); errors.Is(err, vfs.ErrLockLost) {
		return cmp.Or(c.changing(st.file.client, c.revoke), err)
	}
	return err
}

// typeError refines the error of an operation that needs a regular file.
func (c *compound) typeError(err error) error {
	if !errors.Is(err, vfs.ErrInvalid) || c.minor == 0 {
		return err
	}
	switch attr, _ := c.attrOf(&c.current); {
	case attr == nil || attr.Type == vfs.Regular:
		return err
	case attr.Type == vfs.Symlink:
		return nfs4.ErrSymlink
	}
	return nfs4.ErrWrongType
}

// readHeadBytes precede a READ's data: EOF and length.
const readHeadBytes = 8

func read(c *compound) error {
	id, offset, asked := nfs4.DecodeStateID(&c.Args), c.Args.Uint64(), c.Args.Uint32()
	return c.use(id, vfs.ReadAccess, func(f namespace.File) error {
		count := int(min(asked, f.MaxTransfer()))
		if _, err := c.room(readHeadBytes + xdr.Padded(count)); err != nil {
			return err
		}
		// The volume reads straight into the place that the data has in the reply.
		c.Reserve(readHeadBytes + xdr.Padded(count))
		at := len(c.Reply.Buf) + readHeadBytes
		n, attr, err := f.Read(c.ctx, offset, c.Reply.Buf[at:at+count:at+count])
		if err != nil {
			return err
		}
		c.admitted, c.current.attr = true, &attr
		c.Reply.Bool(offset+uint64(n) >= attr.Size)
		c.Reply.OpaqueInPlace(n)
		return nil
	})
}

func write(c *compound) error {
	id, offset := nfs4.DecodeStateID(&c.Args), c.Args.Uint64()
	stability, data := c.Args.AtMost(nfs4.FileSync), c.Args.Opaque(oncrpc.MaxRecord)
	return c.use(id, vfs.WriteAccess, func(f namespace.File) error {
		count := min(uint32(len(data)), f.MaxTransfer())
		written, err := f.Write(c.ctx, offset, data[:count], stability != nfs4.Unstable)
		if err != nil {
			return err
		}
		c.admitted, stability = true, nfs4.Unstable
		if c.noteChange(written.After); written.Stable {
			stability = nfs4.FileSync
		}
		c.Reply.Uint32(count)
		c.Reply.Uint32(stability)
		c.Reply.Uint64(written.Verifier)
		return nil
	})
}

// commit covers the whole file, whatever range is asked for.
func commit(c *compound) error {
	offset, count := c.Args.Uint64(), c.Args.Uint32()
	if err := c.admit(); err != nil {
		return err
	}
	if offset+uint64(count) < offset {
		return nfs4.ErrInvalid
	}
	verifier, err := c.current.Commit(c.ctx)
	c.Reply.Uint64(verifier)
	return err
}

func setAttr(c *compound) error {
	id := nfs4.DecodeStateID(&c.Args)
	set, given, badAttrs := c.settingsArg()
	if err := cmp.Or(c.admit(), badAttrs); err != nil {
		return err
	}
	if set.Size == nil {
		id = nfs4.Anonymous // only a change of size needs the file open
	}
	given.Encode(&c.Reply)
	return c.use(id, vfs.WriteAccess, func(f namespace.File) error {
		change, err := f.SetAttr(c.ctx, set)
		if err == nil {
			c.noteChange(change.After)
		}
		return err
	})
}
