package nfs

import (
	"context"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
)

// maxString is above the longest name and link target, so that a client that
// sends a longer one is told "name too long".
const maxString = 64 << 10

// request is one call. A procedure reads all its arguments, opens its file, and
// then writes its results.
type request struct {
	*oncrpc.Call
	ctx       context.Context
	server    *Server
	vserverID string
	waiter    waiter
}

func (r *request) caller() namespace.Caller {
	c := namespace.Caller{VserverID: r.vserverID, Addr: r.Client.Addr(), Protocol: spec.ProtocolNFS3, Flavor: spec.FlavorNone}
	if r.Cred.Flavor == oncrpc.AuthSys {
		c.Flavor = spec.FlavorSys
		c.Cred = vfs.Cred{UID: r.Cred.UID, GID: r.Cred.GID, Groups: r.Cred.Groups}
	}
	return c
}

// resolve finds a handle's file, unless the arguments were malformed.
func (r *request) resolve(handle []byte) (namespace.File, error) {
	if r.Args.Err() != nil {
		return namespace.File{}, oncrpc.ErrGarbage
	}
	return r.server.ns.Open(r.ctx, r.caller(), handle)
}

// open is resolve for the file on whose volume the request is counted and charged.
func (r *request) open(handle []byte) (namespace.File, error) {
	f, err := r.resolve(handle)
	if err != nil {
		return f, err
	}
	return f, f.Admit(r.ctx)
}

func (r *request) handleArg() []byte { return r.Args.Opaque(nfs3.MaxHandle) }

func (r *request) nameArg() (dir []byte, name string) { return r.handleArg(), r.Args.String(maxString) }

func (r *request) setAttrArg() vfs.SetAttr {
	s := nfs3.DecodeSetAttr(&r.Args)
	if s.Mode != nil {
		*s.Mode &= 0o7777 // some clients send the file's type too
	}
	setTime := func(t *nfs3.SetTime) *vfs.SetTime {
		if t == nil {
			return nil
		}
		return &vfs.SetTime{Now: t.Now, At: vfs.Time(t.At)}
	}
	return vfs.SetAttr{Mode: s.Mode, UID: s.UID, GID: s.GID, Size: s.Size, Atime: setTime(s.Atime), Mtime: setTime(s.Mtime)}
}

// In what follows, f is any file in the volume that the results describe.

func (r *request) putHandle(f namespace.File, id vfs.FileID) {
	handle := f.HandleOf(id)
	r.Reply.Opaque(handle[:])
}

func (r *request) putAttr(f namespace.File, a *vfs.Attr) {
	attr := nfs3.Attr{
		Type: nfs3.Type(a.Type), Mode: a.Mode, Links: a.Links, UID: a.UID, GID: a.GID,
		Size: a.Size, Used: a.Used, Major: a.Device.Major, Minor: a.Device.Minor,
		FSID: f.FSIDOf(a.ID), FileID: uint64(a.ID.Inode),
		Atime: nfs3.Time(a.Atime), Mtime: nfs3.Time(a.Mtime), Ctime: nfs3.Time(a.Ctime),
	}
	attr.Encode(&r.Reply)
}

// putOptionalAttr writes a post_op_attr. Attributes that an operation did not
// yield are left out, because fetching them could recall a file.
func (r *request) putOptionalAttr(f namespace.File, a *vfs.Attr) {
	if r.Reply.Bool(a != nil) {
		r.putAttr(f, a)
	}
}

// putChange writes a wcc_data.
func (r *request) putChange(f namespace.File, c *vfs.Change) {
	if r.Reply.Bool(c.Before != nil) {
		r.Reply.Uint64(c.Before.Size)
		nfs3.Time(c.Before.Mtime).Encode(&r.Reply)
		nfs3.Time(c.Before.Ctime).Encode(&r.Reply)
	}
	r.putOptionalAttr(f, &c.After)
}
