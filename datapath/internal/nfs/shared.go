package nfs

import (
	"context"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// This file has what the other programs on the NFS port share with NFSv3.

// Offer adds programs to those that Serve offers. It must be called before that.
func (s *Server) Offer(programs ...func(vserverID string) oncrpc.Program) {
	s.others = append(s.others, programs...)
}

// Null is the procedure that does nothing.
func Null(context.Context, *oncrpc.Call) error { return nil }

// Run serves a call of another program, and lists it in Waits while it waits
// or if serve returns a *vfs.WaitError.
func (s *Server) Run(ctx context.Context, call *oncrpc.Call, vserverID string, serve func(context.Context, namespace.Caller) error) error {
	return s.run(ctx, call, vserverID, func(r *request) error { return serve(r.ctx, r.caller()) })
}

// Rights returns the rights that mean something for a file, and those of them that the caller has.
func Rights(f namespace.File, attr *vfs.Attr) (meaningful, granted nfs3.Access) {
	grant := func(access nfs3.Access, needs vfs.Right) {
		if meaningful |= access; f.May(attr, needs) {
			granted |= access
		}
	}
	grant(nfs3.AccessRead, vfs.MayRead)
	if attr.Type == vfs.Directory {
		grant(nfs3.AccessLookup, vfs.MayExec)
		grant(nfs3.AccessModify|nfs3.AccessExtend|nfs3.AccessDelete, vfs.MayWrite|vfs.MayExec)
	} else {
		grant(nfs3.AccessExecute, vfs.MayExec)
		grant(nfs3.AccessModify|nfs3.AccessExtend, vfs.MayWrite)
	}
	return meaningful, granted
}

// PutFlavors writes a list of authentication flavours.
func PutFlavors(e *xdr.Encoder, flavors []spec.Flavor) {
	e.Uint32(uint32(len(flavors)))
	for _, name := range flavors {
		flavor := oncrpc.AuthNone
		if name == spec.FlavorSys {
			flavor = oncrpc.AuthSys
		}
		e.Uint32(uint32(flavor))
	}
}
