package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfsclient"
	"flexsh/internal/node"
	"flexsh/internal/testutil"
)

const daemonNFSPort = "12049"

// daemon is "flexsh node" at a loopback address of its own. Only Linux has more than one.
type daemon struct {
	*testing.T
	dir, addr string
	child     *labtest.Child // the latest run
}

func loopbackAddr() string {
	return fmt.Sprintf("127.%d.%d.%d", 100+rand.IntN(100), rand.IntN(256), 1+rand.IntN(250))
}

func newDaemon(t *testing.T) *daemon {
	d := &daemon{T: t, dir: t.TempDir(), addr: loopbackAddr()}
	t.Cleanup(func() { d.stop(syscall.SIGTERM) })
	return d
}

func (d *daemon) command() *exec.Cmd {
	return exec.Command(labtest.Binary(), "node", "--dir", d.dir, "--address", d.addr, "--nfs-port", daemonNFSPort, "--portmap-port", "0", "--log-format", "json")
}

func (d *daemon) start() {
	d.Helper()
	var err error
	if d.child, err = labtest.StartChild(d.command()); err != nil {
		d.Fatal(err)
	}
	testutil.Eventually(d.T, "the console opens", func() bool { return node.IsDaemonDir(d.dir) && d.says("version", "flexsh") })
}

func (d *daemon) stop(signal syscall.Signal) {
	d.Helper()
	if err := d.child.End(signal); err != nil {
		d.Error(err)
	}
}

func (d *daemon) try(commands string) (string, error) {
	out, err := exec.Command(labtest.Binary(), "--dir", d.dir, "-c", "set -privilege advanced -confirmations off; "+commands).CombinedOutput()
	return strings.Join(strings.Fields(string(out)), " "), err
}

func (d *daemon) says(commands, words string) bool {
	out, err := d.try(commands)
	return err == nil && strings.Contains(out, words)
}

func (d *daemon) run(format string, args ...any) string {
	d.Helper()
	out, err := d.try(fmt.Sprintf(format, args...))
	if err != nil {
		d.Fatalf("%s: %v\n%s", fmt.Sprintf(format, args...), err, out)
	}
	return out
}

func (d *daemon) contains(got, want string) {
	d.Helper()
	if !strings.Contains(got, want) {
		d.Fatalf("got %q, want it to say %q", got, want)
	}
}

func (d *daemon) refusesToStart(want string) {
	d.Helper()
	out, _ := d.command().CombinedOutput()
	d.contains(string(out), want)
}

// serveFiles founds a cluster whose volume "files" is served at an address.
func (d *daemon) serveFiles(addr string) string {
	return d.run("cluster create office; storage aggregate create aggr1; vserver create vs; vserver nfs create; volume create files -junction-path /files;"+
		"vserver export-policy rule create -policyname default -clientmatch 127.0.0.0/8 -rorule sys -rwrule sys -superuser sys;"+
		"network interface create -lif data -home-node office-01 -address %s -netmask-length 8", addr)
}

func (d *daemon) mount(addr string) (m nfsclient.Mount) {
	d.Helper()
	testutil.Eventually(d.T, "the volume can be mounted", func() bool {
		client, err := nfsclient.Dial(d.Context(), net.JoinHostPort(addr, daemonNFSPort))
		if err == nil {
			d.Cleanup(client.Close)
			m, err = client.Mount(d.Context(), "/files")
		}
		return err == nil
	})
	return m
}

func (d *daemon) holds(addr string, want []byte) {
	d.Helper()
	if got, err := d.mount(addr).ReadFile(d.Context(), "f"); err != nil || !bytes.Equal(got, want) {
		d.Fatalf("the file holds %q (%v), want %q", got, err, want)
	}
}

func TestANodeLocksItsDirectoryLogsInJSONAndServesAgainAfterKill(t *testing.T) {
	t.Parallel()
	d, lif := newDaemon(t), loopbackAddr()
	d.start()
	d.refusesToStart("is running in " + d.dir + " already")
	out, _ := d.try("volume show")
	d.contains(out, "belongs to no cluster yet")
	secret := strings.Fields(d.run("cluster join-secret show"))[5]

	// The LIF comes up by itself once its port is free.
	squatter, err := net.Listen("tcp", net.JoinHostPort(lif, daemonNFSPort))
	if err != nil {
		t.Fatal(err)
	}
	d.contains(d.serveFiles(lif), "address already in use")
	d.contains(d.run("network interface show -fields status-oper"), "data down")
	squatter.Close()
	if err := d.mount(lif).WriteFile(t.Context(), "f", text); err != nil {
		t.Fatal(err)
	}

	d.stop(syscall.SIGKILL)
	firstLog := d.child.Log()
	out, _ = d.try("version")
	d.contains(out, `start it with "flexsh node`)
	d.addr = loopbackAddr() // a cluster's only node may move
	d.start()
	d.holds(lif, text)
	d.contains(d.run("cluster show -fields cluster-ip"), d.addr)
	d.stop(syscall.SIGTERM)

	var record struct{ Msg string }
	for line := range strings.Lines(firstLog + d.child.Log()) {
		if err := json.Unmarshal([]byte(line), &record); err != nil || strings.Contains(line, secret) {
			t.Fatalf("the log has the line %s", line)
		}
	}
	d.contains(record.Msg, "has stopped")
}

func TestAClusterIsRecreatedOnANewHostFromABackupAndItsVolumes(t *testing.T) {
	t.Parallel()
	lost, survivor, spare, lif := newDaemon(t), newDaemon(t), newDaemon(t), loopbackAddr()
	lost.start()
	survivor.start()
	lost.serveFiles(lif)
	lost.run("cluster add-node %s -join-secrets %s", survivor.addr, strings.Fields(survivor.run("cluster join-secret show"))[5])
	lost.run("system configuration backup create saved")
	if err := lost.mount(lif).WriteFile(t.Context(), "f", text); err != nil {
		t.Fatal(err)
	}
	lost.stop(syscall.SIGKILL)
	lost.addr = loopbackAddr()
	lost.refusesToStart(`the cluster knows node "office-01" by the address`)

	for _, folder := range []string{"backups", "volumes"} {
		if err := os.Rename(filepath.Join(lost.dir, folder), filepath.Join(spare.dir, folder)); err != nil {
			t.Fatal(err)
		}
	}
	spare.start()
	spare.run("system configuration recovery cluster recreate -from backup -backup saved")
	spare.holds(lif, text)
	testutil.Eventually(t, "the survivor rejoins", func() bool { return survivor.says("cluster show", "office-01 true true office-02 true true") })
	survivor.run("volume create more")
}
