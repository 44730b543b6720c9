package main

import (
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
)

// dial logs in to a cluster, and returns any banner in the error.
func dial(t *testing.T, address, fingerprint, user string, auth ssh.AuthMethod) (*ssh.Client, error) {
	var banner string
	client, err := ssh.Dial("tcp", address, &ssh.ClientConfig{
		User: user, Auth: []ssh.AuthMethod{auth}, BannerCallback: func(text string) error { banner = text; return nil },
		HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
			if ssh.FingerprintSHA256(key) != fingerprint {
				t.Error("the host key is not the one that the lab lists")
			}
			return nil
		},
	})
	if err != nil {
		return nil, fmt.Errorf("%s%w", banner, err)
	}
	t.Cleanup(func() { client.Close() })
	return client, nil
}

func sshLogin(t *testing.T, d *daemon, cluster, user, password string) *ssh.Client {
	t.Helper()
	address, fingerprint := d.sshEndpoint(t, cluster)
	client, err := dial(t, address, fingerprint, user, ssh.Password(password))
	ok(t, err)
	return client
}

func admin(t *testing.T, d *daemon, cluster string) *ssh.Client {
	t.Helper()
	return sshLogin(t, d, cluster, "admin", password)
}

// begin starts a command or, if that is empty, a shell, and returns a function that waits for its exit status.
func begin(t *testing.T, session *ssh.Session, command string) func() int {
	t.Helper()
	if command == "" {
		ok(t, session.Shell())
	} else {
		ok(t, session.Start(command))
	}
	return func() int {
		t.Helper()
		err := session.Wait()
		if exit, failed := errors.AsType[*ssh.ExitError](err); failed {
			return exit.ExitStatus()
		}
		ok(t, err)
		return 0
	}
}

func remote(t *testing.T, client *ssh.Client, command string, input ...string) outcome {
	t.Helper()
	session, err := client.NewSession()
	ok(t, err)
	var stdout, stderr strings.Builder
	session.Stdin, session.Stdout, session.Stderr = strings.NewReader(strings.Join(input, "\n")), &stdout, &stderr
	code := begin(t, session, command)()
	return outcome{t, stdout.String(), stderr.String(), code}
}

func sshTerminal(t *testing.T, client *ssh.Client, command string) *terminal {
	t.Helper()
	session, err := client.NewSession()
	ok(t, err)
	ok(t, session.RequestPty("xterm", rows, columns, nil))
	s := &terminal{t: t}
	s.keys, err = session.StdinPipe()
	ok(t, err)
	session.Stdout = s
	s.wait = begin(t, session, command)
	return s
}

func newKey(t *testing.T) (signer ssh.Signer, file, public string) {
	t.Helper()
	_, private, err := ed25519.GenerateKey(nil)
	ok(t, err)
	signer, err = ssh.NewSignerFromKey(private)
	ok(t, err)
	block, err := ssh.MarshalPrivateKey(private, "")
	ok(t, err)
	return signer, fileOf(t, "key", string(pem.EncodeToMemory(block))), strings.TrimSpace(string(ssh.MarshalAuthorizedKey(signer.PublicKey())))
}

func TestSSHRunsCommandsAndPipedInput(t *testing.T) {
	t.Parallel()
	client := admin(t, sharedLab(t), "cluster1")
	o := remote(t, client, "set -privilege advanced; rows 0; volume flexcache threshold show -fields max-xlds; cluster show;").exits(0, "170", "cluster1-01")
	if strings.Count(o.stdout, "\n") != strings.Count(o.stdout, "\r\n") {
		o.fail("every line should end in CRLF")
	}
	if o := remote(t, client, "volume online -vserver vs1 none").exits(1, "Error: command failed:"); o.stderr != "" {
		o.fail("scripts look for errors on standard output")
	}
	const remove = "volume delete -vserver scratch remote"
	remote(t, client, "", "volume create -vserver scratch remote aggr1 -state offline", remove, "n", "exit").exits(0, "{y|n}: n", "Goodbye").lacks("::>")
	remote(t, client, remove).exits(1, "set -confirmations off")
	remote(t, client, remove, "n").exits(0, "{y|n}: n")
	s := sshTerminal(t, client, remove)
	s.shows("{y|n}:")
	s.send("y\r")
	s.ends(0)
	s.shows("Job succeeded")
}

func TestSSHOffersNothingButTheClusterShell(t *testing.T) {
	t.Parallel()
	client := admin(t, sharedLab(t), "cluster1")
	if _, err := client.Dial("tcp", client.RemoteAddr().String()); err == nil {
		t.Error("a connection was forwarded")
	}
	if _, err := client.Listen("tcp", "127.0.0.1:0"); err == nil {
		t.Error("a port was forwarded")
	}
	session, err := client.NewSession()
	ok(t, err)
	if session.RequestSubsystem("sftp") == nil {
		t.Error("SFTP was offered")
	}
	remote(t, client, "echo hello").exits(1, "not a recognized command")
	remote(t, client, "system node systemshell").exits(1, "not supported")
	remote(t, client, "lab endpoint show").exits(1, "only at the lab's own console")
	remote(t, client, "cluster2::> volume show").exits(1, `this session is on "cluster1"`)
}

func TestSSHLoginByKey(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	address, fingerprint := d.sshEndpoint(t, "cluster1")
	signer, file, public := newKey(t)
	stranger, _, _ := newKey(t)
	refused := func(auth ssh.AuthMethod, what string) {
		t.Helper()
		if _, err := dial(t, address, fingerprint, "keyed", auth); err == nil {
			t.Errorf("%s was let in", what)
		}
	}
	d.run(t, "security login create keyed ssh publickey", "security login publickey create keyed -publickey nonsense").exits(1, "not an SSH public key")
	d.run(t, fmt.Sprintf("security login publickey create keyed -publickey %q", public)).exits(0)
	refused(ssh.PublicKeys(stranger), "another key")
	refused(ssh.Password(""), "a user without a password")
	client, err := dial(t, address, fingerprint, "keyed", ssh.PublicKeys(stranger, signer))
	ok(t, err)
	remote(t, client, "security login whoami").exits(0, "This is your first recorded login.", "User: keyed")
	flexsh(t, "connect", "--identity", file, "--fingerprint", fingerprint, "keyed@"+address, "-c", "security login whoami").exits(0, "User: keyed")
	again, err := dial(t, address, fingerprint, "keyed", ssh.PublicKeys(signer))
	ok(t, err)
	remote(t, again, "rows").exits(0, "Last login time: ")

	d.run(t, "security login lock keyed").exits(0)
	refused(ssh.PublicKeys(signer), "a locked user")
	remote(t, client, "volume show").exits(1, "Log in again")
	d.run(t, "security login unlock keyed", "security login publickey delete keyed 0").exits(0)
	refused(ssh.PublicKeys(signer), "a deleted key")
}

func TestReadonlyUserOnlyLooks(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	d.run(t, "security login create viewer ssh password readonly", "first-secret", "first-secret").exits(0)
	client := sshLogin(t, d, "cluster1", "viewer", "first-secret")
	remote(t, client, "volume show; vserver locks show").exits(0, "vol2", "/vol1/held")
	for _, command := range []string{
		"volume modify -vserver vs1 vol2 -comment mine", "volume offline {-volume vol2}", "volume snapshot create -vserver vs1 vol2 s",
		"vserver create v", "cluster peer create -generate-passphrase", "cluster peer delete cluster2", "statistics start -object volume -sample-id s",
		"security login modify viewer ssh password -role admin", "security login lock admin",
		"set adv -confirmations off; vserver locks break -vserver vs1 vol1 -path /vol1/held",
	} {
		remote(t, client, command).exits(1, "not authorized")
	}
	remote(t, client, "security login password admin", "stolen-secret", "stolen-secret").exits(1, "not authorized")
	remote(t, client, "security login password", "wrong-secret", "second-secret", "second-secret").exits(1, "current password is wrong")
	remote(t, client, "security login password", "first-secret", "second-secret", "second-secret").exits(0).lacks("-secret")
	sshLogin(t, d, "cluster1", "viewer", "second-secret")
}

func TestVsadminIsConfinedToItsVserver(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	d.run(t, "vserver create tenant -aggregate aggr1", "security login create -vserver tenant keeper ssh password", "tenant-secret", "tenant-secret").exits(0)
	client := sshLogin(t, d, "cluster1", "keeper", "tenant-secret")
	remote(t, client, "volume create own aggr1; volume modify * -comment ours; volume show").exits(0, "2 entries were modified", "tenant own").lacks("vs1")

	// No show command, present or future, may reveal another Vserver.
	script := []string{"set -privilege diagnostic -confirmations off -stop-on-error false -showallfields true"}
	for line := range strings.Lines(contents(t, "../../docs/commands.md")) {
		if path, found := strings.CutPrefix(strings.TrimSpace(line), "## "); found && strings.Contains(path, " show") {
			script = append(script, path)
		}
	}
	remote(t, client, "", script...).exits(1, "keeper").lacks("vs1", "vol1", "scratch", "cache2")
	for _, command := range []string{
		"volume offline -vserver vs1 vol2", "volume create -vserver vs1 theirs aggr1", "volume size -vserver vs1 vol2",
		"vserver export-policy rule create -vserver vs1 -policyname default -clientmatch 0.0.0.0/0 -rorule any -rwrule any",
		"flexcache create -volume spy -aggr-list aggr1 -origin-vserver vs1 -origin-volume vol2", "set -vserver vs1",
		"volume modify own -qos-policy-group none", "vserver create another", "vserver delete vs1", "cluster peer delete cluster2", "security login create -vserver cluster1 boss ssh publickey",
		"vserver peer create -peer-vserver vs1 -applications flexcache; vserver peer accept -vserver vs1 -peer-vserver tenant",
	} {
		remote(t, client, command).exits(1, "Error: command failed:")
	}
	s := sshTerminal(t, client, "")
	s.awaitLine("tenant::>")
	s.send("volume show -vserver \t")
	s.awaitLine("tenant::> volume show -vserver tenant")
}

func TestWrongPasswordsAreThrottledAndEverythingIsAudited(t *testing.T) {
	t.Parallel()
	d := ownLab(t)
	address, fingerprint := d.sshEndpoint(t, "cluster1")
	for range 5 {
		if _, err := dial(t, address, fingerprint, "admin", ssh.Password("a-wrong-guess")); err == nil || strings.Contains(err.Error(), "too many") {
			t.Fatalf("a wrong password gave %v", err)
		}
	}
	flexsh(t, "connect", "--fingerprint", fingerprint, address, "-c", "rows").exits(1, "too many wrong passwords. Wait 30s")
	d.run(t, "lab clock advance 31s").exits(0)
	client := admin(t, d, "cluster1")
	remote(t, client, "volume show; vol; mod vol1 -comment seen; off none").exits(1)
	remote(t, client, "security login lock admin").exits(1, "no administrator")

	var got []string
	for _, r := range d.records(t, "security audit log show -application ssh -username admin -location 127.0.0.1:*") {
		got = append(got, fmt.Sprint(r["state"], " ", r["input"]))
	}
	want := strings.Repeat("Error Logging in\n", 5) + "Success Logging in\nSuccess volume modify vol1 -comment seen\n" +
		"Error volume offline none\nError security login lock admin"
	if strings.Join(got, "\n") != want {
		t.Errorf("the audit log has:\n%s\nwant:\n%s", strings.Join(got, "\n"), want)
	}
	ok(t, d.stop())
	ok(t, filepath.WalkDir(d.dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if text := contents(t, path); strings.Contains(text, password) || strings.Contains(text, "a-wrong-guess") {
				t.Errorf("%s holds a password", path)
			}
		}
		return err
	}))
}

func TestConnectDefaultsToAdminAndPort22(t *testing.T) {
	for text, want := range map[string]string{
		"[::1]": "admin [::1]:22", "::1": "admin [::1]:22", "ops@[::1]:2222": "ops [::1]:2222", "ann@vs1@localhost": "ann@vs1 localhost:22",
	} {
		if user, address := parseDestination(text); user+" "+address != want {
			t.Errorf("%s gives %s %s, not %s", text, user, address, want)
		}
	}
}

func TestConnectVerifiesTheCluster(t *testing.T) {
	t.Parallel()
	d, state := sharedLab(t), t.TempDir()
	address, fingerprint := d.sshEndpoint(t, "cluster2")
	_, another := d.sshEndpoint(t, "cluster1")
	connect := func(password string, args ...string) *exec.Cmd {
		cmd := program(t, append([]string{"connect", address}, args...)...)
		cmd.Env = append(cmd.Env, "XDG_STATE_HOME="+state, "FLEXSH_PASSWORD="+password)
		return cmd
	}
	finish(t, connect(password, "-c", "rows")).exits(1, fingerprint+" is not known")
	finish(t, connect(password, "--fingerprint", another, "-c", "rows")).exits(1, "it is not the cluster you named")
	finish(t, connect("not-the-password", "--fingerprint", fingerprint, "-c", "rows")).exits(1, "refused the login of admin")

	s := onPty(t, connect(""))
	s.shows(fingerprint)
	s.answer("y\r", is("Password:"))
	s.send(ctrlC)
	s.ends(1)

	s = onPty(t, connect(""))
	s.awaitLine("Password:")
	s.answer(password+"\r", is("cluster2::>"))
	s.send("flexcache show -volume c\t")
	s.awaitLine("cluster2::> flexcache show -volume cache2")
	s.send("\x15exit\r")
	s.ends(0)
	s.hides(password)
	finish(t, connect(password, "--json", "-c", "cluster show -fields node")).exits(0, `{"node":"cluster2-01"}`)

	known := filepath.Join(state, "flexsh", "known_hosts")
	host, _, _ := strings.Cut(contents(t, known), " ")
	_, _, public := newKey(t)
	ok(t, os.WriteFile(known, []byte(host+" "+public+"\n"), 0o600))
	finish(t, connect(password, "-c", "rows")).exits(1, "its host key has changed", "remove line 1 of "+known)
}
