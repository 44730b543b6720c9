// Package nfs serves NFS version 3 and MOUNT (RFC 1813). It only translates
// between the wire and a namespace.
package nfs

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
)

// Server serves any number of Vservers, each on its own listeners.
type Server struct {
	ns     *namespace.Namespace
	log    *slog.Logger
	rpc    *oncrpc.Server
	waits  *waitTable
	others []func(vserverID string) oncrpc.Program
}

// NewServer returns a server with no listeners. log may be nil.
func NewServer(ns *namespace.Namespace, log *slog.Logger) *Server {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	return &Server{ns: ns, log: log, rpc: oncrpc.NewServer(oncrpc.DefaultLimits(), log), waits: newWaitTable()}
}

// Serve offers a Vserver's volumes on l until either is closed. It returns at once.
func (s *Server) Serve(l net.Listener, vserverID string) {
	s.rpc.Serve(l, s.programs(vserverID)...)
}

// ServePortmap tells clients on l that what Serve offers is at an address.
func (s *Server) ServePortmap(l net.Listener, vserverID string, at netip.AddrPort) {
	s.rpc.Serve(l, oncrpc.Portmap(oncrpc.TCP, at, s.programs(vserverID))...)
}

// ServeDatagrams offers one program over UDP, with a portmapper that leads to it.
func (s *Server) ServeDatagrams(socket *net.UDPConn, program oncrpc.Program) {
	own, _ := netip.ParseAddrPort(socket.LocalAddr().String()) // a UDP socket has an IP address
	s.rpc.ServeDatagrams(socket, append(oncrpc.Portmap(oncrpc.UDP, own, []oncrpc.Program{program}), program)...)
}

func (s *Server) programs(vserverID string) []oncrpc.Program {
	programs := []oncrpc.Program{s.nfsProgram(vserverID), s.mountProgram(vserverID)}
	for _, other := range s.others {
		programs = append(programs, other(vserverID))
	}
	return programs
}

// Waits lists the requests that are waiting or were last told to try again, newest first.
func (s *Server) Waits() []spec.Wait { return s.waits.list() }

// Close ends all connections at once, and then waits for the requests in
// progress. One whose change has been sent to an origin ends only with the
// answer or with its volume.
func (s *Server) Close() { s.rpc.Close() }

// procedure describes an NFS procedure other than NULL.
type procedure struct {
	// serve writes the results that follow a status of OK.
	serve func(*request) error
	// absent counts the optional attributes that follow any other status.
	absent int
	// changes marks a procedure that must not run twice for one call.
	changes bool
}

func (s *Server) nfsProgram(vserverID string) oncrpc.Program {
	table := []procedure{
		nfs3.ProcGetAttr:     {serve: getAttr},
		nfs3.ProcSetAttr:     {serve: setAttr, absent: 2, changes: true},
		nfs3.ProcLookup:      {serve: lookup, absent: 1},
		nfs3.ProcAccess:      {serve: access, absent: 1},
		nfs3.ProcReadLink:    {serve: readLink, absent: 1},
		nfs3.ProcRead:        {serve: read, absent: 1},
		nfs3.ProcWrite:       {serve: write, absent: 2, changes: true},
		nfs3.ProcCreate:      {serve: create, absent: 2, changes: true},
		nfs3.ProcMkdir:       {serve: mkdir, absent: 2, changes: true},
		nfs3.ProcSymlink:     {serve: symlink, absent: 2, changes: true},
		nfs3.ProcMknod:       {serve: mknod, absent: 2, changes: true},
		nfs3.ProcRemove:      {serve: remove, absent: 2, changes: true},
		nfs3.ProcRmdir:       {serve: remove, absent: 2, changes: true},
		nfs3.ProcRename:      {serve: rename, absent: 4, changes: true},
		nfs3.ProcLink:        {serve: link, absent: 3, changes: true},
		nfs3.ProcReadDir:     {serve: readDir, absent: 1},
		nfs3.ProcReadDirPlus: {serve: readDir, absent: 1},
		nfs3.ProcFSStat:      {serve: fsStat, absent: 1},
		nfs3.ProcFSInfo:      {serve: fsInfo, absent: 1},
		nfs3.ProcPathConf:    {serve: pathConf, absent: 1},
		nfs3.ProcCommit:      {serve: commit, absent: 2},
	}
	procedures := []oncrpc.Procedure{nfs3.ProcNull: {Serve: Null}}
	for _, p := range table[1:] {
		procedures = append(procedures, oncrpc.Procedure{
			Once: p.changes,
			Serve: func(ctx context.Context, call *oncrpc.Call) error {
				return s.answer(ctx, call, vserverID, p)
			},
		})
	}
	return oncrpc.Program{Number: nfs3.Program, Version: nfs3.Version, Procedures: procedures}
}

func (s *Server) answer(ctx context.Context, call *oncrpc.Call, vserverID string, p procedure) error {
	start := len(call.Reply.Buf)
	call.Reply.Uint32(uint32(nfs3.OK))
	err := s.run(ctx, call, vserverID, p.serve)
	if err == nil || errors.Is(err, oncrpc.ErrGarbage) || errors.Is(err, vfs.ErrOutcomeUnknown) {
		return err
	}
	status := statusOf(err)
	if status == nfs3.ErrIO {
		s.log.Warn("NFS request failed", "client", call.Client, "procedure", call.Procedure, "error", err)
	}
	call.Transient = status == nfs3.ErrJukebox
	call.Reply.Buf = call.Reply.Buf[:start]
	call.Reply.Uint32(uint32(status))
	for range p.absent {
		call.Reply.Bool(false)
	}
	return nil
}

// run serves a call, and keeps the table of waits up to date with it.
func (s *Server) run(ctx context.Context, call *oncrpc.Call, vserverID string, serve func(*request) error) error {
	r := &request{Call: call, server: s, vserverID: vserverID}
	s.waits.begin(&r.waiter, call)
	if r.ctx = vfs.WithWaitNote(ctx, r.waiter.note); call.Serial {
		r.ctx = vfs.WithLater(r.ctx, &call.Later)
	}
	err := serve(r)
	r.waiter.end(err)
	return err
}

func statusOf(err error) nfs3.Status {
	if status, ok := errors.AsType[nfs3.Status](err); ok {
		return status
	}
	if _, ok := errors.AsType[*vfs.WaitError](err); ok {
		return nfs3.ErrJukebox
	}
	if errors.Is(err, namespace.ErrBadHandle) {
		return nfs3.ErrBadHandle
	}
	if errors.Is(err, vfs.ErrLocked) {
		return nfs3.ErrAccess
	}
	return nfs3.Status(vfs.ErrnoOf(err))
}
