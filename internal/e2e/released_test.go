package e2e

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"flexsh/internal/build"
	"flexsh/internal/labtest"
)

var recordRelease = flag.Bool("record-release", false, "store a lab's directory for this release in testdata, unless there is one")

// The stored labs' password and keys guard nothing.
const storedPassword = "stored-password-1"

// A stored lab has, beside its own files, what these commands showed before it was killed.
const shownFile = "shown.json"

var storedShows = []string{
	"cluster identity show", "cluster peer policy show", "cluster peer show -fields cluster-uuid,peer-addrs,encryption-protocol,serialnumber",
	"vserver show", "vserver nfs show", "vserver peer show", "vserver peer permission show", "vserver export-policy rule show",
	"network interface show -fields address-mask,home-node,service-policy,uuid", "storage aggregate show -fields nodes,volcount,uuid",
	"volume show -fields size,state,junction-path,policy,comment,qos-policy-group", "volume snapshot show -fields create-time",
	"volume flexcache config show", "volume flexcache origin show-caches", "volume flexcache threshold show", "volume flexcache orphan show",
	"volume flexcache dirty show -fields dirty-bytes", "qos policy-group show", "security login show", "security certificate show", "job show",
}

type shownRecords []map[string]json.RawMessage

func (w *world) showAll() map[string]shownRecords {
	all := map[string]shownRecords{}
	for _, cluster := range []string{"cluster1", "cluster2", "cluster3"} {
		for _, show := range storedShows {
			all[cluster+"::*> "+show] = labtest.Show[map[string]json.RawMessage](w.On(cluster), "%s", show)
		}
	}
	return all
}

var (
	storedBefore, storedNow    = labtest.Data(1, 9000), labtest.Data(2, 5000)
	storedDirty, storedOrphan  = labtest.Data(3, 6000), labtest.Data(4, 3000)
	storedName, storedHoleSize = "dir/日本語 café", 1 << 20
)

func record(t *testing.T, archive string) {
	lab := labtest.Spawn(t, "writeback")
	w := worldOf(t, lab.Lab)
	w.origin.Run(`security login create -user-or-group-name auditor -application ssh -authentication-method password -role readonly
%s
%[1]s
qos policy-group create -policy-group steady -vserver vs1 -max-throughput 50000iops
volume modify -volume vol1 -qos-policy-group steady -comment "kept as it is"
network interface delete -lif cluster1_icl03; cluster remove-node -node cluster1-03`, storedPassword)
	w.eventually("Raft has a snapshot", func() bool {
		found, _ := filepath.Glob(filepath.Join(w.nodeDir("cluster1-01"), "raft-*", "snapshots", "*[0-9]", "meta.json"))
		return found != nil
	})
	w.OK(errOf(w.origin.Mkdir(w.Ctx, "dir")))
	w.origin.Put(storedName, storedBefore)
	w.origin.Run("volume snapshot create -volume vol1 -snapshot before; system configuration backup create -backup-name stored")
	w.origin.Put(storedName, storedNow)
	w.origin.Put("sparse", nil)
	w.origin.Patch("sparse", uint64(storedHoleSize), text)
	w.everywhere(storedName, storedNow)
	w.Stop() // what comes before is in the volumes' indexes, and what follows only in their journals
	w.Resume()

	w.cache2.Put("orphaned", storedOrphan)
	w.cut(w.cache2)
	w.origin.Run("vserver locks break -volume vol1 -path /vol1/orphaned")
	w.mend(w.cache2)
	w.eventually("there is an orphan", func() bool { return len(w.orphans(w.cache2)) == 1 })
	w.cache3.Put("dirty", storedDirty)
	w.cut(w.cache3)
	shown, err := json.Marshal(w.showAll())
	w.OK(err)
	lab.Kill()
	w.OK(os.WriteFile(filepath.Join(w.Dir, shownFile), shown, 0o600))
	if out, err := exec.Command("tar", "-czf", archive, "--exclude=run", "-C", w.Dir, "lab.json", shownFile, "clusters").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func unpack(t *testing.T, archive string) (dir string) {
	dir = t.TempDir()
	if out, err := exec.Command("tar", "-xzf", archive, "-C", dir).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return dir
}

func TestReleasedDirectoriesOpenWhole(t *testing.T) {
	own := filepath.Join("testdata", "lab-"+build.Release+".tar.gz")
	if _, err := os.Stat(own); err != nil && *recordRelease {
		record(t, own)
	}
	archives, _ := filepath.Glob(filepath.Join("testdata", "lab-*.tar.gz"))
	if !slices.Contains(archives, own) {
		t.Fatalf("%s is missing; make it with -record-release", own)
	}
	t.Parallel()
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) { verifyStored(t, unpack(t, archive)) })
	}
}

func verifyStored(t *testing.T, dir string) {
	w := &world{TB: t, Lab: labtest.Reopen(t, dir)}
	var recorded map[string]shownRecords
	shown, err := os.ReadFile(filepath.Join(dir, shownFile))
	w.OK(err)
	w.OK(json.Unmarshal(shown, &recorded))
	// A later release may show more fields, and must show these.
	for command, want := range recorded {
		got := labtest.Show[map[string]json.RawMessage](w.On("cluster1"), "%s", command)
		equal(w, "records of "+command, len(got), len(want))
		for i := range want {
			for name, value := range want[i] {
				equal(w, name+" in "+command, sameZone(got[i][name]), sameZone(value))
			}
		}
	}
	address := labtest.Show[struct{ Address string }](w.On("cluster1"), "lab endpoint show -cluster cluster1 -protocol ssh")[0].Address
	client, err := ssh.Dial("tcp", address, &ssh.ClientConfig{User: "auditor", Auth: []ssh.AuthMethod{ssh.Password(storedPassword)}, HostKeyCallback: ssh.InsecureIgnoreHostKey()})
	w.OK(err)
	client.Close()

	w.On("cluster1").Run("lab link modify -cluster cluster1 -peer cluster3 -state up")
	w.origin, w.cache2, w.cache3 = w.Sites()
	w.everywhere("dirty", storedDirty)
	w.everywhere(storedName, storedNow)
	w.everywhere("sparse", append(make([]byte, storedHoleSize), text...))
	w.everywhere("orphaned", nil)
	w.origin.Holds(".snapshot/before/"+storedName, storedBefore)
	w.cache2.Run("volume flexcache orphan recover %s -path /orphaned -destination-path /recovered", w.cache2)
	w.everywhere("recovered", storedOrphan)
	for _, s := range w.sites() {
		s.Run("volume check %s", s)
	}
	w.origin.Run("system configuration recovery cluster recreate -from backup -backup stored")
	w.everywhere("dirty", storedDirty)
}

// sameZone gives times in UTC, since they are shown in the host's zone.
func sameZone(value json.RawMessage) string {
	var at time.Time
	if json.Unmarshal(value, &at) == nil && !at.IsZero() {
		return at.UTC().String()
	}
	return string(value)
}

func filesIn(t *testing.T, dir string) map[string][]byte {
	files := map[string][]byte{}
	err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() && !strings.HasSuffix(path, ".lock") {
			files[path], err = os.ReadFile(path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func TestADirectoryFromALaterReleaseIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	for subcommand, file := range map[string]string{"lab": "lab.json", "node": "clusters/cluster2/cluster2-01/identity.json"} {
		path := filepath.Join(unpack(t, filepath.Join("testdata", "lab-"+build.Release+".tar.gz")), file)
		dir := filepath.Dir(path)
		before := filesIn(t, dir)
		before[path] = regexp.MustCompile(`^(?i)\{\s*"version": ?\d+`).ReplaceAll(before[path], []byte(`{"version":99`))
		if err := os.WriteFile(path, before[path], 0o600); err != nil {
			t.Fatal(err)
		}
		out, err := exec.CommandContext(t.Context(), labtest.Binary(), subcommand, "--dir", dir).CombinedOutput()
		if err == nil || !strings.Contains(string(out), fmt.Sprintf("%s has format version 99", path)) {
			t.Errorf("flexsh %s ended with %v and said: %s", subcommand, err, out)
		}
		if !maps.EqualFunc(before, filesIn(t, dir), bytes.Equal) {
			t.Errorf("flexsh %s changed the directory", subcommand)
		}
	}
}
