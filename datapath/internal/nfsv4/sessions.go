package nfsv4

import (
	"math/rand/v2"
	"slices"

	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs4"
	"flexsh/internal/oncrpc"
)

const (
	maxSlots          = 64
	maxClientSessions = 16
	maxSessions       = 2 * maxClients
	// leastMessage is the size of a SEQUENCE and its reply, without which a session is of no use.
	leastMessage = 80
	// smallReply is kept even if the client does not ask for that.
	smallReply = 512

	// createFlags are those that CREATE_SESSION knows. None is granted: sessions
	// do not outlast the node, and there are no callbacks and no RDMA.
	createFlags = 0x7
	// adminRevoked, in the reply to SEQUENCE, makes a client test its state IDs.
	adminRevoked = 0x20
)

// session gives an NFSv4.1 client's requests exactly-once semantics.
type session struct {
	id     nfs4.SessionID
	client *client
	fore   nfs4.Channel
	slots  []slot
}

// slot holds the last request of a series, each of which waits for the one before.
type slot struct {
	seq   uint32
	used  bool
	busy  bool
	reply []byte // nil if it was not kept
	// A request that differs in these is no repetition.
	principal principal
	ops       uint32
}

func createSession(c *compound) error {
	id, seq, flags := c.Args.Uint64(), c.Args.Uint32(), c.Args.Uint32()
	fore, back := nfs4.DecodeChannel(&c.Args), nfs4.DecodeChannel(&c.Args)
	c.skipCallbackArgs()
	return c.locked(func(cs *clients) error {
		cl := c.client(id)
		switch {
		case cl == nil:
			return nfs4.ErrStaleClientID
		case !cl.confirmed && cl.principal != c.principal():
			return nfs4.ErrClientIDInUse
		case seq == cl.created.seq && cl.created.reply != nil:
			c.Reply.Buf = append(c.Reply.Buf, cl.created.reply...)
			return nil
		case seq != cl.created.seq+1:
			return nfs4.ErrSeqMisordered
		case flags&^createFlags != 0, fore.Slots == 0:
			return nfs4.ErrInvalid
		case min(fore.MaxRequest, fore.MaxReply, back.MaxRequest, back.MaxReply) < leastMessage:
			return nfs4.ErrTooSmall
		case cl.sessions >= maxClientSessions || len(cs.sessions) >= maxSessions:
			return nfs4.ErrNoSpace
		}
		c.join(cl)
		c.confirm(cl)
		s := &session{id: nfs4.SessionID{Client: id, Nonce: rand.Uint64()}, client: cl, fore: nfs4.Channel{
			MaxRequest: min(fore.MaxRequest, oncrpc.MaxRecord), MaxReply: min(fore.MaxReply, oncrpc.MaxRecord),
			MaxCachedReply: min(fore.MaxCachedReply, maxCachedReply), MaxOps: min(fore.MaxOps, maxOps), Slots: min(fore.Slots, maxSlots),
		}}
		s.slots = make([]slot, s.fore.Slots)
		cs.sessions[s.id] = s
		cl.sessions++

		start := len(c.Reply.Buf)
		s.id.Encode(&c.Reply)
		c.Reply.Uint32(seq)
		c.Reply.Uint32(0)
		s.fore.Encode(&c.Reply)
		back.Encode(&c.Reply)
		cl.created = slot{seq: seq, reply: slices.Clone(c.Reply.Buf[start:])}
		return nil
	})
}

// skipCallbackArgs reads a callback program and the credentials that it would take.
func (c *compound) skipCallbackArgs() {
	const authGSS, maxFlavors, maxGroups = 6, 16, 16
	d := &c.Args
	d.Uint32()
	for range d.AtMost(maxFlavors) {
		switch oncrpc.Flavor(d.Uint32()) {
		case oncrpc.AuthNone:
		case oncrpc.AuthSys:
			_, _, _ = d.Uint32(), d.Opaque(vfs.MaxName), d.Uint64()
			for range d.AtMost(maxGroups) {
				d.Uint32()
			}
		case authGSS:
			_, _, _ = d.Uint32(), d.Opaque(nfs4.MaxOpaque), d.Opaque(nfs4.MaxOpaque)
		default:
			d.Fail()
		}
	}
}

func destroySession(c *compound) error {
	id := nfs4.DecodeSessionID(&c.Args)
	return c.locked(func(cs *clients) error {
		switch s := cs.sessions[id]; {
		case s == nil:
			return nfs4.ErrBadSession
		case s == c.session && c.index != c.ops-1:
			return nfs4.ErrNotOnlyOp
		default:
			delete(cs.sessions, id)
			s.client.sessions--
			return nil
		}
	})
}

// bindConnection has nothing to record: any connection may carry a session's requests.
func bindConnection(c *compound) error {
	const fore = 1
	id, direction, _ := nfs4.DecodeSessionID(&c.Args), c.Args.Uint32(), c.Args.Bool()
	return c.locked(func(cs *clients) error {
		switch {
		case c.index > 0:
			return nfs4.ErrNotOnlyOp
		case cs.sessions[id] == nil:
			return nfs4.ErrBadSession
		case direction != fore && direction != fore|2:
			return nfs4.ErrInvalid
		}
		id.Encode(&c.Reply)
		c.Reply.Uint32(fore)
		c.Reply.Bool(false) // no RDMA
		return nil
	})
}

func sequence(c *compound) error {
	id, seq, number, _, mustCache := nfs4.DecodeSessionID(&c.Args), c.Args.Uint32(), c.Args.Uint32(), c.Args.Uint32(), c.Args.Bool()
	return c.locked(func(cs *clients) error {
		s := cs.sessions[id]
		switch {
		case s == nil:
			return nfs4.ErrBadSession
		case number >= s.fore.Slots:
			return nfs4.ErrBadSlot
		case c.ops > s.fore.MaxOps:
			return nfs4.ErrTooManyOps
		case c.requestBytes > int(s.fore.MaxRequest):
			return nfs4.ErrRequestTooBig
		}
		switch sl := &s.slots[number]; {
		case sl.busy && seq == sl.seq+1:
			return nfs4.ErrDelay
		case sl.busy, seq != sl.seq+1 && (seq != sl.seq || !sl.used):
			return nfs4.ErrSeqMisordered
		case seq != sl.seq:
			sl.busy, c.slot = true, sl
		case sl.principal != c.principal() || sl.ops != c.ops:
			return nfs4.ErrSeqFalseRetry
		default:
			c.replay, c.uncached = sl.reply, sl.reply == nil
		}
		c.session, c.mustCache = s, mustCache
		c.join(s.client)
		id.Encode(&c.Reply)
		for _, n := range []uint32{seq, number, s.fore.Slots - 1, s.fore.Slots - 1, uint32(min(s.client.revoked, 1)) * adminRevoked} {
			c.Reply.Uint32(n)
		}
		return nil
	})
}

// finishSequence frees the call's slot, if it has one. A call that gets no reply leaves it as it was.
func (c *compound) finishSequence(reply []byte, unanswered bool) {
	sl := c.slot
	if sl == nil {
		return
	}
	var kept []byte
	if len(reply) <= smallReply || (c.mustCache || c.changed) && len(reply) <= maxCachedReply {
		kept = slices.Clone(reply)
	}
	c.clients.mu.Lock()
	defer c.clients.mu.Unlock()
	if sl.busy = false; !unanswered {
		*sl = slot{seq: sl.seq + 1, used: true, reply: kept, principal: c.principal(), ops: c.ops}
	}
}
