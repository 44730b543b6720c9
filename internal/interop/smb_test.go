//go:build interop && linux

package interop

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4client"
	"flexsh/internal/testutil"
)

// The hash is the password's MD4, as NTLM uses it.
const smbPassword, smbHash = "secret123", "469dcb69d4a58a5f29272787713d96f8"

const localUser = "vserver cifs users-and-groups local-user"

// smbSite is a site whose volume is the share "data", for the users ann (ID 1001) and bob (1002).
type smbSite struct {
	*labtest.Site
	lab  labtest.Process
	port string
	// dir is smbclient's working directory.
	dir string
}

func smbSiteOf(t *testing.T, lab labtest.Process, s *labtest.Site) *smbSite {
	t.Helper()
	_, port, err := net.SplitHostPort(labtest.Show[struct{ Address string }](s.Shell, "lab endpoint show -vserver %s -protocol smb", s.Vserver)[0].Address)
	lab.OK(err)
	return &smbSite{Site: s, lab: lab, port: port, dir: t.TempDir()}
}

func smbSites(t *testing.T, lab labtest.Process) (origin, cache2, cache3 *smbSite) {
	t.Helper()
	serve := func(s *labtest.Site) *smbSite {
		s.Run("vserver cifs create -vserver %s -cifs-server smb-%[1]s -workgroup work\nvserver cifs share create -share-name data -path /%s", s.Vserver, s.Volume)
		s.Run("%s create -user-name ann -unix-id 1001\n%s\n%[2]s\n%[1]s create -user-name bob -unix-id 1002\n%[2]s\n%[2]s", localUser, smbPassword)
		return smbSiteOf(t, lab, s)
	}
	a, b, c := lab.Sites()
	return serve(a), serve(b), serve(c)
}

// client returns an smbclient for ann. Later arguments override earlier ones.
func (s *smbSite) client(share string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.lab.Ctx, "smbclient", slices.Concat([]string{"-s", "/dev/null", "-p", s.port, "-t", "120", "-U", "ann%" + smbPassword, "//127.0.0.1/" + share}, args)...)
	cmd.Dir = s.dir
	return cmd
}

// says expects smbclient to print some text. With none, it expects no error.
func (s *smbSite) says(t *testing.T, text, share, commands string, args ...string) {
	t.Helper()
	out, err := s.client(share, append(args, "-c", commands)...).CombinedOutput()
	if failed := err != nil || bytes.Contains(out, []byte("NT_STATUS")); text == "" && failed || !bytes.Contains(out, []byte(text)) {
		t.Fatalf("%q %q at %s should say %q, and ended with %v:\n%s", commands, args, s.Volume, text, err, out)
	}
}

func (s *smbSite) put(t *testing.T, name string, data []byte) {
	t.Helper()
	s.lab.OK(os.WriteFile(filepath.Join(s.dir, "out"), data, 0o600))
	s.says(t, "", "data", "put out "+name)
}

func (s *smbSite) expect(t *testing.T, name string, want []byte) {
	t.Helper()
	s.says(t, "", "data", "get "+name+" in")
	if got, err := os.ReadFile(filepath.Join(s.dir, "in")); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s at %s has %d bytes that differ from the %d written (%v)", name, s.Volume, len(got), len(want), err)
	}
}

// hold opens a file, and keeps it open until the test ends.
func (s *smbSite) hold(t *testing.T, name string) {
	t.Helper()
	cmd := s.client("data")
	commands, err := cmd.StdinPipe()
	s.lab.OK(err)
	s.lab.OK(cmd.Start())
	t.Cleanup(func() { commands.Close(); _ = cmd.Wait() })
	fmt.Fprintf(commands, "open %s\n", name)
	testutil.Eventually(t, "the file is open", func() bool { return len(s.locks(name)) > 0 })
}

type smbLock struct {
	Client string `json:"client-address"`
}

func (s *smbSite) locks(name string) []smbLock {
	return labtest.Show[smbLock](s.Shell, "vserver locks show %s -path */%s -protocol cifs -instance", s, name)
}

// descendants returns the living processes below one, parents first.
func descendants(pid int) (found []int) {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for _, field := range strings.Fields(string(children)) {
			if child, _ := strconv.Atoi(field); nameOf(child) != "" {
				found = append(append(found, child), descendants(child)...)
			}
		}
	}
	return found
}

// nameOf returns "" for a process that has ended.
func nameOf(pid int) string {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	_, rest, _ := strings.Cut(string(stat), "(")
	if name, state, _ := strings.Cut(rest, ") "); !strings.HasPrefix(state, "Z") {
		return name
	}
	return ""
}

func TestSMB(t *testing.T) {
	hostFiles := func() (state string) {
		for _, pattern := range []string{"/etc/passwd", "/etc/group", "/etc/samba/*", "/var/lib/samba/*", "/var/lib/samba/private/*"} {
			paths, _ := filepath.Glob(pattern)
			for _, path := range paths {
				if info, err := os.Stat(path); err == nil {
					state += fmt.Sprintln(path, info.ModTime())
				}
			}
		}
		return state
	}
	before := hostFiles()
	lab := labtest.Spawn(t, "writeback")
	lab.SetRTT(0)
	origin, cache2, cache3 := smbSites(t, lab)
	asBob := []string{"-U", "bob%" + smbPassword}

	t.Run("smbclient and NFS read each other's writes at other sites", func(t *testing.T) {
		data := labtest.Data(1, 10_000_001)
		cache2.put(t, "café", data)
		cache3.Holds("café", data)
		origin.Holds("café", data)
		if f := origin.Find("café"); f.UID != 1001 || f.Mode != 0o666 {
			t.Errorf("the file has the owner %d and the mode %o", f.UID, f.Mode)
		}
		cache3.Patch("café", 5, []byte("changed"))
		copy(data[5:], "changed")
		cache2.expect(t, "CAFÉ", data)
		origin.expect(t, "café", data)
	})

	t.Run("closing flushes, and a stream also evicts", func(t *testing.T) {
		type status struct {
			Dirty     int `json:"dirty-bytes"`
			Evictions int `json:"evictions-stream"`
			Forwarded int `json:"writes-forwarded"`
		}
		now := func() status {
			return labtest.Show[status](cache2.Shell, "volume flexcache statistics show %s -instance", cache2)[0]
		}
		data, note := labtest.Data(2, 1<<20), labtest.Data(3, 65535)
		cache2.put(t, "main", data)
		testutil.Eventually(t, "the file is flushed and still held", func() bool {
			return now() == status{} && len(labtest.Show[struct{}](origin.Shell, "vserver locks show -path /vol1/main -type xld")) == 1
		})
		cache2.put(t, "main:note", note)
		if got := now(); got.Evictions != 1 || got.Dirty != 0 {
			t.Errorf("after the stream the cache has %+v", got)
		}
		cache3.expect(t, "main:note", note)
		cache3.says(t, "", "data", "setmode main +h")
		origin.says(t, "attributes: HA", "data", "allinfo main")
		origin.Holds("main", data)
	})

	t.Run("only SMB 2 and 3 with a password get in", func(t *testing.T) {
		for _, dialect := range []string{"SMB2_02", "SMB2_10", "SMB3_00", "SMB3_11"} {
			cache2.says(t, "", "data", "ls", "-m", dialect)
		}
		cache2.says(t, "protocol negotiation failed", "data", "ls", "-m", "NT1", "--option=client min protocol=NT1")
		cache2.says(t, "LOGON_FAILURE", "data", "ls", "-U", "ann%mistaken")
		cache2.says(t, "LOGON_FAILURE", "data", "ls", "-U", "root%"+smbPassword)
		cache2.says(t, "ACCESS_DENIED", "data", "ls", "-U", "%")
		cache2.Run("%s modify -user-name bob -is-account-disabled true", localUser)
		cache2.says(t, "ACCOUNT_DISABLED", "data", "ls", asBob...)
		cache2.Run("%s modify -user-name SMB-VS2\\* -is-account-disabled false\n%[1]s set-password -user-name bob\nneu-gewählt\nneu-gewählt", localUser)
		cache2.says(t, "LOGON_FAILURE", "data", "ls", asBob...)
		cache2.says(t, "", "data", "ls", "-U", "bob%neu-gewählt")
		cache2.Run("vserver cifs security modify -is-smb-encryption-required true")
		cache2.says(t, "ACCESS_DENIED", "data", "ls", "-m", "SMB2_10")
		cache2.says(t, "", "data", "ls")
		cache2.Run("vserver cifs security modify -is-smb-encryption-required false")
	})

	t.Run("modes and a share's ACL decide who may do what", func(t *testing.T) {
		cache3.put(t, "private", []byte("x"))
		origin.Set("private", nfs3.SetAttr{Mode: new(uint32(0o600))})
		cache3.says(t, "ACCESS_DENIED", "data", "get private in", asBob...)
		cache3.Run(`vserver cifs share create -share-name "Team Room" -path /cache3 -file-umask 027 -share-properties browsable,access-based-enumeration
			vserver cifs share access-control modify -share "team room" -user-or-group Everyone -permission Read
			vserver cifs share access-control create -share "team room" -user-or-group ann -permission Change`)
		cache3.says(t, "", "Team Room", "put out minutes")
		if f := origin.Find("minutes"); f.Mode != 0o640 {
			t.Errorf("the mode is %o", f.Mode)
		}
		cache3.says(t, "", "Team Room", "get minutes in", asBob...)
		cache3.says(t, "NO_SUCH_FILE", "Team Room", "ls private", asBob...)
		cache3.says(t, "ACCESS_DENIED", "Team Room", "put out other", asBob...)
		cache3.Run(`vserver cifs share access-control create -share "team room" -user-or-group bob -permission No_access`)
		cache3.says(t, "ACCESS_DENIED", "Team Room", "ls", asBob...)
		cache3.Run(`vserver cifs share delete -share-name "team room"`)
		cache3.says(t, "BAD_NETWORK_NAME", "Team Room", "ls")
		cache3.Run(`vserver cifs share create -share-name "team room" -path /cache3`)
		cache3.says(t, "", "Team Room", "ls", asBob...)
	})

	t.Run("a share's path and comment stay text", func(t *testing.T) {
		cache3.says(t, "", "data", `mkdir "100%U [x]"; put out "100%U [x]/inside"`)
		cache3.Run(`vserver cifs share create -share-name odd -path "/cache3/100%%U [x]" -comment "%%U ; [x] \"`)
		cache3.says(t, "inside", "odd", "ls")
		if out, err := cache3.client("", "-L", "127.0.0.1").CombinedOutput(); !bytes.Contains(out, []byte("％U ; [x] ＼")) {
			t.Errorf("the shares are listed as (%v):\n%s", err, out)
		}
		cache3.Refuses("there is no directory", "vserver cifs share create -share-name none -path /cache3/none")
		cache3.Refuses("reserved", "vserver cifs share create -share-name Global -path /cache3")
		cache3.Refuses("not supported", "vserver cifs share properties add -share-name odd -share-properties oplocks")
		cache3.Refuses("has the user ID 1001", "%s modify -user-name bob -unix-id 1001", localUser)
	})

	t.Run("a cut-off cache serves what it holds, and drops what a client gave up on", func(t *testing.T) {
		cache2.put(t, "held", []byte("before"))
		origin.Put("cached", []byte("read over NFS"))
		cache2.Holds("cached", []byte("read over NFS"))
		cache2.says(t, "cached", "data", "ls")
		const link = "lab link modify -cluster cluster1 -peer cluster2 -state "
		origin.Run(link + "down")
		testutil.Eventually(t, "the cache knows that it is cut off", func() bool {
			return strings.Contains(cache2.Run("volume flexcache connection-status show"), "disconnected")
		})
		cache2.put(t, "held", []byte("while cut off"))
		cache2.expect(t, "held", []byte("while cut off"))
		cache2.expect(t, "cached", []byte("read over NFS"))
		cache2.says(t, "IO_TIMEOUT", "data", "mkdir late", "-t", "1")
		// This needs the directory, which the kernel keeps locked for as long as the mkdir waits.
		cache2.expect(t, "held", []byte("while cut off"))
		cache2.says(t, "NOT_FOUND", "data", "allinfo never-seen")
		origin.Run(link + "up")
		origin.Holds("held", []byte("while cut off"))
		if _, err := cache2.Stat(lab.Ctx, "late"); err == nil {
			t.Error("the directory was made after its client had gone")
		}
	})

	t.Run("an NFSv4 client's deny-write binds SMB at another site", func(t *testing.T) {
		cache3.put(t, "reserved", []byte("data"))
		client, err := nfs4client.Dial(lab.Ctx, cache2.Endpoint("vs2"), "reserver")
		lab.OK(err)
		defer client.Close()
		_, err = client.Open(lab.Ctx, "/cache2/reserved", nfs4client.Read, nfs4client.Write)
		lab.OK(err)
		cache3.says(t, "SHARING_VIOLATION", "data", "put out reserved")
		cache3.expect(t, "reserved", []byte("data"))
	})

	t.Run("with global file locking a lock stops reads at other sites", func(t *testing.T) {
		origin.Put("guarded", []byte("data"))
		file := mountFolder(t, lab, "vs1:/vol1").open(t, "guarded")
		lab.OK(syscall.Flock(int(file.Fd()), syscall.LOCK_EX))
		origin.says(t, "FILE_LOCK_CONFLICT", "data", "get guarded in")
		cache3.expect(t, "guarded", []byte("data"))
		origin.Run("volume flexcache origin config modify -origin-vserver vs1 -origin-volume vol1 -is-global-file-locking-enabled true")
		testutil.Eventually(t, "the cache has heard of that", func() bool {
			out, _ := cache3.client("data", "-c", "get guarded in").CombinedOutput()
			return bytes.Contains(out, []byte("FILE_LOCK_CONFLICT"))
		})
	})

	t.Run("smbd starts again after it has died, without its locks", func(t *testing.T) {
		origin.Run("vserver cifs stop")
		cache3.Run("vserver cifs stop")
		origin.says(t, "NT_STATUS", "data", "ls")
		cache2.hold(t, "main")
		if locks := cache2.locks("main"); locks[0].Client != "127.0.0.1" {
			t.Errorf("got the locks %+v", locks)
		}
		var processes []int
		testutil.Eventually(t, "one sandbox is left", func() bool {
			processes = descendants(lab.PID())
			return len(slices.DeleteFunc(slices.Clone(processes), func(pid int) bool { return nameOf(pid) != "unshare" })) == 1
		})
		lab.OK(syscall.Kill(processes[slices.IndexFunc(processes, func(pid int) bool { return nameOf(pid) == "smbd" })], syscall.SIGKILL))
		testutil.Eventually(t, "the sandbox and its locks are gone", func() bool {
			return len(descendants(lab.PID()))+len(cache2.locks("main")) == 0 && strings.Contains(cache2.Run("event log show"), "cifs.serverFailed")
		})
		cache2.says(t, "", "data", "ls")
	})

	t.Run("smbd dies with its node", func(t *testing.T) {
		cache2.put(t, "kept", []byte("closed, so durable"))
		cache2.hold(t, "kept")
		origin.Run("lab node halt -node cluster2-01")
		if left := descendants(lab.PID()); len(left) > 0 {
			t.Errorf("processes %v outlive the node", left)
		}
		origin.Run("lab node start -node cluster2-01")
		cache2.expect(t, "kept", []byte("closed, so durable"))
		processes := descendants(lab.PID())
		lab.Kill()
		testutil.Eventually(t, "all that the lab started is gone", func() bool {
			return len(processes) > 0 && !slices.ContainsFunc(processes, func(pid int) bool { return nameOf(pid) != "" })
		})
	})

	if after := hostFiles(); after != before {
		t.Errorf("the host's files were:\n%sand are:\n%s", before, after)
	}
	hash, _ := hex.DecodeString(smbHash)
	secrets := []string{smbPassword, "neu-gew", string(hash), smbHash, strings.ToUpper(smbHash), base64.StdEncoding.EncodeToString(hash)[:20]}
	lab.OK(filepath.WalkDir(lab.Dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		if slices.ContainsFunc(secrets, func(secret string) bool { return bytes.Contains(data, []byte(secret)) }) {
			t.Errorf("%s holds a password or its hash", path)
		}
		return err
	}))
}

// Package e2e records these directories, and verifies all of them that needs no Samba.
func TestReleasedDirectoriesKeepTheirSMBPasswordsStreamsAndAttributes(t *testing.T) {
	archives, _ := filepath.Glob("../e2e/testdata/lab-*.tar.gz")
	if len(archives) == 0 {
		t.Fatal("no release has been recorded")
	}
	for _, archive := range archives {
		dir := t.TempDir()
		if out, err := exec.Command("tar", "-xzf", archive, "-C", dir).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		lab := labtest.SpawnIn(t, "writeback", dir)
		origin, login := smbSiteOf(t, lab, lab.On("cluster1").Site("vs1", "vol1")), []string{"-U", "ann%stored-password-1"}
		origin.says(t, "attributes: HA", "data", "allinfo dir/marked", login...)
		origin.says(t, "the first version", "data", "get dir/marked:note -", login...)
		lab.Stop()
	}
}

func TestKernelSMBClientSharesFilesAndLocksWithNFS(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	lab.SetRTT(0)
	origin, cache2, cache3 := smbSites(t, lab)
	var ports, env []string
	for _, s := range []*smbSite{origin, cache2, cache3} {
		ports = append(ports, s.port, portOf(t, s.Site))
		env = append(env, "smb_"+s.Volume+"="+s.port, "port_"+s.Volume+"="+portOf(t, s.Site))
	}
	launch(t, lab, ". testdata/common.sh\n", ports, "smb.sh", append(env, "password="+smbPassword)...).wait()
}

// isolated runs a script in namespaces of its own, where every port is free and everything ends with it.
func isolated(t *testing.T, script string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "timeout", "300", "bash", "testdata/"+script)
	cmd.Env = append(os.Environ(), "flexsh="+labtest.Binary(), "dir="+t.TempDir())
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func TestRealNodeServesSMBOnPort445OfItsDataLIF(t *testing.T) { isolated(t, "smb-node.sh") }

func TestLabServesSMBAndFUSEWithoutRoot(t *testing.T) { isolated(t, "smb-user.sh") }
