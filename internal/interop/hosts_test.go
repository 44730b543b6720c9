//go:build interop

package interop

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

const (
	insideVariable = "FLEXSH_TEST_INSIDE_NAMESPACE"
	// clientHost needs a kernel with NFS, so it is booted for each script.
	clientHost = "desk"
)

// ranElsewhere runs the test again in a network namespace that has no way out,
// and is false only in that second run.
func ranElsewhere(t *testing.T) bool {
	t.Helper()
	if os.Getenv(insideVariable) != "" {
		return false
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=15m")
	cmd.Env = append(os.Environ(), insideVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	out, err := cmd.CombinedOutput()
	if t.Logf("%s", out); err != nil {
		t.Fatal(err)
	}
	return true
}

// network is the test's own namespace, as a router with a bridge for each site.
type network struct {
	*testing.T
	hosts map[string]*host
}

// host has a network namespace and a /var/lib of its own.
type host struct {
	*testing.T
	name string
	addr netip.Addr
	// holder keeps the namespaces, and daemon is the program left running in them, if any.
	holder, daemon *exec.Cmd
	daemonLine     string
	log            *os.File
}

func (n *network) run(line string) {
	n.Helper()
	if out, err := exec.Command("sh", "-ec", line).CombinedOutput(); err != nil {
		n.Fatalf("%s: %v\n%s", line, err, out)
	}
}

// siteOf returns the bridge and the router's address for an address in a /24.
func siteOf(addr netip.Addr) (bridge string, router netip.Addr) {
	b := addr.As4()
	return fmt.Sprint("site", b[0]), netip.AddrFrom4([4]byte{b[0], b[1], b[2], 1})
}

func newNetwork(t *testing.T, hosts map[string]string) *network {
	n := &network{T: t, hosts: map[string]*host{}}
	n.run("ip link set lo up; echo 1 >/proc/sys/net/ipv4/ip_forward")
	for name, text := range hosts {
		h := &host{T: t, name: name, addr: netip.MustParseAddr(text), holder: exec.Command("sleep", "3600")}
		bridge, router := siteOf(h.addr)
		n.run(fmt.Sprintf("[ -n \"$(ip link show | grep ' %s:')\" ] || { ip link add %[1]s up type bridge; ip addr add %s/24 dev %[1]s; }", bridge, router))
		if n.hosts[name] = h; name == clientHost {
			continue
		}
		h.holder.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
		var err error
		if h.log, err = os.Create(filepath.Join(t.TempDir(), "log")); err == nil {
			err = h.holder.Start()
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(h.remove)
		n.run(fmt.Sprintf("ip link add name %s up master %s type veth peer name eth0 netns %d", name, bridge, h.holder.Process.Pid))
		h.must("", fmt.Sprintf("ip link set lo up; ip link set eth0 up; ip addr add %s/24 dev eth0; ip route add default via %s; mount --bind %s /var/lib", h.addr, router, t.TempDir()))
	}
	return n
}

// filter drops the packets that rules choose, as they pass from one site to another. With "" it drops none.
func (n *network) filter(rules string) {
	n.run(fmt.Sprintf("nft 'flush ruleset; table ip wan { chain pass { type filter hook forward priority 0; %s\n }; }'", rules))
}

func (h *host) command(line string) *exec.Cmd {
	cmd := exec.Command("nsenter", "--net", "--mount", "--target", fmt.Sprint(h.holder.Process.Pid), "sh", "-ec", line)
	cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(labtest.Binary())+":"+os.Getenv("PATH"))
	return cmd
}

func (h *host) try(input, line string) (string, error) {
	cmd := h.command(line)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (h *host) must(input, line string) string {
	h.Helper()
	out, err := h.try(input, line)
	if err != nil {
		h.Fatalf("%s# %s\n%s\n%s%v", h.name, line, input, out, err)
	}
	return out
}

const console = "flexsh --dir /var/lib/flexsh"

// admin runs commands at the node's console, at advanced privilege.
func (h *host) admin(commands string) (string, error) {
	return h.try("set -privilege advanced -confirmations off\n"+commands+"\n", console)
}

// await repeats commands until they succeed and print some words.
func (h *host) await(commands, words string) {
	h.Helper()
	testutil.Eventually(h.T, fmt.Sprintf("%q at %s says %q", commands, h.name, words), func() bool {
		out, err := h.admin(commands)
		return err == nil && strings.Contains(strings.Join(strings.Fields(out), " "), words)
	})
}

// start runs the daemon, and waits for its console.
func (h *host) start() {
	h.Helper()
	h.daemon = h.command("exec " + h.daemonLine)
	h.daemon.Stderr = h.log
	if err := h.daemon.Start(); err != nil {
		h.Fatal(err)
	}
	testutil.Eventually(h.T, h.name+" has a console", func() bool {
		_, err := h.try("", "test -e /var/lib/flexsh/node.lock && "+console+" -c version")
		return err == nil
	})
}

func (h *host) stop(signal syscall.Signal) {
	h.Helper()
	_ = h.daemon.Process.Signal(signal) // Wait says how it ended
	if err := h.daemon.Wait(); err != nil && signal != syscall.SIGKILL {
		h.Errorf("%s did not stop cleanly: %v", h.name, err)
	}
	h.daemon = nil
}

func (h *host) remove() {
	if h.daemon != nil {
		h.stop(syscall.SIGTERM)
	}
	_ = h.holder.Process.Kill()
	_ = h.holder.Wait()
	if log, _ := os.ReadFile(h.log.Name()); h.Failed() {
		h.Logf("the log of %s ends:\n%s", h.name, log[max(len(log)-3000, 0):])
	}
	h.log.Close()
}
