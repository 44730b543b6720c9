//go:build interop

package interop

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"flexsh/internal/labtest"
)

const sshPassword = "interop-password"

// sshLab starts a lab in which the user "operator" has a password, and returns the port of cluster01's SSH server.
func sshLab(t *testing.T) (lab *labtest.Lab, port, fingerprint string) {
	lab = labtest.Spawn(t, "docs").Lab
	cluster := lab.On("cluster01")
	cluster.Run("security login create operator ssh password\n%s\n%[1]s", sshPassword)
	endpoint := labtest.Show[struct{ Address, Fingerprint string }](cluster, "lab endpoint show -cluster cluster01 -protocol ssh")[0]
	_, port, err := net.SplitHostPort(endpoint.Address)
	lab.OK(err)
	return lab, port, endpoint.Fingerprint
}

func TestOpenSSH(t *testing.T) {
	lab, port, fingerprint := sshLab(t)
	dir := t.TempDir()
	key, known, askpass := filepath.Join(dir, "key"), filepath.Join(dir, "known_hosts"), filepath.Join(dir, "askpass")
	lab.OK(os.WriteFile(askpass, []byte("#!/bin/sh\necho "+sshPassword+"\n"), 0o700))
	expect := func(code int, want, input string, args ...string) {
		t.Helper()
		cmd := exec.CommandContext(lab.Ctx, args[0], args[1:]...)
		cmd.Stdin, cmd.Env = strings.NewReader(input), append(os.Environ(), "SSH_ASKPASS="+askpass, "SSH_ASKPASS_REQUIRE=force")
		out, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != code || !strings.Contains(strings.Join(strings.Fields(string(out)), " "), want) {
			t.Fatalf("%q should exit %d and say %q: %v\n%s", args, code, want, err, out)
		}
	}
	ssh := func(method string, args ...string) []string {
		return append([]string{
			"ssh", "-F", "none", "-p", port, "-l", "operator", "-i", key, "-o", "IdentityAgent=none", "-o", "UserKnownHostsFile=" + known,
			"-o", "StrictHostKeyChecking=accept-new", "-o", "PreferredAuthentications=" + method,
		}, args...)
	}

	expect(0, "", "", "ssh-keygen", "-q", "-t", "rsa", "-N", "", "-f", key)
	expect(0, "vs1 vol1 10GB", "", ssh("password", "127.0.0.1", "set -privilege advanced; volume show vol1 -fields size")...)
	expect(0, fingerprint, "", "ssh-keygen", "-l", "-f", known)
	expect(255, "Permission denied", "", ssh("publickey", "127.0.0.1", "version")...)

	public, err := os.ReadFile(key + ".pub")
	lab.OK(err)
	lab.On("cluster01").Run("security login create operator ssh publickey; security login publickey create operator -publickey %q", strings.TrimSpace(string(public)))
	expect(1, "Error: command failed:", "", ssh("publickey", "127.0.0.1", "volume offline none")...)
	expect(0, "{y|n}: y [Job", "volume create piped aggr1 -state offline\nvolume delete piped\ny\n", ssh("publickey", "-T", "127.0.0.1")...)
	expect(0, "vol1 10GB volume in vs1", "volume offline -volume ?\rexit\r", ssh("publickey", "-tt", "127.0.0.1")...)
	expect(255, "administratively prohibited", "", ssh("publickey", "-W", fmt.Sprint("127.0.0.1:", port), "127.0.0.1")...)
	expect(255, "subsystem request failed", "", ssh("publickey", "-s", "127.0.0.1", "sftp")...)
}

func TestNetmiko(t *testing.T) {
	lab, port, _ := sshLab(t)
	if out, err := exec.CommandContext(lab.Ctx, "/usr/bin/python3", "testdata/netapp_cdot.py", port, "operator", sshPassword).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	changes := labtest.Show[struct{ Input string }](lab.On("cluster01"), "security audit log show -username operator -state Success -input volume*")
	if len(changes) != 3 {
		t.Errorf("the audit log has %v", changes)
	}
}
