package oncrpc

import "time"

// A client that sends one call at a time is served on the goroutine that reads its
// connection, since waking another thread costs as much as a small call. Meanwhile
// nobody reads, so a call that takes long has another goroutine take the reading over.
const (
	// serialStreak calls in a row must arrive alone before one runs in place.
	serialStreak = 4
	// probeEvery so many calls, one goes to a worker, to see whether others arrive meanwhile.
	probeEvery = 32
	// inPlaceTime is how long a call may keep its connection unread, give or take as much again.
	inPlaceTime = 2 * time.Millisecond
)

// serial is what a connection knows of its client's habit. It is under conn.mu.
type serial struct {
	streak   int
	inPlace  *Call
	watch    *time.Timer
	watching bool
}

// choosePlace reports whether a call that has just arrived is to run in place. The caller holds mu.
func (c *conn) choosePlace(call *Call) bool {
	s, alone := &c.serial, c.reader.Buffered() == 0
	for other := range c.calls {
		if alone = alone && other.served.Load(); !alone {
			break
		}
	}
	if s.streak++; !alone {
		s.streak = 0
	}
	if call.Serial = s.streak >= serialStreak; !call.Serial || s.streak%probeEvery == 0 {
		return false
	}
	// The timer is left running between calls: setting it would wake a thread too.
	if s.watch == nil {
		s.watch = time.AfterFunc(inPlaceTime, c.checkPlace)
	} else if !s.watching {
		s.watch.Reset(inPlaceTime)
	}
	s.inPlace, s.watching = call, true
	return true
}

// runInPlace runs a call, and reports whether its goroutine still has the reading.
func (c *conn) runInPlace(call *Call) bool {
	call.run()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.serial.inPlace != call {
		return false
	}
	c.serial.inPlace = nil
	return true
}

func (c *conn) checkPlace() {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &c.serial
	if s.watching = time.Since(c.lastCall) < inPlaceTime; s.watching {
		s.watch.Reset(inPlaceTime)
	} else if s.inPlace != nil {
		s.inPlace, s.streak = nil, 0
		c.server.running.Go(c.serve)
	}
}
