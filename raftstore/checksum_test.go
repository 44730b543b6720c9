package raftstore

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"flexsh/internal/labnet"
	"flexsh/internal/testutil"
)

func TestAMemberWithADamagedLogOrSnapshotRefusesToStart(t *testing.T) {
	network := labnet.New()
	defer network.Close()
	self, sound := Member{ID: "only", Addr: "127.0.0.1:1"}, t.TempDir()
	check(t, Init(sound, []Member{self}))
	s, _ := open(t, network, sound, self)
	check(t, s.Campaign())
	testutil.Eventually(t, "it leads", func() bool { return s.Apply([]byte("early")) == nil })
	check(t, s.Snapshot())
	check(t, s.Apply([]byte("later")))
	check(t, s.Close())

	replace := func(old, with string) func([]byte) []byte {
		return func(stored []byte) []byte { return bytes.ReplaceAll(stored, []byte(old), []byte(with)) }
	}
	for _, c := range []struct {
		what, file string
		damage     func([]byte) []byte
	}{
		{"an entry", logFile, replace("later", "latex")},
		{"an entry's term", logFile, replace("\xa4Term\x02", "\xa4Term\x03")},
		{"a member's address", logFile, replace(self.Addr, "127.0.0.3:1")},
		{"a snapshot", "snapshots/*/state.bin", replace("early", "earls")},
		{"every page but the headers", logFile, func(stored []byte) []byte { clear(stored[2*os.Getpagesize():]); return stored }},
	} {
		t.Run(c.what, func(t *testing.T) {
			dir := t.TempDir()
			check(t, os.CopyFS(dir, os.DirFS(sound)))
			paths, _ := filepath.Glob(filepath.Join(dir, c.file))
			stored, err := os.ReadFile(paths[0])
			check(t, err)
			check(t, os.WriteFile(paths[0], c.damage(stored), 0o600))

			l, err := network.Cluster("group").Listen(self.Addr)
			check(t, err)
			s, err := Open(Options{Dir: dir, Self: self, Machine: new(text), Listener: l, Log: slog.New(slog.DiscardHandler)})
			if err == nil {
				check(t, s.Close())
			}
			if err == nil || !strings.Contains(err.Error(), "is damaged") {
				t.Errorf("starting gave %v", err)
			}
		})
	}
}

func TestCompactionAndSnapshotsFromALeaderAreNotTakenForDamage(t *testing.T) {
	for _, c := range []struct {
		what     string
		snapshot uint64
		entries  []uint64
		sound    bool
	}{
		{"a new member", 0, nil, true},
		{"only a leader's snapshot", 9, nil, true},
		{"old entries behind a leader's snapshot", 9, []uint64{1, 2}, true},
		{"a gap up to a leader's snapshot", 9, []uint64{1, 2, 10, 11}, true},
		{"a compacted log", 9, []uint64{8, 9, 10}, true},
		{"a gap after the snapshot", 9, []uint64{11}, false},
		{"a compacted log without its snapshot", 0, []uint64{8, 9}, false},
	} {
		dir := t.TempDir()
		f, err := openFiles(dir, true, hclog.NewNullLogger())
		check(t, err)
		var entries []*raft.Log
		for _, index := range c.entries {
			entries = append(entries, &raft.Log{Index: index, Term: 1})
		}
		if check(t, f.logs.StoreLogs(entries)); c.snapshot > 0 {
			sink, err := f.snapshots.Create(1, c.snapshot, 1, raft.Configuration{}, 1, nil)
			check(t, err)
			check(t, sink.Close())
		}
		check(t, f.logs.Close())
		if err := Salvage(dir, new(text)); (err == nil) != c.sound {
			t.Errorf("%s: opening gave %v", c.what, err)
		}
	}
}
