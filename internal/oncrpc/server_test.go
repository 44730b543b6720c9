package oncrpc

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"testing"
	"time"

	"flexsh/internal/testutil"
	"flexsh/internal/xdr"
)

func TestConcurrentCallsOfEverySizeGetTheirOwnReplies(t *testing.T) {
	c := startServer(t, nil).client(t)
	var calls sync.WaitGroup
	for i, size := range []int{0, 1, 2, 3, 1023, 3000, 3072, 3073, 4096, 65537, 256 << 10, 1<<20 - 1, 1 << 20} {
		calls.Go(func() {
			data := bytes.Repeat([]byte{byte(i)}, size)
			same := false
			err := c.Call(t.Context(), Request{Target: to(procEcho), Data: data, Results: func(d *xdr.Decoder) {
				same = bytes.Equal(d.Opaque(MaxRecord), data)
			}})
			if err != nil || !same {
				t.Errorf("%d bytes: same %v, error %v", size, same, err)
			}
		})
	}
	calls.Wait()
}

func TestRefusalsNameTheirCause(t *testing.T) {
	c := startServer(t, nil).client(t)
	for _, tc := range []struct {
		req  Request
		want error
	}{
		{Request{Target: Target{1, testVersion, 0}}, ErrNoProgram},
		{Request{Target: Target{testProgram, 2, 0}}, ErrNoVersion},
		{Request{Target: to(1 << 31)}, ErrNoProcedure},
		{Request{Target: to(procGarbage)}, ErrGarbage},
		{Request{Target: to(procEcho), Cred: Cred{Flavor: 6}}, ErrDenied},
		{Request{Target: to(procEcho), Cred: Cred{Flavor: AuthSys, Groups: make([]uint32, 17)}}, ErrDenied},
	} {
		if err := c.Call(t.Context(), tc.req); !errors.Is(err, tc.want) {
			t.Errorf("%+v: got %v, want %v", tc.req.Target, err, tc.want)
		}
	}
}

func TestCredentialsReachTheProcedure(t *testing.T) {
	var uid, groups uint32
	err := startServer(t, nil).client(t).Call(t.Context(), Request{
		Target:  to(procWhoAmI),
		Cred:    Cred{Flavor: AuthSys, UID: 1234, Groups: make([]uint32, 16)},
		Results: func(d *xdr.Decoder) { uid, groups = d.Uint32(), d.Uint32() },
	})
	if err != nil || uid != 1234 || groups != 16 {
		t.Errorf("got UID %d, %d groups, %v", uid, groups, err)
	}
}

func TestFragmentsAreJoined(t *testing.T) {
	c := startServer(t, nil).raw(t)
	text := string(bytes.Repeat([]byte("0123456789"), 2000))
	for rest := callRecord(1, procEcho, text)[4:]; len(rest) > 0; {
		mark := uint32(min(len(rest), 999))
		fragment := rest[:mark]
		if rest = rest[mark:]; len(rest) == 0 {
			mark |= lastFragment
		}
		c.send(append(binary.BigEndian.AppendUint32(nil, mark), fragment...))
	}
	if _, results := c.reply(); results.String(MaxRecord) != text {
		t.Error("the call arrived changed")
	}
}

func TestBadRecordsCloseTheConnection(t *testing.T) {
	s := startServer(t, nil)
	for _, data := range [][]byte{
		binary.BigEndian.AppendUint32(nil, lastFragment|(MaxRecord+1)),
		make([]byte, 4*maxFragments),
		[]byte("GET / HTTP/1.1\r\n\r\n"),
		[]byte("\x80\x00\x00\x08\x00\x00\x00\x01\x00\x00\x00\x01"), // a reply
		[]byte("\x80\x00\x00\x00"),
	} {
		c := s.raw(t)
		c.send(data)
		c.wantClosed()
	}
}

func TestSilentAndSlowClientsAreDropped(t *testing.T) {
	startServer(t, func(l *Limits) { l.IdleTime = 10 * time.Millisecond }).raw(t).wantClosed()

	slow := startServer(t, func(l *Limits) { l.RecordTime = 10 * time.Millisecond }).raw(t)
	slow.send(callRecord(1, procEcho, "")[:10])
	slow.wantClosed()
}

func TestClientThatTakesNoRepliesIsDropped(t *testing.T) {
	s := startServer(t, func(l *Limits) { l.RecordTime = 100 * time.Millisecond })
	c, record := s.raw(t), callRecord(1, procEcho, string(make([]byte, 1<<20)))
	for range 1000 {
		if _, err := c.Write(record); err != nil {
			testutil.Eventually(t, "its calls have ended", func() bool { return s.calls.Load() == 0 })
			return
		}
	}
	t.Error("the server took 1,000 MiB of calls without sending their replies")
}

func TestIdlestConnectionMakesWayForANewOne(t *testing.T) {
	s := startServer(t, func(l *Limits) { l.Conns = 2 })
	busy := s.raw(t)
	busy.send(callRecord(1, procStuck, ""))
	s.awaitStarted(t, 1)
	idle := s.raw(t)
	s.raw(t).ask(2, procEcho, "")
	idle.wantClosed()
	s.release()
	if xid, _ := busy.reply(); xid != 1 {
		t.Errorf("got xid %d", xid)
	}
}

func TestWaitingCallsDoNotHoldUpTheirConnection(t *testing.T) {
	for name, procedure := range map[string]uint32{"that can give up": procWait, "that cannot": procStuck} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t, func(l *Limits) { l.CallsPerConn, l.CrowdedCallTime = 4, 10*time.Millisecond })
			c := s.raw(t)
			for xid := range uint32(20) {
				c.send(callRecord(xid, procedure, ""))
			}
			c.send(callRecord(99, procEcho, ""))
			for xid := uint32(0); xid != 99; {
				xid, _ = c.reply()
			}
		})
	}
}

func TestCallsAreBoundedAndNoConnectionIsStarved(t *testing.T) {
	s := startServer(t, func(l *Limits) { l.Calls, l.Overdue, l.CrowdedCallTime = 3, 2, 4*time.Millisecond })
	greedy := s.raw(t)
	for xid := range uint32(20) {
		greedy.send(callRecord(xid, procStuck, ""))
	}
	s.awaitStarted(t, 5)
	other := s.raw(t)
	for xid := range uint32(50) {
		other.ask(xid, procEcho, "")
	}
	if n := s.started.Load(); n != 5 {
		t.Errorf("%d calls started, want 3 and 2 overdue", n)
	}
	s.release()
	for range 20 {
		greedy.reply()
	}
	testutil.Eventually(t, "no call is counted", func() bool { return s.calls.Load() == 0 && s.overdue.Load() == 0 })
}

func TestCallsContextEnds(t *testing.T) {
	s := startServer(t, func(l *Limits) { l.CallTime = time.Millisecond })
	if err := s.client(t).Call(t.Context(), Request{Target: to(procWait)}); err != nil {
		t.Error(err)
	}
}

func TestClosingEndsConnectionsAndCalls(t *testing.T) {
	for name, stop := range map[string]func(*testServer){
		"the server":   (*testServer).Close,
		"its listener": func(s *testServer) { s.listener.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t, nil)
			c := s.raw(t)
			c.send(callRecord(1, procWait, ""))
			s.awaitStarted(t, 1)
			stop(s)
			c.wantClosed()
		})
	}
}

func TestClientGivesUpWithItsContext(t *testing.T) {
	s := startServer(t, nil)
	c := s.client(t)
	s.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := c.Call(ctx, Request{Target: to(procEcho)}); !errors.Is(err, ErrNoReply) || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func FuzzRecordsAndHeaders(f *testing.F) {
	var e xdr.Encoder
	beginCall(&e, 1, to(procEcho), Cred{Flavor: AuthSys, Groups: []uint32{1, 2}})
	seal(e.Buf, 0)
	f.Add(e.Buf)
	f.Add([]byte("\x00\x00\x00\x02ab\x80\x00\x00\x02cd"))
	var pool bufferPool
	programs := []Program{{Number: testProgram, Version: testVersion, Procedures: make([]Procedure, 2)}}
	f.Fuzz(func(t *testing.T, data []byte) {
		record, size, err := readRecord(bufio.NewReader(bytes.NewReader(data)), &pool)
		if err != nil {
			return
		}
		defer pool.put(record)
		asReply := xdr.NewDecoder(record.bytes[:size])
		_ = decodeReply(&asReply)

		call := Call{Args: xdr.NewDecoder(record.bytes[:size]), conn: &conn{programs: programs}}
		call.Args.Uint64()
		if _, ok := call.route(); ok {
			if call.Program != testProgram || call.Cred.Flavor > AuthSys || len(call.Cred.Groups) > maxGroups {
				t.Errorf("admitted %+v with %+v", call.Target, call.Cred)
			}
			return
		}
		reply := xdr.NewDecoder(call.Reply.Buf[4:])
		if _, refused := errors.AsType[Refusal](decodeReply(&reply)); !refused {
			t.Errorf("%q is no refusal", call.Reply.Buf)
		}
	})
}
