package controlplane

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath"
	"flexsh/internal/clock"
	"flexsh/internal/labnet"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a cluster of one node, at 127.0.N.1, with an intercluster LIF at 127.0.N.2.
type site struct {
	*Plane
	lif netip.Addr
}

func newSite(t *testing.T, network *labnet.Net, name string, n byte) site {
	dir, addr := t.TempDir(), netip.AddrFrom4([4]byte{127, 0, n, 1})
	node := model.FoundingNode{Name: name + "-01", Addr: addr, InterclusterAddrs: []netip.Prefix{netip.PrefixFrom(addr.Next(), 24)}}
	must(t, Found(model.Founding{Name: name, Nodes: []model.FoundingNode{node}}, []string{dir}))
	p := startPlane(t, network, name, dir)
	must(t, p.WaitReady(t.Context()))
	return site{p, addr.Next()}
}

func startPlane(t *testing.T, network *labnet.Net, cluster, dir string) *Plane {
	p, err := Open(Options{Dir: dir, Clock: new(clock.Clock), Network: network.Cluster(cluster), Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	data, err := datapath.Open(datapath.Options{Node: p.self.Name, Dir: t.TempDir(), Transport: p.DataTransport()})
	must(t, err)
	t.Cleanup(func() { must(t, p.Stop()); must(t, data.Close()); must(t, p.Close()) })
	must(t, p.Start(data, nil))
	return p
}

// gets lists what a node that shows some certificate is given at an address.
func (s site) gets(t *testing.T, issuer *pki.Issuer, addr netip.Addr) (got string) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	dial := func(port uint16) *tls.Conn {
		raw, err := s.opts.Network.Dial(ctx, hostPort(addr, port))
		if err != nil {
			return nil
		}
		t.Cleanup(func() { raw.Close() })
		must(t, raw.SetDeadline(time.Now().Add(time.Minute)))
		return tls.Client(raw, issuer.Config(func(pki.Bearer) error { return nil }))
	}
	control := func() rpc.Target { return rpc.Over(rpc.OneConn{Conn: dial(controlPort)}, "other") }
	if _, err := callPing.Call(ctx, control(), greeting{Info: clusterInfo(s.now(), model.DefaultIPspace, model.EncryptionTLS)}); err == nil {
		got += "peer-calls "
	}
	if _, err := askEvents.Call(ctx, control(), 0); err == nil {
		got += "node-calls "
	}
	// The data path begins with its settings, and Raft refuses an unknown message only after reading it.
	data := dial(dataPort)
	if _, err := data.Write([]byte{encrypted}); err == nil && readsSomething(data) == nil {
		got += "data "
	}
	if raft := dial(raftPort); raft != nil {
		if _, err := raft.Write([]byte{0xff}); err == nil && readsSomething(raft) == io.EOF { //nolint:errorlint // a TLS alert is not EOF
			got += "raft "
		}
	}
	return got
}

func readsSomething(conn net.Conn) error {
	_, err := conn.Read(make([]byte, 1))
	return err
}

func TestOnlyMembersAndPeersInForceGetAnything(t *testing.T) {
	network := labnet.New()
	t.Cleanup(network.Close)
	home, other := newSite(t, network, "home", 1), newSite(t, network, "other", 2)
	want := func(who string, issuer *pki.Issuer, atLIF, atNode string) {
		t.Helper()
		if lif, node := other.gets(t, issuer, home.lif), other.gets(t, issuer, home.self.Addr); lif != atLIF || node != atNode {
			t.Errorf("%s gets %q at the LIF and %q at the node's address; want %q and %q", who, lif, node, atLIF, atNode)
		}
	}
	want("a member", home.issuer, "node-calls data ", "node-calls data raft ")
	want("a member from before a recreation", &pki.Issuer{Authority: home.identity.Authority, NodeID: "old", Epoch: 7, Now: time.Now}, "data ", "data ")
	want("an unpeered cluster", other.issuer, "", "")
	want("a stranger that takes a member's ID", &pki.Issuer{
		Authority: other.identity.Authority, NodeID: home.self.ID, Now: time.Now,
	}, "", "")

	peerSites(t, home, other)
	want("a peer", other.issuer, "peer-calls data ", "")
	must(t, home.Console().DeleteClusterPeer(t.Context(), "other"))
	want("a deleted peer", other.issuer, "", "")
}

func TestAPeerFromALaterReleaseIsToldToUpgradeTheOlder(t *testing.T) {
	network := labnet.New()
	t.Cleanup(network.Close)
	home, other := newSite(t, network, "home", 1), newSite(t, network, "other", 2)
	conn, err := other.dialTLS(t.Context(), anyone, hostPort(home.lif, controlPort))
	must(t, err)
	defer conn.NetConn().Close()
	response, err := rpc.OneConn{Conn: conn}.RoundTrip(httptest.NewRequest(http.MethodPost, "https://home/v2/peer", nil))
	must(t, err)
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); !strings.Contains(string(body), "Upgrade the older") {
		t.Errorf("the answer is %s", body)
	}
}

func TestWhatAnOlderPeerDoesNotUnderstandAsksForAnUpgradeAndStaysInTheOutbox(t *testing.T) {
	network := labnet.New()
	t.Cleanup(network.Close)
	home, other := newSite(t, network, "home", 1), newSite(t, network, "other", 2)
	peerSites(t, home, other)
	must(t, other.update(t.Context(), func(tx *state.Tx) error { post(tx, notice{To: home.clusterID, Subject: "something new"}); return nil }))
	_, callErr := rpc.Method[rpc.None, rpc.None]("something-new").Call(t.Context(), other.at(home.clusterID, home.lif), rpc.None{})
	for _, err := range []error{callErr, other.deliverPosted(t.Context(), func(string) bool { return true })} {
		if err == nil || !strings.Contains(err.Error(), "Upgrade") {
			t.Errorf("the answer is %v", err)
		}
	}
	if outbox.Where(other.now(), nil) == nil {
		t.Error("the notice is lost")
	}
}

func TestWhatAPeerMakesAClusterStoreIsBoundedAndGoesWithThePeering(t *testing.T) {
	network := labnet.New()
	t.Cleanup(network.Close)
	home, other := newSite(t, network, "home", 1), newSite(t, network, "other", 2)
	peerSites(t, home, other)
	send := func(subject string) error {
		_, err := other.deliver(t.Context(), notice{To: home.clusterID, Subject: subject, Cache: &cacheNotice{Deleted: true}})
		return err
	}
	must(t, home.update(t.Context(), func(tx *state.Tx) error { counters.Put(tx, subjectsOf(other.clusterID), maxSubjects-1); return nil }))
	long, last, again, extra := send(strings.Repeat("x", maxNoticeBytes)), send("last"), send("last"), send("extra")
	if model.KindOf(long) != model.Limit || last != nil || again != nil || model.KindOf(extra) != model.Limit {
		t.Errorf("a long subject gave %v, the last one %v and %v, and one more %v", long, last, again, extra)
	}
	must(t, home.Console().DeleteClusterPeer(t.Context(), "other"))
	if left := noticesSeen.Where(home.now(), nil); left != nil {
		t.Errorf("%d subjects are still stored", len(left))
	}
}

func peerSites(t *testing.T, a, b site) {
	for _, pair := range [][2]site{{a, b}, {b, a}} {
		_, err := pair[0].Console().CreateClusterPeer(t.Context(), model.ClusterPeerCreate{Addrs: []netip.Addr{pair[1].lif}, Passphrase: "long enough"})
		must(t, err)
	}
}
