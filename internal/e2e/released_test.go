package e2e

import (
	"encoding/json"
	"flag"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"flexsh/internal/build"
	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	"flexsh/internal/nfsclient"
)

// A release's recording has a row in every table of the configuration and of the
// volumes. What only an SMB client can see of it is verified in package interop.

var recordRelease = flag.Bool("record-release", false, "store a lab's directory for this release in testdata, unless there is one; it needs Samba and smbclient")

var ownArchive = filepath.Join("testdata", "lab-"+build.Release+".tar.gz")

// The stored labs' password and keys guard nothing.
const (
	storedPassword = "stored-password-1"
	storedKey      = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4f"
)

// A stored lab has, beside its own files, this one with what was seen before it was killed.
const seenName = "seen.json"

type seen struct {
	Shown map[string][]map[string]json.RawMessage // by command
	Files map[string]seenFile                     // at the origin, by path
}

type seenFile struct {
	Handle []byte
	nfs3.Attr
}

var storedShows = []string{
	"cluster identity show", "cluster peer policy show", "cluster peer show -fields cluster-uuid,peer-addrs,encryption-protocol,serialnumber",
	"vserver show", "vserver nfs show", "vserver peer show", "vserver peer permission show", "vserver export-policy rule show",
	"vserver cifs show", "vserver cifs security show", "vserver cifs share show", "vserver cifs share access-control show", "vserver cifs users-and-groups local-user show",
	"network ipspace show", "network interface show -fields address-mask,home-node,service-policy,uuid", "storage aggregate show -fields nodes,volcount,uuid",
	"volume show -fields size,state,junction-path,policy,comment,qos-policy-group", "volume snapshot show -fields create-time",
	"volume flexcache config show", "volume flexcache origin show-caches", "volume flexcache threshold show", "volume flexcache orphan show",
	"volume flexcache dirty show -fields dirty-bytes", "qos policy-group show", "statistics samples show", "job show",
	"security login show", "security login publickey show", "security certificate show",
	"event log show -message-name flexcache.xld.revoked", `security audit log show -input "volume snapshot create*"`,
}

func (w *world) see() seen {
	s := seen{Shown: map[string][]map[string]json.RawMessage{}, Files: map[string]seenFile{}}
	commands := []string{"cluster1::*> statistics show -sample-id kept"}
	for _, site := range w.sites() {
		for _, show := range storedShows {
			commands = append(commands, site.Cluster+"::*> "+show)
		}
	}
	for _, command := range commands {
		s.Shown[command] = labtest.Show[map[string]json.RawMessage](w.origin.Shell, "%s", command)
	}
	for _, path := range []string{"dir", storedName, "dir/hard", "dir/soft", "dir/device", "dir/marked", "dir/inner/file", "sparse", ".snapshot/before/" + storedName} {
		f := w.origin.Find(path)
		s.Files[path] = seenFile{[]byte(f.Handle), f.Attr}
	}
	return s
}

const (
	storedName, storedHoleSize = "dir/日本語 café", 1 << 20
	storedLock                 = "byte-range 127.0.0.1 Bytelock Offset(Length): 10 (5); Exclusive: true; State: granted"
)

var (
	storedBefore, storedNow   = labtest.Data(1, 5000), labtest.Data(2, 4200)
	storedDirty, storedOrphan = labtest.Data(3, 4500), labtest.Data(4, 300)
)

func record(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	w := worldOf(t, lab.Lab)
	w.recordConfiguration()
	w.recordFiles()
	w.Stop() // what comes before is in the volumes' indexes, and what follows only in their journals
	w.resume()

	w.OK(w.opened(w.cache2, "locked at the cache", readWrite, 0).Lock(w.Ctx, nfs4.WriteLock, 10, 5))
	w.OK(w.opened(w.origin, "locked at the origin", readWrite, 0).Lock(w.Ctx, nfs4.WriteLock, 10, 5))
	w.origin.Holds("locked at the cache", nil) // the lock passes to the origin
	w.mount(w.origin).keepOpen("sparse")
	w.awaitLocks(w.origin, "fuse share-level")

	w.cache2.Put("orphaned", storedOrphan)
	w.cut(w.cache2)
	w.origin.Run("vserver locks break -volume vol1 -path /vol1/orphaned")
	w.mend(w.cache2)
	w.eventually("there is an orphan", func() bool { return len(w.orphans(w.cache2)) == 1 })

	// The other cache has yet to hear that it has lost an XLD, and that its origin has grown.
	w.origin.Put("revoked", storedOrphan)
	w.cache3.Patch("revoked", 0, text)
	w.cache3.Put("dirty", storedDirty)
	w.cut(w.cache3)
	w.origin.Run("vserver locks break -volume vol1 -path /vol1/revoked; volume size -volume vol1 -new-size 30GB")

	encoded, err := json.Marshal(w.see())
	w.OK(err)
	lab.Kill()
	w.OK(os.WriteFile(filepath.Join(w.Dir, seenName), encoded, 0o600))
	run(t, "tar", "-czf", ownArchive, "--exclude=run", "--exclude=socket", "-C", w.Dir, "lab.json", seenName, "clusters")
}

func (w *world) recordConfiguration() {
	w.lengthenLeases()
	w.cache3.Run("volume flexcache config modify %s -is-relative-size-enabled true", w.cache3)
	w.origin.Run(`security login create -user-or-group-name auditor -application ssh -authentication-method password -role readonly
%s
%[1]s
security login publickey create -username auditor -publickey %[2]q
security certificate create -common-name stored
vserver cifs create -vserver vs1 -cifs-server stored -workgroup work
vserver cifs share create -share-name data -path /vol1 -comment "kept as it is" -file-umask 022
vserver cifs users-and-groups local-user create -user-name ann -unix-id 1001
%[1]s
%[1]s
vserver cifs share access-control modify -share data -user-or-group Everyone -permission Read
vserver cifs share access-control create -share data -user-or-group ann -permission Full_Control
vserver export-policy create -vserver vs1 -policyname strict
vserver export-policy rule create -vserver vs1 -policyname strict -protocol nfs4 -clientmatch 192.0.2.0/24 -rorule sys -rwrule never -anon 70 -allow-suid false
network ipspace create -ipspace spare
qos policy-group create -policy-group steady -vserver vs1 -max-throughput 50000iops
volume modify -volume vol1 -qos-policy-group steady -comment "kept as it is"
volume flexcache threshold modify -max-xlds 150
statistics start -sample-id kept -object volume -instance vol1
network interface delete -lif cluster1_icl03; cluster remove-node -node cluster1-03`, storedPassword, storedKey)
	w.eventually("Raft has a snapshot", func() bool {
		found, _ := filepath.Glob(filepath.Join(w.nodeDir("cluster1-01"), "raft-*", "snapshots", "*[0-9]", "meta.json"))
		return found != nil
	})
}

func (w *world) recordFiles() {
	dir, err := w.origin.Client.Mkdir(w.Ctx, w.origin.Root, "dir", nfs3.SetAttr{Mode: new(uint32(0o1777)), UID: new(uint32(12)), GID: new(uint32(34))})
	w.OK(err)
	w.origin.Run("volume create -vserver vs1 -volume inner -aggregate aggr2 -junction-path /vol1/dir/inner")
	w.origin.Put("dir/inner/file", text)
	file := w.origin.Put(storedName, storedBefore)
	w.origin.Run("volume snapshot create -volume vol1 -snapshot before; statistics stop; system configuration backup create -backup-name stored")
	w.origin.Put(storedName, storedNow)
	w.OK(w.origin.Client.Link(w.Ctx, file, dir.Handle, "hard"))
	w.OK(errOf(w.origin.Client.Symlink(w.Ctx, dir.Handle, "soft", "../sparse")))
	w.OK(errOf(w.origin.Client.Mknod(w.Ctx, dir.Handle, "device", nfs3.CharDevice, nfs3.SetAttr{}, 1, 3)))
	w.origin.Put("sparse", nil)
	w.origin.Patch("sparse", storedHoleSize, text)

	local := filepath.Join(w.TempDir(), "text")
	w.OK(os.WriteFile(local, text, 0o600))
	_, port, err := net.SplitHostPort(w.address("smb"))
	w.OK(err)
	run(w, "smbclient", "-s", "/dev/null", "-p", port, "-U", "ann%"+storedPassword, "//127.0.0.1/data",
		"-c", "cd dir; put "+local+" marked; put "+local+" marked:note; setmode marked +h")
	w.mount(w.origin).setXattr("dir/marked", "user.colour", "green")
	w.verifyFiles() // which fills the caches
}

// address returns one of the first cluster's endpoints.
func (w *world) address(protocol string) string {
	return labtest.Show[struct{ Address string }](w.On("cluster1"), "lab endpoint show -cluster cluster1 -protocol %s", protocol)[0].Address
}

func run(tb testing.TB, program string, args ...string) {
	tb.Helper()
	if out, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		tb.Fatalf("%s: %v: %s", program, err, out)
	}
}

func unpack(t *testing.T, archive string) (dir string) {
	dir = t.TempDir()
	run(t, "tar", "-xzf", archive, "-C", dir)
	return dir
}

func TestReleasedDirectoriesOpenWhole(t *testing.T) {
	if _, err := os.Stat(ownArchive); err != nil && *recordRelease {
		t.Run("record", record)
	}
	archives, _ := filepath.Glob(filepath.Join("testdata", "lab-*.tar.gz"))
	if !slices.Contains(archives, ownArchive) {
		t.Fatalf("%s is missing; make it with -record-release", ownArchive)
	}
	t.Parallel()
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) { verifyStored(t, unpack(t, archive)) })
	}
}

func verifyStored(t *testing.T, dir string) {
	w := &world{TB: t, Lab: labtest.Reopen(t, dir)}
	var before seen
	encoded, err := os.ReadFile(filepath.Join(dir, seenName))
	w.OK(err)
	w.OK(json.Unmarshal(encoded, &before))
	// A later release may show more fields, and must show these.
	for command, want := range before.Shown {
		got := labtest.Show[map[string]json.RawMessage](w.On("cluster1"), "%s", command)
		equal(w, "records of "+command, len(got), len(want))
		for i := range want {
			for name, value := range want[i] {
				equal(w, name+" in "+command, sameZone(got[i][name]), sameZone(value))
			}
		}
	}
	client, err := ssh.Dial("tcp", w.address("ssh"), &ssh.ClientConfig{User: "auditor", Auth: []ssh.AuthMethod{ssh.Password(storedPassword)}, HostKeyCallback: ssh.InsecureIgnoreHostKey()})
	w.OK(err)
	client.Close()

	w.On("cluster1").Run("lab link modify -cluster cluster1 -peer cluster3 -state up")
	w.origin, w.cache2, w.cache3 = w.Sites()
	w.verifyLocks()
	for path, want := range before.Files {
		got, err := w.origin.Client.GetAttr(w.Ctx, nfsclient.Handle(want.Handle))
		w.OK(err)
		equal(w, "attributes of "+path+" by its old handle", got, want.Attr)
	}
	equal(w, "cached blocks read again", w.growth(w.cache2, blocksRetrieved, func() { w.cache2.Holds(storedName, storedNow) }), 0)
	w.verifyFiles()
	w.everywhere("dirty", storedDirty)
	w.verifyOrphan(w.cache2, "orphaned", nil, storedOrphan)
	w.verifyOrphan(w.cache3, "revoked", storedOrphan, slices.Concat(text, storedOrphan[len(text):]))
	settles(w, "the size that follows the origin's", func() int { return field[int](w, w.cache3, "volume show", "size") }, 3<<30)
	for _, s := range w.sites() {
		s.Run("volume check %s", s)
	}
	w.origin.Run(restoreBackup + "stored")
	w.everywhere("dirty", storedDirty)
}

// verifyLocks comes within the grace period. A mount's locks have none, and the ledger leads to them.
func (w *world) verifyLocks() {
	w.awaitLocks(w.origin, storedLock)
	w.awaitLocks(w.cache2, storedLock)
	for _, path := range []string{"locked at the cache", "locked at the origin"} {
		w.fails(nfs4.ErrDenied, w.opened(w.cache3, path, readWrite, 0).Lock(w.Ctx, nfs4.ReadLock, 14, 1))
	}
	settles(w, "locks of the mount", func() int { return len(labtest.Show[struct{}](w.origin.Shell, "vserver locks show -protocol fuse")) }, 0)
}

func (w *world) verifyFiles() {
	w.everywhere(storedName, storedNow)
	w.everywhere("dir/hard", storedNow)
	w.everywhere("dir/marked", text)
	w.everywhere("sparse", append(make([]byte, storedHoleSize), text...))
	w.origin.Holds("dir/inner/file", text)
	w.origin.Holds(".snapshot/before/"+storedName, storedBefore)
	for _, s := range w.sites() {
		entries, err := s.List(w.Ctx, "dir")
		w.OK(err)
		var names []string
		for _, e := range entries {
			names = append(names, e.Name)
		}
		// A cache does not show the volumes that are mounted in its origin.
		equal(w, "names at "+s.Volume, strings.Replace(strings.Join(names, ","), "inner,", "", 1), "device,hard,marked,soft,日本語 café")
		target, err := s.Client.ReadLink(w.Ctx, s.Find("dir/soft").Handle)
		w.OK(err)
		equal(w, "the link's target at "+s.Volume, target, "../sparse")
		if runtime.GOOS == "linux" {
			k := w.mount(s)
			equal(w, "an extended attribute at "+s.Volume, k.xattr("dir/marked", "user.colour"), "green")
			equal(w, "a stream at "+s.Volume, k.xattr("dir/marked", "user.DosStream.note:$DATA"), string(text)+"\x00")
		}
	}
}

func (w *world) verifyOrphan(cache *labtest.Site, name string, origins, caches []byte) {
	settles(w, "orphans at "+cache.Volume, func() int { return len(w.orphans(cache)) }, 1)
	w.everywhere(name, origins)
	cache.Run("volume flexcache orphan recover %s -path /%s -destination-path /%[2]s.recovered", cache, name)
	w.everywhere(name+".recovered", caches)
}

// sameZone gives times in UTC, since they are shown in the host's zone.
func sameZone(value json.RawMessage) string {
	var at time.Time
	if json.Unmarshal(value, &at) == nil && !at.IsZero() {
		return at.UTC().String()
	}
	return string(value)
}
