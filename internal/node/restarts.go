package node

import (
	"errors"
	"net"
	"net/netip"
)

func listenUDP(at netip.AddrPort) (*net.UDPConn, error) {
	return net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
}

// hearRestarts opens the UDP twin of a portmapper's port, on which NFSv3 clients
// say that they have restarted. It returns a listener that takes the twin with it.
func (l *life) hearRestarts(o Options, tcp net.Listener, at netip.AddrPort, vserverID string) net.Listener {
	if o.ListenUDP == nil {
		return tcp
	}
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

// Accept is what learns that the listener's owner has closed it.
func (t twinned) Accept() (net.Conn, error) {
	conn, err := t.Listener.Accept()
	if errors.Is(err, net.ErrClosed) {
		_ = t.twin.Close() // the node may have closed it already
	}
	return conn, err
}
