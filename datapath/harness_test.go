package datapath_test

import (
	"context"
	"io"
	"net"
	"net/netip"
	"testing"

	"flexsh/datapath"
	"flexsh/datapath/spec"
	"flexsh/internal/disk"
	"flexsh/internal/nfsclient"
)

// trusting is a loopback transport on which a caller simply states its cluster, in one byte.
type trusting string

func (t trusting) ClusterID() string { return string(t) }

func (t trusting) Dial(ctx context.Context, _, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err == nil {
		_, err = io.WriteString(conn, string(t))
	}
	return conn, err
}

func (trusting) Accept(_ context.Context, raw net.Conn) (net.Conn, string, error) {
	var id [1]byte
	_, err := io.ReadFull(raw, id[:])
	return raw, string(id[:]), err
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// node is the only node of a cluster, with one Vserver open to loopback clients.
type node struct {
	*datapath.Node
	tb                testing.TB
	cluster, dir      string
	peerAddr, nfsAddr string
}

func startNode(tb testing.TB, cluster, dir string) *node {
	tb.Helper()
	return startNodeOn(tb, cluster, dir, disk.Host{})
}

func startNodeOn(tb testing.TB, cluster, dir string, d disk.Disk) *node {
	tb.Helper()
	n := &node{tb: tb, cluster: cluster, dir: dir}
	var err error
	n.Node, err = datapath.Open(datapath.Options{Node: cluster, Dir: dir, Disk: d, Transport: trusting(cluster)})
	must(tb, err)
	tb.Cleanup(func() { must(tb, n.Close()) })
	listen := func(addr *string) net.Listener {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(tb, err)
		*addr = l.Addr().String()
		return l
	}
	n.ServePeers(listen(&n.peerAddr))
	n.ServeNFS(listen(&n.nfsAddr), "vs")
	all := []spec.Flavor{spec.FlavorAny}
	n.SetVserver(spec.Vserver{ID: "vs", Name: "vs", HandleKey: []byte("key"), NFSv3: true, ExportPolicies: map[string][]spec.ExportRule{"open": {{
		Clients: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, Protocols: []spec.Protocol{spec.ProtocolAny},
		ReadOnly: all, ReadWrite: all, Superuser: all,
	}}}})
	n.Ready()
	return n
}

// volume returns the desired state of the Vserver's root volume, which has the cluster's name.
func (n *node) volume() spec.Volume {
	return spec.Volume{
		ID: n.cluster, Name: n.cluster, VserverID: "vs", Vserver: "vs", Node: n.cluster, NodeAddr: n.peerAddr,
		SizeBytes: 20 << 30, Constituents: 1, Online: true, Junction: spec.Junction{Path: "/"}, ExportPolicy: "open",
	}
}

func (n *node) endpoint() spec.Endpoint {
	return spec.Endpoint{ClusterID: n.cluster, Cluster: n.cluster, Vserver: "vs", VolumeID: n.cluster, Volume: n.cluster}
}

func (n *node) create(v spec.Volume) {
	n.tb.Helper()
	n.SetVolume(v)
	must(n.tb, n.FormatVolume(v.ID, spec.RootOwner{Mode: 0o777}))
}

func (n *node) mount() nfsclient.Mount {
	n.tb.Helper()
	client, err := nfsclient.Dial(n.tb.Context(), n.nfsAddr)
	must(n.tb, err)
	n.tb.Cleanup(client.Close)
	m, err := client.Mount(n.tb.Context(), "/")
	must(n.tb, err)
	return m
}

// pair starts an origin and a write-back cache of it, which knows the origin by
// its address and any others given.
func pair(tb testing.TB, otherAddrs ...string) (origin, cache *node) {
	tb.Helper()
	origin, cache = startNode(tb, "o", tb.TempDir()), startNode(tb, "c", tb.TempDir())
	v := origin.volume()
	v.Caches = []spec.Cache{{Endpoint: cache.endpoint(), Writeback: true}}
	origin.create(v)
	v = cache.volume()
	v.Origin = &spec.Origin{Endpoint: origin.endpoint(), Addrs: append(otherAddrs, origin.peerAddr), Writeback: true}
	cache.create(v)
	return origin, cache
}
