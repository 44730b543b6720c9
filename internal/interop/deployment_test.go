//go:build interop

package interop

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"flexsh/internal/nfsclient"
	"flexsh/internal/testutil"
)

const slotBytes = 16 << 10

// load is writers who each own a slot in files that all share, and one file of
// their own. After each write a writer reads its slot back at another site.
type load struct {
	*testing.T
	rounds   []atomic.Uint64
	stop     atomic.Bool
	running  sync.WaitGroup
	counters []*counter
}

func slotText(writer int, round uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(writer)<<56|round), slotBytes/8)
}

func mountAt(t *testing.T, addr, path string) nfsclient.Mount {
	client, err := nfsclient.Dial(t.Context(), addr+":2049")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	m, err := client.Mount(t.Context(), path)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func startLoad(t *testing.T, sites []nfsclient.Mount) *load {
	l := &load{T: t, rounds: make([]atomic.Uint64, 2*len(sites))}
	if _, err := sites[0].Create(t.Context(), "shared"); err != nil {
		t.Fatal(err)
	}
	for writer := range l.rounds {
		l.running.Go(func() {
			if err := l.write(t.Context(), writer, sites[writer%len(sites)], sites[(writer+1)%len(sites)]); err != nil && t.Context().Err() == nil {
				t.Errorf("writer %d: %v", writer, err)
			}
		})
	}
	t.Cleanup(l.running.Wait)
	return l
}

func (l *load) write(ctx context.Context, writer int, here, there nfsclient.Mount) error {
	shared, err := here.Stat(ctx, "shared")
	if err != nil {
		return err
	}
	own, err := here.Create(ctx, fmt.Sprint("own", writer))
	for round := uint64(1); err == nil && !l.stop.Load(); round++ {
		text, at := slotText(writer, round), writer*slotBytes
		if err = here.Client.WriteAt(ctx, own.Handle, (round-1)*8, text[:8]); err == nil {
			err = here.Client.WriteAt(ctx, shared.Handle, uint64(at), text)
		}
		if err != nil {
			return err
		}
		var all []byte
		if all, err = there.ReadFile(ctx, "shared"); err == nil && !bytes.HasPrefix(all[min(at, len(all)):], text) {
			return fmt.Errorf("round %d was acknowledged, and another site does not have it", round)
		}
		l.rounds[writer].Store(round)
	}
	return err
}

// goesOn waits until every writer has made a few more rounds.
func (l *load) goesOn(after string) {
	l.Helper()
	for writer := range l.rounds {
		goal := l.rounds[writer].Load() + 2
		testutil.Eventually(l.T, fmt.Sprintf("writer %d goes on after %s", writer, after), func() bool { return l.Failed() || l.rounds[writer].Load() >= goal })
	}
	for _, c := range l.counters {
		goal := c.rounds.Load() + 1
		testutil.Eventually(l.T, fmt.Sprintf("the counter at %s goes on after %s", c.addr, after), func() bool { return l.Failed() || c.rounds.Load() >= goal })
	}
	if l.Failed() {
		l.Fatalf("a writer failed after %s", after)
	}
}

// finish checks that every site has every round.
func (l *load) finish(sites []nfsclient.Mount) {
	l.stop.Store(true)
	l.running.Wait()
	if got, err := sites[0].ReadFile(l.Context(), "counter"); string(got) != l.counted() {
		l.Errorf("the counters added %s, and their file says %q (%v)", l.counted(), got, err)
	}
	l.Logf("the NFSv4.1 clients counted to %s", l.counted())
	for writer := range l.rounds {
		var want []byte
		for round := range l.rounds[writer].Load() {
			want = append(want, slotText(writer, round+1)[:8]...)
		}
		for i, site := range sites {
			if got, err := site.ReadFile(l.Context(), fmt.Sprint("own", writer)); err != nil || !bytes.Equal(got, want) {
				l.Errorf("at site %d, writer %d's file has %d bytes and should have %d, or they differ (%v)", i, writer, len(got), len(want), err)
			}
		}
		l.Logf("writer %d made %d rounds", writer, len(want)/8)
	}
}

func TestTheDeploymentPageGivesASystemThatOutlivesFaultsUnderLoad(t *testing.T) {
	if ranElsewhere(t) {
		return
	}
	n := deploy(t)
	hq1, hq2, hq3, branch := n.hosts["hq1"], n.hosts["hq2"], n.hosts["hq3"], n.hosts["branch1"]
	const allHealthy = "hq-01 true true hq-02 true true hq-03 true true"

	if out := branch.must("", fmt.Sprintf("FLEXSH_PASSWORD=%s XDG_STATE_HOME=/var/lib flexsh connect --fingerprint %s admin@192.0.2.13:2222 -c 'volume show'", n.password, fingerprint(hq3))); !strings.Contains(out, "vol1") {
		t.Fatalf("over SSH, volume show printed:\n%s", out)
	}
	// An NFSv3 client finds its ports through the portmapper.
	n.client(n.hosts[clientHost].addr, "mkdir /mnt/a; mount -o vers=3 198.51.100.11:/cache1 /mnt/a; grep -qx hello /mnt/a/greeting; showmount -e 192.0.2.11 | grep -q /\n")

	sites := []nfsclient.Mount{mountAt(t, "192.0.2.11", "/vol1"), mountAt(t, "198.51.100.11", "/cache1"), mountAt(t, "192.0.2.12", "/vol1")}
	load := startLoad(t, sites)
	load.startCounters(&counter{addr: "192.0.2.11", volume: "/vol1"}, &counter{addr: "198.51.100.11", volume: "/cache1"}, &counter{addr: "192.0.2.12", volume: "/vol1"})
	load.goesOn("the start")

	hq1.stop(syscall.SIGKILL) // it leads, and stores the origin
	hq2.await("storage aggregate create -aggregate aggr2 -node hq-02", "")
	hq1.start()
	load.goesOn("kill -9 of the origin's node")
	branch.stop(syscall.SIGKILL)
	branch.start()
	load.goesOn("kill -9 of the cache's node")

	n.filter("ip saddr 198.51.100.11 ip daddr 192.0.2.11 drop; ip saddr 192.0.2.11 ip daddr 198.51.100.11 drop;")
	branch.await("volume flexcache connection-status show", "disconnected")
	n.filter("")
	load.goesOn("a partition between the sites")

	n.filter("numgen random mod 100 < 5 drop;")
	load.goesOn("packets began to be lost")
	load.goesOn("packets went on being lost")
	n.filter("")

	hq1.await("cluster show", allHealthy)
	n.run("ip link set hq3 nomaster")
	hq1.await("cluster show -node hq-03 -fields health", "false")
	hq1.await("volume create -volume made -aggregate aggr2", "succeeded")
	hq2.stop(syscall.SIGKILL)
	if out, err := hq1.admin("volume offline -volume made"); err == nil || !strings.Contains(out, "no answer from hq-02, hq-03") {
		t.Fatalf("without a majority, a change gave %v:\n%s", err, out)
	}
	if err := sites[1].WriteFile(t.Context(), "without-majority", []byte("written")); err != nil {
		t.Fatal(err)
	}
	if got, err := sites[0].ReadFile(t.Context(), "without-majority"); string(got) != "written" {
		t.Fatalf("without a majority, the origin read %q (%v)", got, err)
	}
	n.run("ip link set hq3 master site192")
	hq2.start()
	hq3.await("volume show -volume made -fields state", "online")
	load.goesOn("the loss of the majority")

	for _, h := range []*host{hq3, hq2, hq1, branch} {
		h.stop(syscall.SIGTERM)
		h.start()
		hq1.await("cluster show", allHealthy)
		load.goesOn("a restart of " + h.name)
	}
	load.finish(sites)
}

func fingerprint(h *host) string {
	out, _ := h.admin("cluster identity show -fields ssh-fingerprint")
	words := strings.Fields(out)
	return words[len(words)-1]
}
