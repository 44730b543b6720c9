package nfs4client

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"flexsh/internal/nfs4"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// Client is an NFSv4.1 client with one request at a time. Like a hard mount it
// repeats a call that is told to try again, and after a restart of the server it
// reclaims its opens and locks. It renews its lease only by being used.
type Client struct {
	*Conn
	// ID and Session are the server's names for the client, and Seq numbers its last request.
	ID      uint64
	Session nfs4.SessionID
	Seq     uint32

	name     string
	verifier uint64
	files    map[*File]bool
	// inStep is false while the session may be gone, or a request unanswered.
	inStep bool
}

// Dial connects to host:port. A second client of one name is the first, restarted.
func Dial(ctx context.Context, address, name string) (*Client, error) {
	conn, err := Connect(ctx, address, 1)
	if err != nil {
		return nil, err
	}
	c := &Client{Conn: conn, name: name, verifier: rand.Uint64(), files: map[*File]bool{}}
	if err := c.Do(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return c, nil
}

// Sequence returns the operation that begins the session's request of a number.
func (c *Client) Sequence(seq uint32) Op {
	return Op{Code: nfs4.OpSequence, Args: func(e *xdr.Encoder) {
		c.Session.Encode(e)
		putWords(e, seq, 0, 0, 0)
	}, Results: func(d *xdr.Decoder) {
		nfs4.DecodeSessionID(d)
		c.Seq, _, _ = d.Uint32(), d.Uint64(), d.Uint64()
	}}
}

// Once sends operations within the session, whatever the answer.
func (c *Client) Once(ctx context.Context, ops ...Op) error {
	return c.Compound(ctx, append([]Op{c.Sequence(c.Seq + 1)}, ops...)...)
}

// Do sends operations until they are answered for good or ctx ends.
func (c *Client) Do(ctx context.Context, ops ...Op) error {
	return insist(ctx, func() error {
		if !c.inStep {
			if err := c.establish(ctx); err != nil {
				return err
			}
		}
		err := c.Once(ctx, ops...)
		c.inStep = !errors.Is(err, oncrpc.ErrNoReply) && !errors.Is(err, nfs4.ErrBadSession)
		return err
	})
}

func insist(ctx context.Context, attempt func() error) error {
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := attempt()
		switch status, _ := errors.AsType[nfs4.Status](err); status {
		case nfs4.ErrDelay, nfs4.ErrGrace, nfs4.ErrBadSession, nfs4.ErrStaleClientID:
		default:
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return errors.Join(err, ctx.Err())
		}
	}
}

// establish makes a new session, and recovers the client's state if the server has forgotten it.
func (c *Client) establish(ctx context.Context) error {
	// The old session is most likely gone already.
	_ = c.Compound(ctx, Op{Code: nfs4.OpDestroySession, Args: c.Session.Encode})
	var (
		id  uint64
		seq uint32
	)
	err := c.Compound(ctx, Op{Code: nfs4.OpExchangeID, Args: func(e *xdr.Encoder) {
		e.Uint64(c.verifier)
		e.String(c.name)
		putWords(e, 0, 0, 0)
	}, Results: func(d *xdr.Decoder) { id, seq = d.Uint64(), d.Uint32() }})
	if err != nil {
		return err
	}
	err = c.Compound(ctx, Op{Code: nfs4.OpCreateSession, Args: func(e *xdr.Encoder) {
		e.Uint64(id)
		putWords(e, seq, 0)
		for range 2 {
			nfs4.Channel{MaxRequest: oncrpc.MaxRecord, MaxReply: oncrpc.MaxRecord, MaxCachedReply: 4096, MaxOps: 64, Slots: 1}.Encode(e)
		}
		putWords(e, 0, 0)
	}, Results: func(d *xdr.Decoder) { c.Session, c.Seq = nfs4.DecodeSessionID(d), 0 }})
	if err != nil || id == c.ID {
		return err
	}
	for f := range c.files {
		if err := f.reclaim(ctx); err != nil {
			return err
		}
	}
	if err := c.Once(ctx, Words(nfs4.OpReclaimComplete, 0)); err != nil && !errors.Is(err, nfs4.ErrCompleteAlready) {
		return err
	}
	c.ID = id
	return nil
}
