package raftstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/raft"

	"flexsh/internal/labnet"
	"flexsh/internal/testutil"
)

// text is a machine that appends its entries.
type text struct {
	mu       sync.Mutex
	all      string
	restored bool
}

func (m *text) Apply(entry []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.all += string(entry)
}

func (m *text) String() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.all
}

func (m *text) Snapshot() func(io.Writer) error {
	all := m.String()
	return func(w io.Writer) error { _, err := io.WriteString(w, all); return err }
}

func (m *text) Restore(r io.Reader) error {
	all, err := io.ReadAll(r)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.all, m.restored = string(all), true
	return err
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, network *labnet.Net, dir string, self Member) (*Store, *text) {
	t.Helper()
	host, m := network.Cluster("group"), new(text)
	l, err := host.Listen(self.Addr)
	check(t, err)
	s, err := Open(Options{
		Dir: dir, Self: self, Machine: m, Listener: l, Log: slog.New(slog.DiscardHandler),
		Dial: func(ctx context.Context, addr string) (net.Conn, error) { return host.Dial(ctx, addr) },
	})
	check(t, err)
	return s, m
}

func TestALateMemberCatchesUpFromASnapshotAndBothSurviveARestart(t *testing.T) {
	network := labnet.New()
	defer network.Close()
	first, late := Member{ID: "first", Addr: "127.0.0.1:1"}, Member{ID: "late", Addr: "127.0.0.2:1"}
	firstDir, lateDir := t.TempDir(), t.TempDir()
	check(t, errors.Join(Init(firstDir, []Member{first}), Init(lateDir, nil)))

	leader, written := open(t, network, firstDir, first)
	check(t, leader.Campaign())
	testutil.Eventually(t, "the founder leads", func() bool { return leader.Verify() == nil })
	// More entries than a snapshot leaves in the log.
	var applying sync.WaitGroup
	for i := range 1100 {
		applying.Go(func() { check(t, leader.Apply(fmt.Append(nil, i, " "))) })
	}
	applying.Wait()
	check(t, errors.Join(leader.Snapshot(), leader.Apply([]byte("tail"))))
	want := written.String()

	follower, copied := open(t, network, lateDir, late)
	check(t, leader.Add(Member{ID: late.ID, Addr: late.Addr, Learner: true}))
	testutil.Eventually(t, "the late member has everything", func() bool { return copied.String() == want })
	if err := follower.Apply([]byte("no")); !errors.Is(err, raft.ErrNotLeader) || !copied.restored || len(strings.Fields(want)) != 1101 {
		t.Fatalf("the follower's Apply gave %v; restored from a snapshot: %t", err, copied.restored)
	}
	check(t, errors.Join(follower.Close(), leader.Close()))

	var salvaged text
	if check(t, Salvage(lateDir, &salvaged)); salvaged.String() != want {
		t.Error("what is salvaged from the late member differs")
	}
	leader, written = open(t, network, firstDir, first)
	defer leader.Close()
	check(t, leader.Campaign())
	testutil.Eventually(t, "the founder has everything again", func() bool { return written.String() == want })
}

func TestNoCallWaitsForAMemberThatHasStopped(t *testing.T) {
	network := labnet.New()
	defer network.Close()
	self, dir := Member{ID: "only", Addr: "127.0.0.1:1"}, t.TempDir()
	check(t, Init(dir, []Member{self}))
	s, _ := open(t, network, dir, self)
	check(t, s.Campaign())
	testutil.Eventually(t, "it leads", func() bool { return s.Verify() == nil })
	check(t, s.Close())
	var failed atomic.Int32
	const calls = 32 // Raft queues about half of them
	for range calls {
		go func() {
			if s.Verify() != nil {
				failed.Add(1)
			}
		}()
	}
	testutil.Eventually(t, "every call has failed", func() bool { return failed.Load() == calls })
}
