package nfsv4

import (
	"cmp"
	"errors"
	"math"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs4"
)

// Open owners and lock owners are named apart, and a volume knows them by these prefixes.
const openOwner, lockOwner = "o", "l"

// file is what one client has on one file.
type file struct {
	client *client
	handle namespace.Handle
	states map[string]*state // by owner
	// turn holds a token while the states and the volume's locks are changed
	// together. Its holder may read the states without mu.
	turn  chan struct{}
	users int
}

// state is an open, or one owner's byte-range locks.
type state struct {
	id    nfs4.StateID
	file  *file
	owner string
	// A state that has ended is kept while its client may still name it.
	revoked, closed bool
	revokedAt       time.Time

	access, deny vfs.Access
	// shares has a bit for each pair of access and deny that an OPEN asked for.
	shares uint16
	// reclaimed marks an open that was granted without a look at the file's mode.
	reclaimed bool
	// doubtful names the lock owners whose LOCK under this open had an unknown outcome. The file's turn guards it.
	doubtful []string

	open    *state // that the locks were first taken under; nil for an open
	ranges  []vfs.Lock
	locking bool // the volume is being asked for more
}

func (st *state) lockOwner() vfs.Owner {
	return vfs.Owner{Client: st.file.client.Client, Name: st.owner}
}

// changing runs step as the only change to what a client has on the current file.
func (c *compound) changing(cl *client, step func(*file) error) error {
	cs, handle := c.clients, c.current.handle()
	cs.mu.Lock()
	f := cl.files[handle]
	if f == nil {
		f = &file{client: cl, handle: handle, states: map[string]*state{}, turn: make(chan struct{}, 1)}
		cl.files[handle] = f
	}
	f.users++
	cs.mu.Unlock()
	defer func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		f.users--
		f.tidy()
	}()
	if err := c.take(f.turn, "the client's earlier request about the file"); err != nil {
		return err
	}
	defer func() { <-f.turn }()
	return step(f)
}

// tidy is called with mu held.
func (f *file) tidy() {
	if f.users == 0 && len(f.states) == 0 && f.client.files[f.handle] == f {
		delete(f.client.files, f.handle)
	}
}

func (c *compound) take(turn chan struct{}, what string) error {
	select {
	case turn <- struct{}{}:
		return nil
	default:
	}
	select {
	case turn <- struct{}{}:
		return nil
	case <-c.ctx.Done():
		return &vfs.WaitError{For: what}
	}
}

// stateOf returns an owner's state on a file, or a new one that update adds. The caller has the file's turn.
func (cs *clients) stateOf(f *file, owner string) (*state, error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if st := f.states[owner]; st != nil {
		return st, nil
	}
	if cs.states >= maxStates {
		return nil, vfs.ErrManyLocks
	}
	cl := f.client
	for cl.lastNumber = cl.lastNumber%math.MaxUint32 + 1; cl.states[cl.lastNumber] != nil; {
		cl.lastNumber = cl.lastNumber%math.MaxUint32 + 1
	}
	return &state{id: nfs4.StateID{Client: cl.Epoch, Number: cl.lastNumber}, file: f, owner: owner}, nil
}

// update makes a change that the volume has recorded, and writes the state's new ID.
func (c *compound) update(st *state, change func()) {
	cs, cl := c.clients, st.file.client
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if st.id.Seq == 0 {
		st.file.states[st.owner], cl.states[st.id.Number] = st, st
		cs.states++
		cl.countState(st.owner, 1)
	}
	change()
	st.id.Seq = st.id.Seq%math.MaxUint32 + 1
	c.current.state = st.id
	st.id.Encode(&c.Reply)
}

// detach takes a state from its file, where its owner may then begin another. The caller holds mu.
func (st *state) detach() {
	if f := st.file; f.states[st.owner] == st {
		delete(f.states, st.owner)
		f.tidy()
	}
}

// drop forgets a state. The caller holds mu.
func (cs *clients) drop(st *state) {
	cl := st.file.client
	if cl.states[st.id.Number] != st {
		return
	}
	st.detach()
	delete(cl.states, st.id.Number)
	cs.states--
	if cl.countState(st.owner, -1); st.revoked {
		cl.revoked--
	}
	st.closed = true
}

// resolve returns what a state ID stands for, if it is the special one for the call's latest.
func (c *compound) resolve(id nfs4.StateID) nfs4.StateID {
	if id == nfs4.Current && c.minor > 0 {
		return c.current.state
	}
	return id
}

// lookupState returns the state that an ID names, however old the ID. The caller holds mu.
func (c *compound) lookupState(id nfs4.StateID) (*state, error) {
	var cl *client
	if c.session != nil {
		cl = c.session.client
	} else if cl = c.client(id.Client); cl != nil {
		c.join(cl)
	}
	switch {
	case cl != nil && cl.Epoch == id.Client && cl.states[id.Number] != nil:
		return cl.states[id.Number], nil
	case cl != nil, id.Client == 0:
	case c.clients.ns.GaveEpoch(id.Client):
		return nil, nfs4.ErrExpired
	case c.clients.ns.PredatesRun(id.Client):
		return nil, nfs4.ErrStaleStateID
	}
	return nil, nfs4.ErrBadStateID
}

// findState is lookupState for a state on the current file.
func (c *compound) findState(id nfs4.StateID) (st *state, err error) {
	if err := c.hasFile(); err != nil {
		return nil, err
	}
	handle := c.current.handle()
	err = c.locked(func(*clients) error {
		if st, err = c.lookupState(c.resolve(id)); err == nil && st.file.handle != handle {
			return nfs4.ErrBadStateID
		}
		return err
	})
	return st, err
}

// check reports whether an ID is the state's latest, and the state in force. The caller holds mu.
func (st *state) check(id nfs4.StateID) error {
	switch age := int32(st.id.Seq - id.Seq); {
	case st.closed:
		return nfs4.ErrBadStateID
	case st.revoked:
		return nfs4.ErrAdminRevoked
	case age == 0, id.Seq == 0 && st.file.client.Protocol == spec.LockNFS41:
		return nil
	case age > 0:
		return nfs4.ErrOldStateID
	}
	return nfs4.ErrBadStateID
}

// accessOf checks a state's ID, and returns what its file is open for.
func (cs *clients) accessOf(st *state, id nfs4.StateID) (vfs.Access, error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if st.open != nil {
		return st.open.access, st.check(id)
	}
	return st.access, st.check(id)
}

// alter runs an operation that changes the state named, which must be an open
// or else locks. It takes the owner's and the file's turn, and checks the ID.
func (c *compound) alter(id nfs4.StateID, seq uint32, isOpen bool, step func(*state, vfs.Access) error) error {
	st, err := c.findState(id)
	if err != nil {
		return err
	}
	if isOpen != (st.open == nil) {
		return nfs4.ErrBadStateID
	}
	return c.inOrder(st.file.client, st.owner, seq, func() error {
		if err := c.admit(); err != nil {
			return err
		}
		return c.changing(st.file.client, func(f *file) error {
			access, err := c.clients.accessOf(st, c.resolve(id))
			if err == nil {
				err = step(st, access)
			}
			if errors.Is(err, vfs.ErrLockLost) {
				return cmp.Or(c.revoke(f), err)
			}
			return err
		})
	})
}

// giveUp releases a state's locks in the volume.
func (c *compound) giveUp(st *state) error {
	for _, name := range st.doubtful {
		c.clients.mu.Lock()
		other := st.file.states[name]
		kept := other != nil && other.open != st // its locks end with another open
		c.clients.mu.Unlock()
		if kept {
			continue
		}
		all := vfs.Lock{Owner: vfs.Owner{Client: st.file.client.Client, Name: name}, Kind: vfs.Unlocked, Last: vfs.EndOfFile}
		if err := c.current.Lock(c.ctx, all, vfs.Take); err != nil {
			return err
		}
	}
	l := vfs.Lock{Owner: st.lockOwner(), Kind: vfs.Share}
	if st.open != nil {
		if l.Kind, l.Last = vfs.Unlocked, vfs.EndOfFile; len(st.ranges) == 0 {
			return nil
		}
	}
	return c.current.Lock(c.ctx, l, vfs.Take)
}

// revoke ends all that a client has on a file, once its volume has said that
// some of it was broken. The client must open the file again.
func (c *compound) revoke(f *file) error {
	states := c.clients.statesOn(f)
	for _, st := range states {
		if err := c.giveUp(st); err != nil {
			return err
		}
	}
	return c.locked(func(*clients) error {
		for _, st := range states {
			if !st.closed {
				st.detach()
				st.revoked, st.revokedAt, st.ranges = true, time.Now(), nil
				f.client.revoked++
			}
		}
		return nil
	})
}

// statesOn returns a file's states, with locks before opens.
func (cs *clients) statesOn(f *file) []*state {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	var locks, opens []*state
	for _, st := range f.states {
		if st.open != nil {
			locks = append(locks, st)
		} else {
			opens = append(opens, st)
		}
	}
	return append(locks, opens...)
}

// noSuchState answers OPEN_CONFIRM and DELEGRETURN: no open needs confirming, and no delegation is granted.
func noSuchState(c *compound) error { return cmp.Or[error](c.hasFile(), nfs4.ErrBadStateID) }

func testStateIDs(c *compound) error {
	const stateIDBytes = 16
	count := c.Args.AtMost(uint32(len(c.Args.Rest()) / stateIDBytes))
	c.Reply.Uint32(count)
	return c.locked(func(*clients) error {
		for range count {
			id := nfs4.DecodeStateID(&c.Args)
			st, err := c.lookupState(id)
			if err == nil {
				err = st.check(id)
			}
			c.Reply.Uint32(uint32(c.statusOf(err)))
		}
		return nil
	})
}

func freeStateID(c *compound) error {
	id := c.resolve(nfs4.DecodeStateID(&c.Args))
	return c.locked(func(cs *clients) error {
		st, err := c.lookupState(id)
		if err == nil && !st.revoked {
			err = cmp.Or(st.check(id), st.checkIdle())
		}
		if err == nil {
			cs.drop(st)
		}
		return err
	})
}

// checkIdle reports whether a state holds nothing and is about to gain nothing. The caller holds mu.
func (st *state) checkIdle() error {
	if st.open == nil || len(st.ranges) > 0 || st.locking {
		return nfs4.ErrLocksHeld
	}
	return nil
}
