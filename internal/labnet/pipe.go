package labnet

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A pipe holds socketBytes, and also what bytesPerSecond puts in flight.
	socketBytes    = 1 << 20
	bytesPerSecond = 500 << 20
	maxWindow      = 64 << 20

	// The runtime's timers can be a millisecond late, which would distort any round trip of
	// small messages. For bulk data that matters only on a link shorter than shortRTT.
	shortRTT  = 10 * time.Millisecond
	timerSlop = 1200 * time.Microsecond
)

// segment is bytes on their way. One without any ends the stream.
type segment struct {
	data   []byte
	left   time.Time // when it had been transmitted
	buffer *[maxSegment]byte
}

// segmentBuffers serves every pipe, so that a link which turns round needs no more memory.
var segmentBuffers = sync.Pool{New: func() any { return new([maxSegment]byte) }}

// end is the reading or the writing end of a pipe.
type end struct {
	// turn is held for a whole call, so that one goroutine at most awaits wake.
	turn  sync.Mutex
	wake  chan struct{}
	timer *time.Timer

	// The pipe's mu guards these.
	deadline time.Time
	closed   bool
}

func (e *end) signal() {
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

// pipe is one direction of a connection.
type pipe struct {
	route          *route
	netClosed      <-chan struct{}
	reader, writer end

	mu       sync.Mutex
	segments []segment
	queued   int
	lastLeft time.Time
	// resetAt is when the writer learns that the reader has gone.
	resetAt time.Time
}

func newPipe(r *route, netClosed <-chan struct{}) *pipe {
	p := &pipe{route: r, netClosed: netClosed}
	for _, e := range []*end{&p.reader, &p.writer} {
		e.wake, e.timer = make(chan struct{}, 1), time.NewTimer(0)
	}
	return p
}

// check returns why an end cannot be used now. The caller holds mu.
func (p *pipe) check(e *end, now time.Time) error {
	select {
	case <-p.netClosed:
		return net.ErrClosed
	default:
	}
	switch {
	case e.closed:
		return net.ErrClosed
	case !e.deadline.IsZero() && !now.Before(e.deadline):
		return os.ErrDeadlineExceeded
	}
	return nil
}

// wait releases mu until something changes, or until a time unless that is zero.
func (p *pipe) wait(e *end, state *routeState, until time.Time) {
	if until.IsZero() || !e.deadline.IsZero() && e.deadline.Before(until) {
		until = e.deadline
	}
	exact := state.RTT > 0 && (state.RTT < shortRTT || e == &p.reader && p.queued < maxSegment && !until.Equal(e.deadline))
	p.mu.Unlock()
	defer p.mu.Lock()
	var due <-chan time.Time
	if !until.IsZero() {
		d := time.Until(until)
		if exact && d > timerSlop {
			d -= timerSlop
		} else if exact && nap(d) {
			return
		}
		e.timer.Reset(d)
		defer e.timer.Stop()
		due = e.timer.C
	}
	select {
	case <-due:
	case <-e.wake:
	case <-state.replaced:
	case <-p.netClosed:
	}
}

// nap sleeps for a short time, or less if a signal comes. It is false under a test's clock, which only timers move.
func nap(d time.Duration) bool {
	start, timeout := time.Now(), unix.NsecToTimeval(int64(max(d, 0)))
	_, _ = unix.Select(0, nil, nil, nil, &timeout)
	return time.Since(start) > 0
}

func (p *pipe) read(b []byte) (int, error) {
	p.reader.turn.Lock()
	defer p.reader.turn.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		now, state := time.Now(), p.route.state.Load()
		if err := p.check(&p.reader, now); err != nil || len(b) == 0 {
			return 0, err
		}
		var arrives time.Time
		if len(p.segments) > 0 && !state.Down {
			if arrives = p.segments[0].left.Add(state.RTT / 2); !arrives.After(now) {
				return p.take(b)
			}
		}
		p.wait(&p.reader, state, arrives)
	}
}

func (p *pipe) take(b []byte) (int, error) {
	s := &p.segments[0]
	if s.data == nil {
		return 0, io.EOF
	}
	n := copy(b, s.data)
	if s.data = s.data[n:]; len(s.data) == 0 {
		if s.buffer != nil {
			segmentBuffers.Put(s.buffer)
		}
		*s, p.segments = segment{}, p.segments[1:]
	}
	p.queued -= n
	p.writer.signal()
	return n, nil
}

func (p *pipe) write(b []byte) (written int, err error) {
	p.writer.turn.Lock()
	defer p.writer.turn.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		now, state := time.Now(), p.route.state.Load()
		if err := p.check(&p.writer, now); err != nil || written == len(b) {
			return written, err
		}
		// Staying only a slice ahead of the link lets other connections' bytes in.
		next := p.lastLeft.Add(-slice)
		switch {
		case p.reader.closed && !state.Down:
			return p.writeToClosed(now, state, written, len(b))
		case p.queued >= state.window():
			p.wait(&p.writer, state, time.Time{})
		case next.After(now):
			p.wait(&p.writer, state, next)
		default:
			n := min(len(b)-written, state.segmentBytes())
			p.lastLeft = p.route.transmit(now, n, state.BitsPerSecond)
			p.push(b[written:written+n], p.lastLeft)
			written += n
		}
	}
}

func (l Link) window() int {
	if l.Down {
		return socketBytes
	}
	return int(min(socketBytes+bytesPerSecond*l.RTT.Seconds()/2, maxWindow))
}

// writeToClosed fails a round trip after the first such write, as TCP does, so
// that a peer's last words can still be read after a write.
func (p *pipe) writeToClosed(now time.Time, state *routeState, written, total int) (int, error) {
	if p.resetAt.IsZero() {
		p.resetAt = now.Add(state.RTT)
	} else if now.After(p.resetAt) {
		return written, syscall.EPIPE
	}
	return total, nil
}

func (p *pipe) push(data []byte, left time.Time) {
	s := segment{left: left}
	if len(data) > maxSegment/2 {
		s.buffer = segmentBuffers.Get().(*[maxSegment]byte)
		s.data = s.buffer[:0]
	}
	s.data = append(s.data, data...)
	p.queued += len(data)
	if p.segments = append(p.segments, s); len(p.segments) == 1 {
		p.reader.signal()
	}
}

func (p *pipe) change(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	p.reader.signal()
	p.writer.signal()
}

// conn is one end of a connection.
type conn struct {
	in, out       *pipe
	local, remote netip.AddrPort
}

func (c *conn) Read(b []byte) (int, error)  { return c.in.read(b) }
func (c *conn) Write(b []byte) (int, error) { return c.out.write(b) }
func (c *conn) LocalAddr() net.Addr         { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr        { return net.TCPAddrFromAddrPort(c.remote) }

func (c *conn) Close() (err error) {
	c.in.change(func() { c.in.reader.closed, c.in.segments, c.in.queued = true, nil, 0 })
	c.out.change(func() {
		if c.out.writer.closed {
			err = net.ErrClosed
			return
		}
		c.out.writer.closed = true
		c.out.push(nil, time.Now())
	})
	return err
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.in.change(func() { c.in.reader.deadline = t })
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.out.change(func() { c.out.writer.deadline = t })
	return nil
}

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}
