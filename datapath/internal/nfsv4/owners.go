package nfsv4

import (
	"errors"
	"slices"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs4"
)

// owner puts the requests of an NFSv4.0 open owner or lock owner in order, and
// answers a repetition of the last. In NFSv4.1 sessions do that.
type owner struct {
	// turn holds a token during a request, whose call may then use last.
	turn chan struct{}
	last *answer // nil before the first

	// Under mu.
	users, states int
	used          time.Time
	closed        *state // by its last CLOSE, which may yet be repeated
}

type answer struct {
	op      nfs4.Op
	seq     uint32
	status  nfs4.Status
	results []byte
	// Of the current file only the handle is kept: the right to use it belongs to one call.
	handle namespace.Handle
	state  nfs4.StateID
}

// repeat gives an answer again.
func (c *compound) repeat(last *answer) error {
	if c.Reply.Buf = append(c.Reply.Buf, last.results...); last.status != nfs4.OK {
		return failedWith{last.status}
	}
	f, err := c.server.ns.Open(c.ctx, c.caller, last.handle[:])
	if err == nil {
		c.setCurrent(f, nil)
		c.current.state = last.state
	}
	return err
}

// unsequenced are the statuses that leave an owner's number as it was (RFC 7530, section 9.1.7).
var unsequenced = []nfs4.Status{
	nfs4.ErrStaleClientID, nfs4.ErrStaleStateID, nfs4.ErrBadStateID, nfs4.ErrBadSeqID,
	nfs4.ErrBadXDR, nfs4.ErrResource, nfs4.ErrNoFileHandle,
}

// countState is called with mu held.
func (cl *client) countState(name string, n int) {
	if o := cl.owners[name]; o != nil {
		o.states += n
	}
}

// inOrder runs step if seq is the owner's next number.
func (c *compound) inOrder(cl *client, name string, seq uint32, step func() error) error {
	if c.minor > 0 {
		return step()
	}
	o, done, err := c.clients.useOwner(cl, name)
	if err != nil {
		return err
	}
	defer done()
	if c.take(o.turn, "") != nil {
		return vfs.ErrOutcomeUnknown // any reply would move the client's number on
	}
	defer func() { <-o.turn }()
	c.clients.mu.Lock()
	holds := o.states > 0 && (o.states > 1 || o.closed == nil)
	c.clients.mu.Unlock()
	switch last := o.last; {
	case last == nil:
	case !c.ordered && seq == last.seq && c.op == last.op && (holds || last.status == nfs4.OK):
		return c.repeat(last)
	case seq != last.seq+1 && holds:
		return nfs4.ErrBadSeqID
	}
	start := len(c.Reply.Buf)
	c.ordered = true
	err = step()
	c.ordered = false
	status := c.statusOf(err)
	if errors.Is(err, vfs.ErrOutcomeUnknown) || slices.Contains(unsequenced, status) {
		return err
	}
	o.last = &answer{op: c.op, seq: seq, status: status}
	if err == nil {
		o.last.handle, o.last.state = c.current.handle(), c.current.state
	}
	if _, written := errors.AsType[failedWith](err); err == nil || written {
		o.last.results = slices.Clone(c.Reply.Buf[start:])
	}
	return err
}

func (cs *clients) useOwner(cl *client, name string) (o *owner, done func(), err error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if o = cl.owners[name]; o == nil {
		if cs.states >= maxStates {
			return nil, nil, vfs.ErrManyLocks
		}
		o = &owner{turn: make(chan struct{}, 1)}
		cl.owners[name] = o
		cs.states++
	}
	o.users++
	return o, func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		o.users, o.used = o.users-1, time.Now()
	}, nil
}

// retire ends a state. In NFSv4.0 an owner's last closed open is kept, so that
// a repeated CLOSE finds the owner. The caller holds mu.
func (cs *clients) retire(st *state) {
	o := st.file.client.owners[st.owner]
	if o == nil || st.open != nil {
		cs.drop(st)
		return
	}
	if o.closed != nil {
		cs.drop(o.closed)
	}
	st.detach()
	st.closed, o.closed = true, st
}

// forgetIdle drops what holds nothing and has gone unused for a lease. An NFSv4.0 client
// has no way to free it, and takes a state that is unknown as it does one that is revoked.
// The caller holds mu.
func (cs *clients) forgetIdle(cl *client, now time.Time) {
	if cl.Protocol != spec.LockNFS4 || now.Sub(cl.tidied) < cl.lease {
		return
	}
	cl.tidied = now
	for _, st := range cl.states {
		if st.revoked && now.Sub(st.revokedAt) >= cl.lease {
			cs.drop(st)
		}
	}
	for name, o := range cl.owners {
		if o.users > 0 || now.Sub(o.used) < cl.lease {
			continue
		}
		if o.closed != nil {
			cs.drop(o.closed)
			o.closed = nil
		}
		cs.forgetOwner(cl, name)
	}
}

// forgetOwner is called with mu held.
func (cs *clients) forgetOwner(cl *client, name string) {
	if o := cl.owners[name]; o != nil && o.states+o.users == 0 {
		delete(cl.owners, name)
		cs.states--
	}
}

func releaseLockOwner(c *compound) error {
	id, name := c.ownerArg(lockOwner)
	cl, err := c.speaker(id)
	if err != nil {
		return err
	}
	return c.locked(func(cs *clients) error {
		var owned []*state
		for _, st := range cl.states {
			if st.owner != name {
				continue
			}
			if err := st.checkIdle(); err != nil {
				return err
			}
			owned = append(owned, st)
		}
		for _, st := range owned {
			cs.drop(st)
		}
		cs.forgetOwner(cl, name)
		return nil
	})
}

// ownerArg reads a state_owner4 of one kind.
func (c *compound) ownerArg(kind string) (clientID uint64, name string) {
	return c.Args.Uint64(), kind + c.Args.String(nfs4.MaxOpaque)
}
