// Package nlm serves NFSv3's locks: version 4 of the Network Lock Manager, and
// the one call of the status monitor by which a client says that it has restarted.
//
// The locks are in the volumes and belong to no node and no run, so a restart
// of the server needs neither a grace period nor a word to its clients. The
// server never calls a client: one that waits for a lock is told to ask again.
package nlm

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/nfs"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/oncrpc"
)

// The RPC programs.
const (
	lockProgram, lockVersion     = 100021, 4
	statusProgram, statusVersion = 100024, 1

	procTest, procLock, procCancel, procUnlock     = 1, 2, 3, 4
	procShare, procUnshare, procLockOnly, procFree = 20, 21, 22, 23
	procNotify                                     = 6

	maxObject = 1024 // bytes in a name, a handle or a cookie
)

type status uint32

const (
	granted status = iota
	denied
	deniedNoLocks
	_
	deniedForNow // meant for a grace period; the client asks again after a pause
	_
	readOnly
	staleHandle
	_
	failed
)

// Server serves any number of Vservers.
type Server struct {
	ns   *namespace.Namespace
	base *nfs.Server

	mu      sync.Mutex
	pending map[*attempt]struct{}
}

// attempt is a lock that is being waited for.
type attempt struct {
	handle string
	lock   vfs.Lock
	cancel context.CancelFunc
	done   chan struct{}
}

// NewServer returns a server whose programs base is to offer.
func NewServer(ns *namespace.Namespace, base *nfs.Server) *Server {
	return &Server{ns: ns, base: base, pending: map[*attempt]struct{}{}}
}

// request is one call.
type request struct {
	*oncrpc.Call
	*Server
	ctx    context.Context
	caller namespace.Caller
	handle []byte
}

func (s *Server) program(vserverID string, number, version uint32, table map[int]func(*request) error) oncrpc.Program {
	p := oncrpc.Program{Number: number, Version: version, Procedures: []oncrpc.Procedure{{Serve: nfs.Null}}}
	for i := 1; i <= procFree; i++ {
		p.Procedures = append(p.Procedures, oncrpc.Procedure{Once: number == lockProgram && i != procTest, Serve: func(ctx context.Context, call *oncrpc.Call) error {
			if table[i] == nil {
				return oncrpc.ErrNoProcedure
			}
			err := s.base.Run(ctx, call, vserverID, func(ctx context.Context, caller namespace.Caller) error {
				return table[i](&request{Call: call, Server: s, ctx: ctx, caller: caller})
			})
			if call.Transient {
				return nil // the reply says to ask again
			}
			return err
		}})
	}
	return p
}

// LockProgram returns the lock manager of one Vserver. It has the procedures
// that are answered with a reply, and none of those answered with a call.
func (s *Server) LockProgram(vserverID string) oncrpc.Program {
	return s.program(vserverID, lockProgram, lockVersion, map[int]func(*request) error{
		procTest: test, procLock: lock, procLockOnly: lock, procCancel: cancel, procUnlock: unlock,
		procShare: share, procUnshare: share, procFree: restarted,
	})
}

// StatusProgram returns the status monitor of one Vserver.
func (s *Server) StatusProgram(vserverID string) oncrpc.Program {
	return s.program(vserverID, statusProgram, statusVersion, map[int]func(*request) error{procNotify: restarted})
}

// echoCookie begins a reply.
func (r *request) echoCookie() { r.Reply.Opaque(r.Args.Opaque(maxObject)) }

func (r *request) address() string { return r.caller.Addr.Unmap().String() }

// ownerArg reads a client's name, a file handle and an owner's name.
func (r *request) ownerArg() vfs.Owner {
	client := vfs.Client{Protocol: spec.LockNLM, ID: r.Args.String(maxObject), Address: r.address()}
	r.handle = r.Args.Opaque(maxObject)
	return vfs.Owner{Client: client, Name: r.Args.String(maxObject)}
}

// lockArg reads an nlm4_lock. A length of zero reaches to the end of the file.
func (r *request) lockArg(kind vfs.LockKind) vfs.Lock {
	l := vfs.Lock{Owner: r.ownerArg(), Kind: kind}
	l.Owner.Name = fmt.Sprintf("%d:%s", r.Args.Uint32(), l.Owner.Name)
	offset, length := r.Args.Uint64(), r.Args.Uint64()
	if l.First, l.Last = offset, offset+length-1; length == 0 || l.Last < offset {
		l.Last = vfs.EndOfFile
	}
	return l
}

func (r *request) kindArg() vfs.LockKind {
	if exclusive := r.Args.Bool(); exclusive {
		return vfs.WriteLock
	}
	return vfs.ReadLock
}

// answer runs do on the request's file, and writes the status.
func (r *request) answer(do func(namespace.File) error) error {
	if r.Args.Err() != nil {
		return oncrpc.ErrGarbage
	}
	open := r.ns.Open
	if r.Procedure == procUnlock || r.Procedure == procUnshare {
		open = r.ns.OpenToUnlock
	}
	f, err := open(r.ctx, r.caller, r.handle)
	if err == nil {
		err = f.Admit(r.ctx)
	}
	if err == nil {
		err = do(f)
	}
	if errors.Is(err, vfs.ErrOutcomeUnknown) {
		return err
	}
	outcome := statusOf(err)
	if r.Reply.Uint32(uint32(outcome)); outcome == deniedForNow {
		r.Transient = true
		return err
	}
	return nil
}

func statusOf(err error) status {
	_, waiting := errors.AsType[*vfs.WaitError](err)
	switch {
	case err == nil:
		return granted
	case waiting:
		return deniedForNow
	case errors.Is(err, vfs.ErrLocked):
		return denied
	case errors.Is(err, vfs.ErrManyLocks):
		return deniedNoLocks
	case errors.Is(err, vfs.ErrReadOnly):
		return readOnly
	case errors.Is(err, vfs.ErrStale), errors.Is(err, namespace.ErrBadHandle):
		return staleHandle
	}
	return failed
}

func test(r *request) error {
	r.echoCookie()
	l := r.lockArg(r.kindArg())
	var conflict *vfs.ConflictError
	err := r.answer(func(f namespace.File) error {
		err := f.Lock(r.ctx, l, vfs.Test)
		conflict, _ = errors.AsType[*vfs.ConflictError](err)
		return err
	})
	if conflict != nil {
		other := &conflict.With
		r.Reply.Bool(other.Kind == vfs.WriteLock)
		r.Reply.Uint32(0) // the holder's process and name are its own business
		r.Reply.Opaque(nil)
		r.Reply.Uint64(other.First)
		if other.Last == vfs.EndOfFile {
			r.Reply.Uint64(0)
		} else {
			r.Reply.Uint64(other.Last - other.First + 1)
		}
	}
	return err
}

// lock treats a reclaim like any other request, since nothing was lost.
func lock(r *request) error {
	r.echoCookie()
	wait := r.Args.Bool()
	l := r.lockArg(r.kindArg())
	_, l.Boot = r.Args.Bool(), r.Args.Uint32()
	return r.answer(func(f namespace.File) error {
		defer r.begin(l)()
		switch err := f.CheckLock(r.ctx, &l); {
		case err != nil:
			return err
		case wait:
			return f.AwaitLock(r.ctx, l)
		}
		return f.Lock(r.ctx, l, vfs.Take)
	})
}

// begin lets the owner call off the request, until the result is called.
func (r *request) begin(l vfs.Lock) (end func()) {
	a := &attempt{handle: string(r.handle), lock: l, done: make(chan struct{})}
	r.ctx, a.cancel = context.WithCancel(r.ctx)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending[a] = struct{}{}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.pending, a)
		a.cancel()
		close(a.done)
	}
}

// callOff ends the chosen attempts and waits for them. A client that has
// stopped waiting for a lock would never release it.
func (r *request) callOff(chosen func(*attempt) bool) error {
	var ending []*attempt
	r.mu.Lock()
	for a := range r.pending {
		if chosen(a) {
			a.cancel()
			ending = append(ending, a)
		}
	}
	r.mu.Unlock()
	for _, a := range ending {
		if err := vfs.Await(r.ctx, a.done, "the client's earlier request for the lock to end"); err != nil {
			return err
		}
	}
	return nil
}

func (r *request) callOffOverlapping(l *vfs.Lock) error {
	return r.callOff(func(a *attempt) bool {
		return a.handle == string(r.handle) && a.lock.Owner == l.Owner && a.lock.First <= l.Last && l.First <= a.lock.Last
	})
}

func cancel(r *request) error {
	r.echoCookie()
	r.Args.Bool()
	l := r.lockArg(r.kindArg())
	return r.answer(func(namespace.File) error { return r.callOffOverlapping(&l) })
}

func unlock(r *request) error {
	r.echoCookie()
	l := r.lockArg(vfs.Unlocked)
	return r.answer(func(f namespace.File) error {
		if err := r.callOffOverlapping(&l); err != nil {
			return err
		}
		return f.Lock(r.ctx, l, vfs.Take)
	})
}

// share serves SHARE and UNSHARE.
func share(r *request) error {
	const both = uint32(vfs.ReadAccess | vfs.WriteAccess)
	r.echoCookie()
	l := vfs.Lock{Owner: r.ownerArg(), Kind: vfs.Share, Deny: vfs.Access(r.Args.AtMost(both)), Access: vfs.Access(r.Args.AtMost(both))}
	err := r.answer(func(f namespace.File) error {
		if r.Procedure == procUnshare {
			l.Access, l.Deny = 0, 0
		} else if err := f.CheckLock(r.ctx, &l); err != nil {
			return err
		}
		return f.Lock(r.ctx, l, vfs.Take)
	})
	r.Reply.Uint32(0) // a sequence number that nothing uses
	return err
}

// restarted releases the locks that the calling host took before it restarted.
// The address must match, so that no host can release another's, and so must the
// name, for hosts that share an address. Without a reply the host calls again,
// perhaps after it has taken new locks.
func restarted(r *request) error {
	host := vfs.Clients{Protocol: spec.LockNLM, Address: r.address(), Host: r.Args.String(maxObject), SpareBoot: r.Args.Uint32()}
	if r.Args.Err() != nil {
		return oncrpc.ErrGarbage
	}
	if _, err := netip.ParseAddr(host.Host); err == nil {
		host.Host = "" // some hosts give their address for a name
	}
	if r.Procedure == procFree {
		host.SpareBoot = 0 // it frees all, and comes from hosts that keep no count
	}
	if err := r.callOff(func(a *attempt) bool {
		return host.Has(&a.lock.Owner.Client) && (a.lock.Boot == 0 || a.lock.Boot != host.SpareBoot)
	}); err != nil {
		return err
	}
	return r.ns.Release(r.ctx, r.caller.VserverID, host)
}
