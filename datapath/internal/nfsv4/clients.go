package nfsv4

import (
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs4"
	"flexsh/internal/oncrpc"
)

// Limits of one Vserver on one node.
const (
	maxClients = 8192
	// maxStates counts opens, owners' locks on a file, and NFSv4.0 owners.
	maxStates = 1 << 20
)

// clients is all that one Vserver knows of its clients.
type clients struct {
	ns        *namespace.Namespace
	vserverID string

	// mu guards everything here and all that it leads to. It is never held during a call to a volume.
	mu   sync.Mutex
	byID map[uint64]*client
	// A name has at most one client that is confirmed, and one that may replace it.
	confirmed, unconfirmed map[clientName]*client
	sessions               map[nfs4.SessionID]*session
	states                 int
}

type clientName struct {
	protocol spec.LockProtocol
	id       string
}

// principal is who may speak for a client.
type principal struct {
	flavor oncrpc.Flavor
	uid    uint32
}

// client is one run of a client machine. Its epoch is its client ID.
type client struct {
	vfs.Client
	verifier  uint64
	principal principal

	confirmed, ended bool
	users            int // calls in progress
	lease            time.Duration
	renewed          time.Time

	files      map[namespace.Handle]*file
	states     map[uint32]*state
	lastNumber uint32
	revoked    int // states that the client has yet to free

	// Of NFSv4.0.
	confirmation uint64
	owners       map[string]*owner
	tidied       time.Time // when forgetIdle last ran

	// Of NFSv4.1.
	sessions  int
	created   slot // orders CREATE_SESSION
	reclaimed bool
}

func newClients(ns *namespace.Namespace, vserverID string) *clients {
	return &clients{
		ns: ns, vserverID: vserverID, byID: map[uint64]*client{}, sessions: map[nfs4.SessionID]*session{},
		confirmed: map[clientName]*client{}, unconfirmed: map[clientName]*client{},
	}
}

func (cl *client) name() clientName { return clientName{cl.Protocol, cl.ID} }

func (c *compound) principal() principal { return principal{c.Cred.Flavor, c.Cred.UID} }

func (c *compound) protocol() spec.LockProtocol {
	return [...]spec.LockProtocol{spec.LockNFS4, spec.LockNFS41}[c.minor]
}

// locked runs step under the clients' lock, if the operation's arguments were well formed.
func (c *compound) locked(step func(*clients) error) error {
	if err := c.decoded(); err != nil {
		return err
	}
	c.clients.mu.Lock()
	defer c.clients.mu.Unlock()
	return step(c.clients)
}

// client returns the client of this minor version with an ID, or nil. The caller holds mu.
func (c *compound) client(id uint64) *client {
	if cl := c.clients.byID[id]; cl != nil && cl.Protocol == c.protocol() {
		return cl
	}
	return nil
}

// join renews a client's lease, and keeps it from finishing to end during the call. The caller holds mu.
func (c *compound) join(cl *client) {
	cl.users++
	cl.lease = c.vserver.NFSv4Lease
	c.entered = append(c.entered, cl)
}

// leave undoes join. The last to leave an ended client releases its locks.
func (cs *clients) leave(cl *client) {
	cs.mu.Lock()
	cl.users--
	cl.renewed = time.Now()
	release := cl.ended && cl.users == 0 && cl.lastNumber > 0
	if cl.ended && cl.users == 0 {
		cs.states -= len(cl.states) + len(cl.owners)
	}
	cs.mu.Unlock()
	if release {
		cs.ns.EndClient(cs.vserverID, cl.Client)
	}
}

// end forgets a client, which the caller has joined. The caller holds mu.
func (cs *clients) end(cl *client) {
	cl.ended = true
	delete(cs.byID, cl.Epoch)
	if cl.confirmed {
		delete(cs.confirmed, cl.name())
	} else {
		delete(cs.unconfirmed, cl.name())
	}
	if cl.sessions > 0 {
		maps.DeleteFunc(cs.sessions, func(_ nfs4.SessionID, s *session) bool { return s.client == cl })
	}
}

// expire ends the clients whose leases have run out, with a margin for a
// renewal on its way. The caller must leave each.
func (cs *clients) expire(now time.Time) (expired []*client) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for _, cl := range cs.byID {
		if cl.users == 0 && now.Sub(cl.renewed) > cl.lease+cl.lease/8 {
			cl.users++
			cs.end(cl)
			expired = append(expired, cl)
		} else {
			cs.forgetIdle(cl, now)
		}
	}
	return expired
}

// replace ends a client, which may be nil, before the call is answered. The caller holds mu.
func (c *compound) replace(old *client) {
	if old != nil {
		c.join(old)
		c.clients.end(old)
	}
}

// propose makes an unconfirmed client, in place of any other of its name. The caller holds mu.
func (c *compound) propose(id string, verifier uint64) (*client, error) {
	cs := c.clients
	if c.replace(cs.unconfirmed[clientName{c.protocol(), id}]); len(cs.byID) >= maxClients {
		return nil, &vfs.WaitError{For: "another NFSv4 client to leave: the Vserver has as many as one node serves"}
	}
	cl := &client{
		Client:   cs.ns.NewClient(c.protocol(), id, c.caller.Addr.Unmap().String()),
		verifier: verifier, principal: c.principal(), confirmation: rand.Uint64(),
		files: map[namespace.Handle]*file{}, states: map[uint32]*state{}, owners: map[string]*owner{},
	}
	cs.byID[cl.Epoch], cs.unconfirmed[cl.name()] = cl, cl
	c.join(cl)
	return cl, nil
}

// confirm lets a client take the place of its earlier run. The caller holds mu.
func (c *compound) confirm(cl *client) {
	if cs := c.clients; !cl.confirmed {
		c.replace(cs.confirmed[cl.name()])
		delete(cs.unconfirmed, cl.name())
		cl.confirmed, cs.confirmed[cl.name()] = true, cl
	}
}

func setClientID(c *compound) error {
	verifier, id := c.Args.Uint64(), c.Args.String(nfs4.MaxOpaque)
	// The callback's program, network, address and number go unused.
	_, _, _, _ = c.Args.Uint32(), c.Args.Opaque(nfs4.MaxOpaque), c.Args.Opaque(nfs4.MaxOpaque), c.Args.Uint32()
	c.server.watchLeases()
	return c.locked(func(cs *clients) (err error) {
		cl := cs.confirmed[clientName{c.protocol(), id}]
		switch {
		case cl != nil && cl.principal != c.principal() && len(cl.states) > 0:
			c.Reply.String("") // where the other is to be found is its own business
			c.Reply.String("")
			return failedWith{nfs4.ErrClientIDInUse}
		case cl != nil && cl.principal == c.principal() && cl.verifier == verifier:
			c.replace(cs.unconfirmed[cl.name()])
			cl.confirmation = rand.Uint64()
		default:
			if cl, err = c.propose(id, verifier); err != nil {
				return err
			}
		}
		c.Reply.Uint64(cl.Epoch)
		c.Reply.Uint64(cl.confirmation)
		return nil
	})
}

func confirmClientID(c *compound) error {
	id, confirmation := c.Args.Uint64(), c.Args.Uint64()
	return c.locked(func(*clients) error {
		switch cl := c.client(id); {
		case cl == nil || cl.confirmation != confirmation:
			return nfs4.ErrStaleClientID
		case cl.principal != c.principal():
			return nfs4.ErrClientIDInUse
		default:
			c.join(cl)
			c.confirm(cl)
			return nil
		}
	})
}

// speaker joins the client that an operation is from: the session's, or in
// NFSv4.0 the one with the ID given.
func (c *compound) speaker(id uint64) (cl *client, err error) {
	err = c.locked(func(cs *clients) error {
		switch cl = c.client(id); {
		case c.session != nil:
			cl = c.session.client
		case cl == nil && cs.ns.GaveEpoch(id):
			return nfs4.ErrExpired
		case cl == nil || !cl.confirmed:
			return nfs4.ErrStaleClientID
		default:
			c.join(cl)
		}
		return nil
	})
	return cl, err
}

func renew(c *compound) error {
	_, err := c.speaker(c.Args.Uint64())
	return err
}

// Flags of EXCHANGE_ID.
const (
	exchangeNoPNFS    = 0x10000
	exchangeUpdate    = 0x40000000
	exchangeConfirmed = 0x80000000
	exchangeRequests  = exchangeUpdate | 0x70103 // all that a client may set
)

func exchangeID(c *compound) error {
	verifier, id, flags := c.Args.Uint64(), c.Args.String(nfs4.MaxOpaque), c.Args.Uint32()
	// State is protected by machine credentials or by a secret only with Kerberos.
	if protection := c.Args.AtMost(2); protection != 0 {
		return [...]error{1: nfs4.ErrInvalid, 2: nfs4.ErrEncryptionUnsupported}[protection]
	}
	for range c.Args.AtMost(1) { // the client's maker, name and date
		_, _, _, _ = c.Args.Opaque(nfs4.MaxOpaque), c.Args.Opaque(nfs4.MaxOpaque), c.Args.Uint64(), c.Args.Uint32()
	}
	c.server.watchLeases()
	return c.locked(func(*clients) error {
		cl, err := c.exchange(id, verifier, flags)
		if err != nil {
			return err
		}
		if flags = exchangeNoPNFS; cl.confirmed {
			flags |= exchangeConfirmed
		}
		c.Reply.Uint64(cl.Epoch)
		c.Reply.Uint32(cl.created.seq + 1)
		c.Reply.Uint32(flags)
		c.Reply.Uint32(0) // no protection
		// The owner and the scope tell a client that two addresses lead to the same state.
		identity := c.caller.VserverID + "@" + c.server.node
		c.Reply.Uint64(0)
		c.Reply.String(identity)
		c.Reply.String(identity)
		c.Reply.Uint32(0) // no maker
		return nil
	})
}

// exchange follows the cases of RFC 8881, section 18.35.4. The caller holds mu.
func (c *compound) exchange(id string, verifier uint64, flags uint32) (*client, error) {
	cl, update := c.clients.confirmed[clientName{c.protocol(), id}], flags&exchangeUpdate != 0
	switch {
	case flags&^exchangeRequests != 0:
		return nil, nfs4.ErrInvalid
	case cl == nil && update:
		return nil, nfs4.ErrNotFound
	case cl == nil:
	case cl.principal == c.principal() && cl.verifier == verifier:
		return cl, nil
	case update && cl.principal != c.principal():
		return nil, nfs4.ErrPerm
	case update:
		return nil, nfs4.ErrNotSame
	case cl.principal == c.principal():
	case cl.sessions > 0 || len(cl.states) > 0:
		return nil, nfs4.ErrClientIDInUse
	default:
		c.replace(cl)
	}
	return c.propose(id, verifier)
}

func destroyClientID(c *compound) error {
	id := c.Args.Uint64()
	return c.locked(func(*clients) error {
		switch cl := c.client(id); {
		case cl == nil:
			return nfs4.ErrStaleClientID
		case cl.sessions > 0 || len(cl.states) > 0:
			return nfs4.ErrClientIDBusy
		default:
			c.replace(cl)
			return nil
		}
	})
}

// reclaimComplete releases at once what the client held before the node restarted and has not reclaimed.
func reclaimComplete(c *compound) error {
	if oneFileSystem := c.Args.Bool(); oneFileSystem {
		return c.hasFile() // that form is for volumes that move between servers
	}
	cl := c.session.client
	err := c.locked(func(*clients) error {
		if cl.reclaimed {
			return nfs4.ErrCompleteAlready
		}
		cl.reclaimed = true
		return nil
	})
	if err == nil && c.server.ns.InGrace(c.caller.VserverID) {
		c.server.ns.EndEarlierEpochs(c.caller.VserverID, cl.Client)
	}
	return err
}
