package oncrpc

import "testing"

func TestASerialClientsStuckCallHoldsUpNoOther(t *testing.T) {
	// Each length of streak puts the stuck call on a worker or in place.
	for _, streak := range []uint32{0, serialStreak - 1, serialStreak, probeEvery - 1, probeEvery} {
		s := startServer(t, nil)
		c := s.raw(t)
		for xid := range streak {
			c.ask(xid, procCount, "")
		}
		c.send(callRecord(1000, procStuck, ""))
		s.awaitStarted(t, 1)
		for xid := streak; xid < streak+2*serialStreak; xid++ {
			if got := c.ask(xid, procCount, ""); got != xid+1 {
				t.Fatalf("after %d calls: call %d was counted as %d", streak, xid+1, got)
			}
		}
		s.release()
		if xid, _ := c.reply(); xid != 1000 {
			t.Fatalf("after %d calls: the last reply is to call %d", streak, xid)
		}
		if got, want := c.ask(1001, procCount, ""), streak+2*serialStreak+2; got != want {
			t.Errorf("after %d calls: the last call was counted as %d, not %d", streak, got, want)
		}
	}
}

func TestClosingEndsACallThatRunsInPlace(t *testing.T) {
	s := startServer(t, nil)
	c := s.raw(t)
	for xid := range uint32(serialStreak) {
		c.ask(xid, procCount, "")
	}
	c.send(callRecord(1000, procWait, ""))
	s.awaitStarted(t, 1)
	s.Close()
	if c.wantClosed(); s.calls.Load() != 0 || len(s.conns) != 0 {
		t.Errorf("%d calls and %d connections remain", s.calls.Load(), len(s.conns))
	}
}
