package nfs_test

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"flexsh/datapath"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
)

// plain joins the nodes of one cluster over loopback, without TLS.
type plain struct{}

func (plain) ClusterID() string { return "cluster" }

func (plain) Dial(ctx context.Context, _, addr string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", addr)
}

func (plain) Accept(_ context.Context, raw net.Conn) (net.Conn, string, error) {
	return raw, "cluster", nil
}

// cluster plays the control plane for the Vserver "vs", with a root volume and
// a volume "vol" at /vol. Its first node stores them and its last serves NFS.
type cluster struct {
	testing.TB
	ctx               context.Context
	dir               string
	nodes             []*datapath.Node
	peerAddr, nfsAddr string
	sockets           map[string]*os.File
	vserver           spec.Vserver
	volumes           map[string]spec.Volume

	client    *nfsclient.Client
	root, vol nfsclient.Mount
}

// rule lets loopback clients read and write, and root be root.
func rule(adjust func(*spec.ExportRule)) []spec.ExportRule {
	all := []spec.Flavor{spec.FlavorAny}
	r := spec.ExportRule{
		Index: 1, Clients: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, Protocols: []spec.Protocol{spec.ProtocolNFS},
		ReadOnly: all, ReadWrite: all, Superuser: all, AnonUID: 65534, AllowSUID: true,
	}
	if adjust != nil {
		adjust(&r)
	}
	return []spec.ExportRule{r}
}

func start(tb testing.TB, nodes int) *cluster {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), 5*time.Minute)
	tb.Cleanup(cancel)
	c := &cluster{
		TB: tb, ctx: ctx, dir: tb.TempDir(), peerAddr: "127.0.0.1:0", nfsAddr: "127.0.0.1:0", volumes: map[string]spec.Volume{},
		sockets: map[string]*os.File{},
		vserver: spec.Vserver{ID: "vs", Name: "vs", HandleKey: []byte("key"), NFSv3: true, ExportPolicies: map[string][]spec.ExportRule{"open": rule(nil)}},
	}
	tb.Cleanup(c.stop)
	c.open(nodes)
	c.ready()
	c.addVolume("root", "/")
	c.addVolume("vol", "/vol")
	c.client = must(nfsclient.Dial(ctx, c.nfsAddr))(c)
	tb.Cleanup(c.client.Close)
	c.root, c.vol = must(c.client.Mount(ctx, "/"))(c), must(c.client.Mount(ctx, "/vol"))(c)
	return c
}

// onEitherNode runs a test against the node that stores the volumes, and against another.
func onEitherNode(t *testing.T, test func(c *cluster)) {
	t.Parallel()
	t.Run("local", func(t *testing.T) { test(start(t, 1)) })
	t.Run("remote", func(t *testing.T) { test(start(t, 2)) })
}

// listen holds a port until the test ends, so that nothing else takes it while a node restarts.
func (c *cluster) listen(addr *string) net.Listener {
	if socket := c.sockets[*addr]; socket != nil {
		return must(net.FileListener(socket))(c)
	}
	l := must(net.Listen("tcp", *addr))(c)
	socket := must(l.(*net.TCPListener).File())(c)
	c.Cleanup(func() { socket.Close() })
	*addr = l.Addr().String()
	c.sockets[*addr] = socket
	return l
}

// open starts nodes that have been told nothing.
func (c *cluster) open(nodes int) {
	for _, name := range []string{"store", "front"}[:nodes] {
		c.nodes = append(c.nodes, c.openNode(name))
	}
	c.nodes[0].ServePeers(c.listen(&c.peerAddr))
	c.front().ServeNFS(c.listen(&c.nfsAddr), "vs")
}

func (c *cluster) openNode(name string) *datapath.Node {
	return must(datapath.Open(datapath.Options{
		Node: name, Dir: c.dir + "/" + name, Clock: &clock.Clock{}, Transport: plain{}, Log: slog.New(slog.DiscardHandler),
	}))(c)
}

// restartStore restarts the first of two nodes.
func (c *cluster) restartStore() {
	c.ok(c.nodes[0].Close())
	c.nodes[0] = c.openNode("store")
	c.nodes[0].ServePeers(c.listen(&c.peerAddr))
	c.ready()
}

func (c *cluster) front() *datapath.Node { return c.nodes[len(c.nodes)-1] }

func (c *cluster) ready() {
	for _, n := range c.nodes {
		n.SetThresholds(spec.DefaultThresholds())
		n.SetVserver(c.vserver)
		for _, v := range c.volumes {
			n.SetVolume(v)
		}
		n.Ready()
	}
}

func (c *cluster) stop() {
	for _, n := range slices.Backward(c.nodes) {
		if err := n.Close(); err != nil {
			c.Error(err)
		}
	}
	c.nodes = nil
}

func (c *cluster) addVolume(name, path string) {
	c.Helper()
	c.ok(c.nodes[0].FormatVolume(name, spec.RootOwner{Mode: 0o777}))
	c.volumes[name] = spec.Volume{
		ID: name, Name: name, VserverID: "vs", Vserver: "vs", Node: "store", NodeAddr: c.peerAddr,
		SizeBytes: 1 << 30, Constituents: 1, Online: true, SnapdirAccess: true, ExportPolicy: "open",
		Junction: must(c.front().PlaceJunction(c.ctx, "vs", path))(c),
	}
	c.ready()
}

func (c *cluster) modify(name string, change func(*spec.Volume)) {
	v := c.volumes[name]
	change(&v)
	c.volumes[name] = v
	c.ready()
}

// export gives a volume a policy of its own.
func (c *cluster) export(name string, rules []spec.ExportRule) {
	c.vserver.ExportPolicies = maps.Clone(c.vserver.ExportPolicies)
	c.vserver.ExportPolicies[name] = rules
	c.modify(name, func(v *spec.Volume) { v.ExportPolicy = name })
}

// must fails the test that its result is given to, unless err is nil.
func must[T any](v T, err error) func(testing.TB) T {
	return func(tb testing.TB) T {
		tb.Helper()
		if err != nil {
			tb.Fatal(err)
		}
		return v
	}
}

// errOf drops a result.
func errOf[T any](_ T, err error) error { return err }

func (c *cluster) ok(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) fails(want nfs3.Status, err error) {
	c.Helper()
	if !errors.Is(err, want) {
		c.Errorf("got %v, want %v", err, want)
	}
}

func equal[T comparable](c *cluster, got, want T) {
	c.Helper()
	if got != want {
		c.Errorf("got %v, want %v", got, want)
	}
}

func (c *cluster) write(m nfsclient.Mount, path, text string) nfsclient.File {
	c.Helper()
	c.ok(m.WriteFile(c.ctx, path, []byte(text)))
	return c.stat(m, path)
}

func (c *cluster) read(m nfsclient.Mount, path string) string {
	c.Helper()
	return string(must(m.ReadFile(c.ctx, path))(c))
}

func (c *cluster) stat(m nfsclient.Mount, path string) nfsclient.File {
	c.Helper()
	return must(m.Stat(c.ctx, path))(c)
}

// names lists a directory, separated by spaces.
func (c *cluster) names(m nfsclient.Mount, path string) string {
	c.Helper()
	var names []string
	for _, e := range must(m.List(c.ctx, path))(c) {
		names = append(names, e.Name)
	}
	return strings.Join(names, " ")
}

func mode(bits uint32) nfs3.SetAttr { return nfs3.SetAttr{Mode: &bits} }
