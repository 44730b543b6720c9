package node

import (
	"log/slog"
	"net"
	"net/netip"
	"testing"

	"flexsh/datapath"
)

// alone is the transport of a node that meets no other.
type alone struct{ datapath.Transport }

func (alone) ClusterID() string { return "cluster" }

func TestAClosedPortmapperHasGivenUpItsUDPPort(t *testing.T) {
	data, err := datapath.Open(datapath.Options{Node: "node", Dir: t.TempDir(), Transport: alone{}})
	if err != nil {
		t.Fatal(err)
	}
	defer data.Close()
	var twin *net.UDPConn
	o := Options{ListenUDP: func(at netip.AddrPort) (_ *net.UDPConn, err error) {
		twin, err = listenUDP(netip.AddrPortFrom(at.Addr(), 0)) // the TCP port's number may be another test's in UDP
		return twin, err
	}}
	o.Log = slog.Default()
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	if err := (&life{data: data}).hearRestarts(o, tcp, "vs").Close(); err != nil {
		t.Fatal(err)
	}
	if twin.Close() == nil {
		t.Error("the UDP port was still open, so its LIF could not have opened it again")
	}
}
