package oncrpc

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"testing"
)

func TestGetPortFindsOnlyWhatIsServed(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := NewServer(DefaultLimits(), slog.New(slog.DiscardHandler))
	defer s.Close()
	s.Serve(l, Portmap(TCP, netip.MustParseAddrPort("127.0.0.1:2050"), []Program{{Number: 7, Version: 3}})...)
	if port, err := GetPort(t.Context(), l.Addr().String(), 7, 3); port != 2050 || err != nil {
		t.Errorf("got %d, %v", port, err)
	}
	if _, err := GetPort(t.Context(), l.Addr().String(), 8, 3); !errors.Is(err, ErrNoProgram) {
		t.Errorf("got %v", err)
	}
}
