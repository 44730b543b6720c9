package oncrpc

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// Limits bound what clients can hold of a server. A call holds at most one
// record's worth of memory.
type Limits struct {
	// Conns is the most connections. One of the host that has the most makes way for a new one.
	Conns int
	// CallsPerConn and Calls bound the calls in progress. Whatever the others
	// hold, each connection may have one, so that none is starved.
	CallsPerConn, Calls int
	// Overdue is the most calls that may run on after their context has ended
	// without counting as in progress.
	Overdue int
	// CallTime ends a call's context. CrowdedCallTime does so sooner, while the
	// call keeps its connection's next one from starting.
	CallTime, CrowdedCallTime time.Duration
	// IdleTime closes a silent connection, and RecordTime one that takes that
	// long to send a call or to take a reply.
	IdleTime, RecordTime time.Duration
	// Replies is the size of the duplicate request cache.
	Replies int
}

// DefaultLimits returns limits that suit a file server.
func DefaultLimits() Limits {
	return Limits{
		Conns:           1024,
		CallsPerConn:    64,
		Calls:           256,
		Overdue:         1024,
		CallTime:        5 * time.Second,
		CrowdedCallTime: time.Second,
		IdleTime:        6 * time.Minute,
		RecordTime:      time.Minute,
		Replies:         16384,
	}
}

// Program is one version of an RPC program.
type Program struct {
	Number, Version uint32
	Procedures      []Procedure // by number
}

// Procedure is one procedure of a Program.
type Procedure struct {
	// Serve reads call.Args and writes call.Reply, and keeps neither. If it
	// returns a Refusal, that is the reply. Any other error closes the
	// connection with no reply, which makes the client send the call again.
	Serve func(ctx context.Context, call *Call) error
	// Once answers a retransmission with the first reply, instead of running it.
	Once bool
}

// maxIdleWorkers goroutines wait for the next call, keeping their grown stacks.
const maxIdleWorkers = 32

// Server runs the calls of each connection concurrently.
type Server struct {
	limits  Limits
	log     *slog.Logger
	buffers bufferPool
	replies *replyCache

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	work    chan *Call

	calls, overdue, idleWorkers atomic.Int64

	mu        sync.Mutex
	listeners map[net.Listener]struct{}
	conns     map[*conn]struct{}
}

// NewServer returns a server with no listeners.
func NewServer(limits Limits, log *slog.Logger) *Server {
	ctx, stop := context.WithCancel(context.Background())
	return &Server{
		limits:    limits,
		log:       log,
		replies:   newReplyCache(limits.Replies),
		ctx:       ctx,
		stop:      stop,
		work:      make(chan *Call),
		listeners: map[net.Listener]struct{}{},
		conns:     map[*conn]struct{}{},
	}
}

// Serve offers programs on l, and returns at once. Closing l closes the
// connections that it accepted.
func (s *Server) Serve(l net.Listener, programs ...Program) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		l.Close()
		return
	}
	s.listeners[l] = struct{}{}
	s.running.Go(func() {
		s.accept(l, programs)
		s.drop(l)
	})
}

// Close closes the listeners and connections, ends the context of every call,
// and waits for the calls to return.
func (s *Server) Close() {
	s.mu.Lock()
	for l := range s.listeners {
		l.Close()
	}
	for c := range s.conns {
		c.Close()
	}
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
}

func (s *Server) accept(l net.Listener, programs []Program) {
	for {
		raw, err := l.Accept()
		if err == nil {
			s.add(newConn(s, l, raw, programs))
			continue
		}
		if errors.Is(err, net.ErrClosed) {
			return
		}
		// A shortage of descriptors or memory passes.
		s.log.Warn("cannot accept an RPC connection", "address", l.Addr(), "error", err)
		select {
		case <-time.After(time.Second):
		case <-s.ctx.Done():
			return
		}
	}
}

func (s *Server) drop(l net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.listeners, l)
	for c := range s.conns {
		if c.listener == l {
			c.Close()
		}
	}
}

func (s *Server) add(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil || len(s.conns) >= s.limits.Conns && !s.evictFor(c) {
		c.Close()
		return
	}
	s.conns[c] = struct{}{}
	s.running.Go(c.serve)
}

func (s *Server) remove(c *conn, reason error) {
	c.Close()
	s.log.Debug("RPC connection ended", "client", c.client, "reason", reason)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
}

// evictFor closes a connection of the host that has the most: an idle one if it has
// any, and then the one that has gone longest without a call. None makes way
// for a host that would have more, nor a busy one for a host that would have as many.
func (s *Server) evictFor(newcomer *conn) bool {
	counts := map[netip.Addr]int{newcomer.client.Addr(): 1}
	for c := range s.conns {
		counts[c.client.Addr()]++
	}
	var victim *conn
	var earliest time.Time
	highest := 2 * counts[newcomer.client.Addr()]
	for c := range s.conns {
		since, idle := c.idleSince()
		rank := 2 * counts[c.client.Addr()]
		if idle {
			rank++
		}
		if rank > highest || rank == highest && victim != nil && since.Before(earliest) {
			victim, highest, earliest = c, rank, since
		}
	}
	if victim == nil {
		return false
	}
	victim.Close()
	delete(s.conns, victim)
	return true
}

// start runs a call on an idle worker or on a new one.
func (s *Server) start(call *Call) {
	select {
	case s.work <- call:
	default:
		s.running.Go(func() {
			for next := call; next != nil; next = s.nextCall() {
				next.run()
			}
		})
	}
}

func (s *Server) nextCall() *Call {
	defer s.idleWorkers.Add(-1)
	if s.idleWorkers.Add(1) > maxIdleWorkers {
		return nil
	}
	select {
	case call := <-s.work:
		return call
	case <-s.ctx.Done():
		return nil
	}
}
