package e2e

import (
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"flexsh/internal/labtest"
	"flexsh/internal/oncrpc"
)

const daemonDataPort = "11105"

// crowd opens more connections to one of a daemon's listeners than it takes, from
// a host of their own. Each stays silent or stops after one of the openings.
func (d *daemon) crowd(addr string, count int, openings ...string) (conns []net.Conn) {
	d.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(loopbackAddr())}}
	for i := range count {
		conn, err := dialer.DialContext(d.Context(), "tcp", addr)
		if err != nil {
			d.Fatal(err)
		}
		d.Cleanup(func() { conn.Close() })
		_, _ = io.WriteString(conn, append(openings, "")[i%(len(openings)+1)]) // it may have been closed already
		conns = append(conns, conn)
	}
	return conns
}

// closes checks that the daemon ends a connection.
func (d *daemon) closes(what string, conn net.Conn) {
	d.Helper()
	// This is less than the time after which a silent connection is closed anyway.
	_ = conn.SetReadDeadline(time.Now().Add(45 * time.Second))
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		d.Fatalf("%s is still open", what)
	}
}

func TestCrowdsOfIdleSlowAndOversizedConnectionsStarveNoClientAndNoNode(t *testing.T) {
	t.Parallel()
	storing, serving, lif := newDaemon(t), newDaemon(t), loopbackAddr()
	storing.start()
	serving.start()
	storing.serveFiles(loopbackAddr())
	storing.run("cluster add-node %s -join-secrets %s", serving.addr, strings.Fields(serving.run("cluster join-secret show"))[5])
	storing.run("network interface create -lif far -home-node office-02 -address %s -netmask-length 8", lif)

	// A write at this LIF has to get through the crowd at both listeners.
	nfs, data := net.JoinHostPort(lif, daemonNFSPort), net.JoinHostPort(storing.addr, daemonDataPort)
	early := serving.mount(lif)
	const halfACall, halfAHandshake = "\x80\x0f\x00\x00some", "\x16\x03\x01\x10\x00some"
	serving.closes("the oldest idle NFS connection", serving.crowd(nfs, oncrpc.DefaultLimits().Conns+50, halfACall)[1])
	storing.closes("the oldest idle stranger", storing.crowd(data, 4200, halfAHandshake)[1])
	serving.closes("a call of 2 GB", serving.crowd(nfs, 1, "\xff\xff\xff\xff")[0])
	storing.closes("a handshake of 16 MB", storing.crowd(data, 1, "\x16\x03\x01\x00\x04\x01\xff\xff\xff")[0])

	want := labtest.Data(1, 3<<20)
	if err := early.WriteFile(t.Context(), "f", want); err != nil {
		t.Fatal(err)
	}
	serving.holds(lif, want)
}
