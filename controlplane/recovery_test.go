package controlplane

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/internal/labnet"
)

// foundPair founds a cluster of two nodes, and returns them with their directories.
func foundPair(t *testing.T) (pair []model.FoundingNode, dirs []string) {
	for i := range 2 {
		pair = append(pair, model.FoundingNode{Name: model.NodeName("pair", i+1), Addr: netip.AddrFrom4([4]byte{127, 0, 1, byte(i + 1)})})
		dirs = append(dirs, t.TempDir())
	}
	must(t, Found(model.Founding{Name: "pair", Nodes: pair}, dirs))
	return pair, dirs
}

func TestALeaderThatCannotReadTheLogHandsOver(t *testing.T) {
	network := labnet.New()
	t.Cleanup(network.Close)
	_, dirs := foundPair(t)
	older, newer := startPlane(t, network, "pair", dirs[0]), startPlane(t, network, "pair", dirs[1])
	must(t, errors.Join(older.WaitReady(t.Context()), newer.WaitReady(t.Context())))
	if leader, _ := older.leader(); leader != older.self {
		older, newer = newer, older
	}
	older.machine.Learn(state.Change{Format: 99})
	must(t, newer.Console().CreateIPspace(t.Context(), "once"))
}

func TestANewHostBecomesTheNodeWhoseAddressItHas(t *testing.T) {
	pair, dirs := foundPair(t)
	first, err := loadIdentity(dirs[0])
	host := t.TempDir()
	must(t, errors.Join(err, first.save(filepath.Join(host, backupsDir, "b.json"))))
	if err := Recreate(host, pair[1].Addr, model.Recreate{Backup: "b", Node: pair[0].Name}); err == nil || !strings.Contains(err.Error(), `belongs to node "pair-02"`) {
		t.Fatalf("taking one node's name and another's address gave %v", err)
	}
	must(t, Recreate(host, pair[1].Addr, model.Recreate{Backup: "b"}))
	if id, err := loadIdentity(host); id.Node != pair[1].Name {
		t.Fatalf("the host is %q (%v)", id.Node, err)
	}
}

func TestANodeWithADamagedIdentityRefusesToStart(t *testing.T) {
	_, dirs := foundPair(t)
	path := filepath.Join(dirs[0], identityFile)
	stored, err := os.ReadFile(path)
	must(t, errors.Join(err, os.WriteFile(path, bytes.Replace(stored, []byte("127.0.1.2"), []byte("127.0.1.3"), 1), 0o600)))
	if _, err := Locate(dirs[0], netip.Addr{}); err == nil || !strings.Contains(err.Error(), path+" is damaged") {
		t.Fatalf("reading it gave %v", err)
	}
}

func TestLoggingInAsANamesakeForgivesNoGuesses(t *testing.T) {
	network := labnet.New()
	t.Cleanup(network.Close)
	home, ctx := newSite(t, network, "home", 1), t.Context()
	console := home.Console()
	must(t, console.CreateAggregate(ctx, model.AggregateCreate{Name: "aggr"}))
	_, err := console.CreateVserver(ctx, model.VserverCreate{Name: "vs"})
	login := model.LoginRef{AccountRef: model.AccountRef{Vserver: "vs", User: "admin"}, Application: "ssh", Method: model.Password}
	must(t, errors.Join(err, console.CreateLogin(ctx, model.LoginCreate{LoginRef: login, Password: "the tenant's"})))
	try := func(user, password string) error {
		_, err := home.Authenticate(ctx, model.Credentials{User: user, Password: password, Application: "ssh", Remote: "127.0.0.1:1"})
		return err
	}
	for range freeFailures - 1 {
		_ = try("admin", "a guess")
	}
	must(t, try("admin@vs", "the tenant's"))
	_ = try("admin@home", "a guess")
	if err := try("admin", "a guess"); !errors.Is(err, ErrThrottled) {
		t.Fatalf("one guess too many gave %v", err)
	}
}
