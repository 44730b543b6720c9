package oncrpc

import (
	"testing"

	"flexsh/internal/testutil"
	"flexsh/internal/xdr"
)

func TestRetransmissionGetsTheFirstReplyAcrossConnections(t *testing.T) {
	s := startServer(t, nil)
	for range 3 {
		c := s.raw(t)
		if got := c.ask(7, procCount, "a"); got != 1 {
			t.Errorf("got the reply of run %d", got)
		}
		c.Close()
	}
}

func TestAnotherCallWithTheSameXIDRuns(t *testing.T) {
	c := startServer(t, nil).raw(t)
	long := string(make([]byte, 100_000))
	c.ask(7, procCount, long+"a")
	if got := c.ask(7, procCount, long+"b"); got != 2 {
		t.Errorf("got the reply of run %d", got)
	}
}

func TestTransientReplyIsNotKept(t *testing.T) {
	c := startServer(t, nil).raw(t)
	c.ask(7, procLater, "")
	if got := c.ask(7, procLater, ""); got != 2 {
		t.Errorf("got the reply of run %d", got)
	}
}

func TestOldestReplyIsForgotten(t *testing.T) {
	c := startServer(t, func(l *Limits) { l.Replies = 3 }).raw(t)
	for xid := uint32(1); xid <= 5; xid++ {
		c.ask(xid, procCount, "")
	}
	if kept, forgotten := c.ask(3, procCount, ""), c.ask(2, procCount, ""); kept != 3 || forgotten != 6 {
		t.Errorf("got the replies of runs %d and %d, want 3 and 6", kept, forgotten)
	}
}

func TestCallInProgressAnswersTheClientThatReconnects(t *testing.T) {
	s := startServer(t, nil)
	c := s.client(t)
	var run uint32
	done := make(chan error, 1)
	go func() {
		done <- c.Call(t.Context(), Request{Target: to(procStuck), Results: func(d *xdr.Decoder) { run = d.Uint32() }})
	}()
	s.awaitStarted(t, 1)
	first := c.LocalAddr().String()
	c.Disconnect()
	testutil.Eventually(t, "the retransmission has arrived", func() bool {
		s.replies.mu.Lock()
		defer s.replies.mu.Unlock()
		for _, from := range s.replies.running {
			return from.client.String() != first
		}
		return false
	})
	s.release()
	if err := <-done; err != nil || run != 1 || s.started.Load() != 1 {
		t.Errorf("run %d of %d answered: %v", run, s.started.Load(), err)
	}
}

func TestClientRepeatsACallThatGotNoReply(t *testing.T) {
	s := startServer(t, nil)
	if err := s.client(t).Call(t.Context(), Request{Target: to(procHangUp)}); err != nil || s.started.Load() != 2 {
		t.Errorf("%d tries: %v", s.started.Load(), err)
	}
}
