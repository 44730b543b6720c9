package oncrpc

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"sync/atomic"
	"time"

	"flexsh/internal/xdr"
)

// Call is one call at a server.
type Call struct {
	Target
	Client netip.AddrPort
	Cred   Cred
	Args   xdr.Decoder
	Reply  xdr.Encoder
	// Transient is set by a procedure that did nothing and whose reply only says
	// to try again. A retransmission then runs afresh.
	Transient bool
	// Serial says that the client has been waiting for each reply before it calls again.
	// The procedure may then set Later, to use the time that the client takes over this one.
	Serial bool
	Later  func()

	xid            uint32
	conn           *conn
	request, reply *buffer
	started        time.Time
	ctx            context.Context
	cancel         context.CancelFunc
	served         atomic.Bool // only sending the reply remains
}

// Reserve gives Reply the capacity for n more bytes, from a pool. The whole
// reply must fit in MaxRecord.
func (c *Call) Reserve(n int) {
	if used := len(c.Reply.Buf); used+n > cap(c.Reply.Buf) {
		c.reply = c.conn.server.buffers.grow(c.reply, c.Reply.Buf, used+n)
		c.Reply.Buf = c.reply.bytes[:used]
	}
}

func (c *Call) run() {
	s := c.conn.server
	c.reply = s.buffers.get(0)
	c.Reply.Buf = c.reply.bytes[:0]
	defer func() {
		c.cancel()
		s.buffers.put(c.request)
		s.buffers.put(c.reply)
		c.conn.finish(c)
	}()

	c.xid = c.Args.Uint32()
	if c.Args.Uint32() != typeCall || c.Args.Err() != nil {
		c.send(nil)
		return
	}
	switch proc, ok := c.route(); {
	case !ok:
		seal(c.Reply.Buf, 0)
		c.send(c.Reply.Buf)
	case proc.Once:
		c.serveOnce(proc)
	default:
		c.send(c.serve(proc))
	}
	if c.Later != nil {
		c.Later()
	}
}

// route reads the call's header and finds its procedure, or else writes the refusal.
func (c *Call) route() (Procedure, bool) {
	if c.Args.Uint32() != rpcVersion {
		deny(&c.Reply, c.xid, deniedVersion, rpcVersion, rpcVersion)
		return Procedure{}, false
	}
	c.Target = Target{c.Args.Uint32(), c.Args.Uint32(), c.Args.Uint32()}
	var credOK bool
	c.Cred, credOK = decodeCred(&c.Args)
	skipVerifier(&c.Args)
	if !credOK || c.Args.Err() != nil {
		deny(&c.Reply, c.xid, deniedAuth, authBadCred)
		return Procedure{}, false
	}

	low, high := uint32(math.MaxUint32), uint32(0)
	for _, p := range c.conn.programs {
		switch {
		case p.Number != c.Program:
		case p.Version != c.Version:
			low, high = min(low, p.Version), max(high, p.Version)
		case uint64(c.Procedure) < uint64(len(p.Procedures)):
			return p.Procedures[c.Procedure], true
		default:
			beginReply(&c.Reply, c.xid, ErrNoProcedure)
			return Procedure{}, false
		}
	}
	if low > high {
		beginReply(&c.Reply, c.xid, ErrNoProgram)
	} else {
		beginReply(&c.Reply, c.xid, ErrNoVersion)
		c.Reply.Uint32(low)
		c.Reply.Uint32(high)
	}
	return Procedure{}, false
}

// serve returns the sealed reply, or nil if there is to be none.
func (c *Call) serve(proc Procedure) []byte {
	beginReply(&c.Reply, c.xid, success)
	if err := proc.Serve(c.ctx, c); err != nil {
		refusal, ok := errors.AsType[Refusal](err)
		if !ok {
			return nil
		}
		beginReply(&c.Reply, c.xid, refusal)
	}
	seal(c.Reply.Buf, 0)
	return c.Reply.Buf
}

func (c *Call) serveOnce(proc Procedure) {
	cache := c.conn.server.replies
	key := cache.keyOf(c)
	reply, first := cache.begin(key, c.conn)
	if !first {
		// With no reply yet, the first call will answer on this connection.
		if reply != nil {
			c.send(reply)
		}
		return
	}
	reply = c.serve(proc)
	latest := cache.end(key, reply, reply != nil && !c.Transient)
	c.served.Store(true)
	if latest != c.conn {
		latest.send(reply)
	}
	c.send(reply)
}

func (c *Call) send(record []byte) {
	c.served.Store(true)
	c.conn.send(record)
}
