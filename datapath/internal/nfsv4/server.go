// Package nfsv4 serves NFS versions 4.0 (RFC 7530) and 4.1 (RFC 8881). It
// translates between the wire and a namespace, and keeps what the protocol adds:
// clients, their leases and sessions, and the names of their opens and locks.
// The locks themselves are in the volumes. It grants clients no delegations, so
// it never calls one back.
//
// Invariants:
//  1. A state ID is handed out only after its volume has recorded the lock, and
//     is withdrawn only after the volume has dropped it or its client has ended.
//  2. One client's opens and locks of one file change one at a time (see file).
//  3. An ended client's locks are released only after its last request has
//     finished, so none is taken behind the release.
package nfsv4

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/nfs"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	"flexsh/internal/oncrpc"
)

// expireEvery is how often leases are looked at. They run in real time, since
// clients renew them by their own clocks.
const expireEvery = 250 * time.Millisecond

// Server serves any number of Vservers.
type Server struct {
	ns   *namespace.Namespace
	base *nfs.Server
	node string
	log  *slog.Logger

	mu       sync.Mutex
	vservers map[string]*clients
	expiring bool // whether the task that ends silent clients runs

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// NewServer returns a server for the node named, whose program base is to offer.
func NewServer(ns *namespace.Namespace, base *nfs.Server, node string, log *slog.Logger) *Server {
	s := &Server{ns: ns, base: base, node: node, log: log, vservers: map[string]*clients{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// Close forgets the clients but leaves their locks, for them to reclaim.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.tasks.Wait()
}

// Program returns the RPC program for one Vserver.
func (s *Server) Program(vserverID string) oncrpc.Program {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.vservers[vserverID] == nil {
		s.vservers[vserverID] = newClients(s.ns, vserverID)
	}
	known := s.vservers[vserverID]
	serve := func(ctx context.Context, call *oncrpc.Call) error {
		err := s.base.Run(ctx, call, vserverID, func(ctx context.Context, caller namespace.Caller) error {
			caller.Protocol = spec.ProtocolNFS4
			c := &compound{Call: call, ctx: ctx, server: s, clients: known, caller: caller}
			return c.serve()
		})
		if _, delayed := errors.AsType[*vfs.WaitError](err); delayed {
			return nil // the reply says so
		}
		return err
	}
	return oncrpc.Program{Number: nfs3.Program, Version: nfs4.Version, Procedures: []oncrpc.Procedure{
		{Serve: nfs.Null},
		nfs4.ProcCompound: {Serve: serve, Once: true},
	}}
}

// watchLeases starts to end silent clients, when there first is a client.
func (s *Server) watchLeases() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.expiring || s.ctx.Err() != nil {
		return
	}
	s.expiring = true
	s.tasks.Go(func() {
		ticker := time.NewTicker(expireEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				s.expire()
			case <-s.ctx.Done():
				return
			}
		}
	})
}

func (s *Server) expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, known := range s.vservers {
		for _, cl := range known.expire(time.Now()) {
			s.tasks.Go(func() { known.leave(cl) })
		}
	}
}
