package oncrpc

import (
	"context"
	"net"
	"testing"
)

// Only Linux has more than one loopback address.
func TestOneHostWhoseConnectionsAreAllBusyKeepsNoOtherOut(t *testing.T) {
	const limit = 4
	s := startServer(t, func(l *Limits) { l.Conns = limit })
	for xid := range uint32(limit) {
		s.raw(t).send(callRecord(xid, procStuck, ""))
		s.awaitStarted(t, int64(xid+1))
	}
	s.raw(t).wantClosed()

	dials := 0
	other, err := Dial(t.Context(), func(ctx context.Context) (net.Conn, error) {
		if dials++; dials > 1 {
			t.Fatal("the other host's connection was closed")
		}
		return (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}).DialContext(ctx, "tcp", s.listener.Addr().String())
	})
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()
	for range 2 {
		if err := other.Call(t.Context(), Request{Target: Target{Program: testProgram, Version: testVersion, Procedure: procCount}}); err != nil {
			t.Fatal(err)
		}
		s.raw(t).wantClosed() // nor can the first host take the place back
	}
}
