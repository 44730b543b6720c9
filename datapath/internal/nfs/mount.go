package nfs

import (
	"context"

	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
)

// mountProgram keeps no list of who has mounted what: nothing would depend on
// it, and clients that crash would make it wrong. MOUNT has no status that says
// to try again, so a call that must wait loses its connection and is sent anew.
func (s *Server) mountProgram(vserverID string) oncrpc.Program {
	as := func(serve func(*request) error) oncrpc.Procedure {
		return oncrpc.Procedure{Serve: func(ctx context.Context, call *oncrpc.Call) error {
			return s.run(ctx, call, vserverID, serve)
		}}
	}
	return oncrpc.Program{Number: nfs3.MountProgram, Version: nfs3.Version, Procedures: []oncrpc.Procedure{
		nfs3.MountNull:    {Serve: Null},
		nfs3.MountMnt:     as(mount),
		nfs3.MountDump:    as(dump),
		nfs3.MountUmnt:    {Serve: Null},
		nfs3.MountUmntAll: {Serve: Null},
		nfs3.MountExport:  as(exports),
	}}
}

func mount(r *request) error {
	path := r.Args.String(maxString)
	if r.Args.Err() != nil {
		return oncrpc.ErrGarbage
	}
	if len(path) > nfs3.MaxMountPath {
		r.Reply.Uint32(uint32(nfs3.ErrNameTooLong))
		return nil
	}
	handle, flavors, err := r.server.ns.Mount(r.ctx, r.caller(), path)
	if err != nil {
		status := statusOf(err)
		switch status {
		case nfs3.ErrJukebox:
			return err
		case nfs3.ErrNotFound, nfs3.ErrAccess, nfs3.ErrNotDir, nfs3.ErrInvalid, nfs3.ErrNameTooLong:
		case nfs3.ErrStale:
			status = nfs3.ErrNotFound
		default:
			status = nfs3.ErrIO
		}
		r.Reply.Uint32(uint32(status))
		return nil
	}
	r.Reply.Uint32(uint32(nfs3.OK))
	r.Reply.Opaque(handle[:])
	PutFlavors(&r.Reply, flavors)
	return nil
}

func dump(r *request) error {
	r.Reply.Bool(false)
	return nil
}

// exports lists as many paths as fit in one reply.
func exports(r *request) error {
	paths, err := r.server.ns.Exports(r.ctx, r.caller())
	if err != nil {
		return err
	}
	for _, path := range paths {
		if len(path) <= nfs3.MaxMountPath && len(r.Reply.Buf) < 1<<20 {
			r.Reply.Bool(true)
			r.Reply.String(path)
			r.Reply.Bool(false) // no list of hosts: the caller is among them
		}
	}
	r.Reply.Bool(false)
	return nil
}
