package cache

import (
	"context"
	"errors"
	"fmt"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/internal/clock"
)

// address returns a copy of req that says who asks whom.
func (c *Cache) address(req *wire.Request, session uint64) *wire.Request {
	v, out := &c.config.Load().Volume, *req
	out.Version, out.Origin, out.Cache, out.Session = wire.Version, v.Origin.VolumeID, v.ID, session
	return &out
}

// online returns the connection. Without one it waits for any change and returns errAgain.
func (c *Cache) online(ctx context.Context) (*connection, error) {
	c.mu.Lock()
	conn, changed := c.link.online, c.changed
	c.mu.Unlock()
	if conn != nil && conn.ctx.Err() == nil {
		return conn, nil
	}
	if err := c.await(ctx, changed, c.originState()); err != nil {
		return nil, err
	}
	return nil, errAgain
}

// send makes one attempt at a request. It returns a reply that is Done or
// Busy, or nil if there is none: then the request may or may not have arrived.
func (c *Cache) send(ctx context.Context, conn *connection, req *wire.Request) *wire.Reply {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(conn.ctx, cancel)()
	reply, err := c.env.Link.Call(ctx, c.address(req, conn.session))
	switch {
	case err == nil && (reply.Status == wire.Done || reply.Status == wire.Busy):
		c.mu.Lock()
		defer c.mu.Unlock()
		c.stats.OriginRequests++
		c.fences.latest = max(c.fences.latest, reply.Stamp)
		return reply
	case err == nil && reply.Status == wire.Resync:
		c.endSession(conn.session)
	case ctx.Err() == nil:
		signal(c.renewNow) // a renewal finds out what is wrong
		clock.Pause(ctx, retryPause/4)
	}
	return nil
}

// ask sends a request that can safely be repeated, and runs install, which may
// be nil, on the reply. It returns errAgain if the link's state changed first,
// since the caller may then be able to answer in another way.
func (c *Cache) ask(ctx context.Context, req *wire.Request, install func(*txn, *wire.Reply) error) (*wire.Reply, error) {
	conn, err := c.online(ctx)
	if err != nil {
		return nil, err
	}
	defer c.beginRequest()()
	for what := c.originName(); ; {
		vfs.NoteWait(ctx, what)
		switch reply := c.send(ctx, conn, req); {
		case reply == nil && ctx.Err() != nil:
			return nil, &vfs.WaitError{For: what}
		case reply == nil:
			return nil, errAgain
		case reply.Status == wire.Busy:
			what = reply.Reason
		case reply.Errno != 0:
			return nil, errorIn(reply)
		case install == nil:
			return reply, nil
		default:
			return reply, c.update(func(t *txn) error { return install(t, reply) })
		}
	}
}

// errorIn returns the error of a reply that has one.
func errorIn(reply *wire.Reply) error {
	if reply.Reason == "" || reply.Reason == reply.Errno.Error() {
		return reply.Errno
	}
	err := fmt.Errorf("%w at the origin: %s", reply.Errno, reply.Reason)
	if reply.Damaged != nil {
		return &originDamageError{error: err, page: *reply.Damaged}
	}
	return err
}

// originDamageError is the error for a page that is damaged at the origin.
type originDamageError struct {
	error
	page content.Range
}

func (e *originDamageError) Unwrap() error { return e.error }

// errMalformed is for a reply that lacks what its request must bring.
var errMalformed = fmt.Errorf("%w: the origin's reply is incomplete", vfs.ErrIO)

// retry repeats attempt while it returns errAgain.
func retry(ctx context.Context, attempt func() error) error {
	for {
		if err := attempt(); !errors.Is(err, errAgain) {
			return err
		}
		if ctx.Err() != nil {
			return &vfs.WaitError{For: "a turn at a file that keeps changing"}
		}
	}
}
