package oncrpc

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/internal/xdr"
)

// ErrNoReply reports that a call's context ended first. It may yet take effect.
var ErrNoReply = errors.New("no reply from the server")

const redialPause = 20 * time.Millisecond

// Request is one call from a client.
type Request struct {
	Target
	Cred Cred
	Args func(*xdr.Encoder) // may be nil
	// Data, unless nil, follows Args as opaque data, without being copied.
	Data []byte
	// Results, unless nil, reads the reply, and must copy what it keeps.
	Results func(*xdr.Decoder)
}

// Client makes concurrent calls on one connection. When that fails it connects
// again and retransmits, as a hard NFS mount does.
type Client struct {
	dial    func(context.Context) (net.Conn, error)
	buffers bufferPool
	xid     atomic.Uint32
	// turn is held to dial and to send.
	turn chan struct{}

	mu      sync.Mutex
	link    *link
	closed  bool
	pending map[uint32]chan<- received
}

// link is one of a client's connections.
type link struct {
	net.Conn
	dead chan struct{} // closed once its reader has stopped
}

type received struct {
	record *buffer
	size   int
}

// Dial returns a client once dial has made its first connection.
func Dial(ctx context.Context, dial func(context.Context) (net.Conn, error)) (*Client, error) {
	c := &Client{dial: dial, turn: make(chan struct{}, 1), pending: map[uint32]chan<- received{}}
	c.xid.Store(rand.Uint32())
	if _, err := c.connect(ctx); err != nil {
		return nil, err
	}
	return c, nil
}

// LocalAddr returns the client's end of its latest connection.
func (c *Client) LocalAddr() net.Addr {
	l, _ := c.current()
	return l.LocalAddr()
}

// Disconnect drops the connection. Calls in progress are sent again on a new one.
func (c *Client) Disconnect() {
	l, _ := c.current()
	l.Close()
	<-l.dead
}

// Close ends the connection, and fails the calls in progress.
func (c *Client) Close() {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	c.Disconnect()
}

func (c *Client) current() (l *link, closed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.link, c.closed
}

func (c *Client) connect(ctx context.Context) (*link, error) {
	raw, err := c.dial(ctx)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		raw.Close()
		return nil, net.ErrClosed
	}
	c.link = &link{Conn: raw, dead: make(chan struct{})}
	go c.receive(c.link)
	return c.link, nil
}

func (c *Client) receive(l *link) {
	defer close(l.dead)
	defer l.Close()
	r := bufio.NewReaderSize(l.Conn, readBufferBytes)
	for {
		record, size, err := readRecord(r, &c.buffers)
		if err != nil || size < 4 {
			return
		}
		c.mu.Lock()
		waiter := c.pending[binary.BigEndian.Uint32(record.bytes)]
		c.mu.Unlock()
		select {
		case waiter <- received{record, size}:
		default:
			c.buffers.put(record)
		}
	}
}

// Call sends a request until it is answered or ctx ends.
func (c *Client) Call(ctx context.Context, req Request) error {
	xid := c.xid.Add(1)
	head := c.buffers.get(0)
	defer c.buffers.put(head)
	e := xdr.Encoder{Buf: head.bytes}
	beginCall(&e, xid, req.Target, req.Cred)
	if req.Args != nil {
		req.Args(&e)
	}
	if req.Data != nil {
		e.Uint32(uint32(len(req.Data)))
	}
	seal(e.Buf, xdr.Padded(len(req.Data)))
	if len(e.Buf)+len(req.Data) > MaxRecord {
		return fmt.Errorf("the call is larger than %d bytes", MaxRecord)
	}

	answer := make(chan received, 1)
	c.mu.Lock()
	c.pending[xid] = answer
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.pending, xid)
	}()

	var dialErr error
	for ctx.Err() == nil {
		l, err := c.send(ctx, e.Buf, req.Data)
		if err == nil {
			dialErr = nil
			select {
			case reply := <-answer:
				return c.decode(reply, req.Results)
			case <-l.dead:
			case <-ctx.Done():
			}
		} else if ctx.Err() == nil {
			dialErr = err
		}
		if _, closed := c.current(); closed {
			return net.ErrClosed
		}
		select {
		case reply := <-answer:
			return c.decode(reply, req.Results)
		case <-time.After(redialPause):
		case <-ctx.Done():
		}
	}
	if dialErr != nil {
		return fmt.Errorf("%w (%w): %w", ErrNoReply, dialErr, ctx.Err())
	}
	return fmt.Errorf("%w: %w", ErrNoReply, ctx.Err())
}

// send returns the link on which to expect the reply. A failed write kills that link.
func (c *Client) send(ctx context.Context, head, data []byte) (*link, error) {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	l, closed := c.current()
	if closed {
		return nil, net.ErrClosed
	}
	select {
	case <-l.dead:
		var err error
		if l, err = c.connect(ctx); err != nil {
			return nil, err
		}
	default:
	}
	// Half a record cannot be taken back, so giving up costs the connection.
	defer context.AfterFunc(ctx, func() { l.Close() })()
	parts := net.Buffers{head, data, make([]byte, xdr.Padded(len(data))-len(data))}
	if _, err := parts.WriteTo(l.Conn); err != nil {
		l.Close()
	}
	return l, nil
}

func (c *Client) decode(reply received, results func(*xdr.Decoder)) error {
	defer c.buffers.put(reply.record)
	d := xdr.NewDecoder(reply.record.bytes[:reply.size])
	if err := decodeReply(&d); err != nil {
		return err
	}
	if results != nil {
		results(&d)
	}
	return d.Err()
}
