package node

import (
	"net"
	"net/netip"
)

func listenUDP(at netip.AddrPort) (*net.UDPConn, error) {
	return net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
}

// hearRestarts opens the UDP twin of a portmapper's port, on which NFSv3 clients
// say that they have restarted. It returns a listener that takes the twin with it.
func (l *life) hearRestarts(o Options, tcp net.Listener, vserverID string) net.Listener {
	if o.ListenUDP == nil {
		return tcp
	}
	at := addressOf(tcp)
	socket, err := o.ListenUDP(at)
	if err != nil {
		o.Log.Warn("an NFSv3 client that restarts will leave its locks behind", "address", at, "error", err)
		return tcp
	}
	l.data.ServeRestarts(socket, vserverID)
	return twinned{tcp, socket}
}

type twinned struct {
	net.Listener
	twin *net.UDPConn
}

// Close closes the twin first, so that whoever can open the TCP port can open both.
func (t twinned) Close() error {
	_ = t.twin.Close() // the node may have closed it already
	return t.Listener.Close()
}

func addressOf(l net.Listener) netip.AddrPort {
	at, _ := netip.ParseAddrPort(l.Addr().String()) // a LIF's listener has an IP address
	return at
}
