package e2e

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flexsh/internal/labtest"
)

// members lists each node as "name health eligibility".
func members(sh labtest.Shell) string {
	var all []string
	for _, n := range labtest.Show[struct {
		Node                string
		Health, Eligibility bool
	}](sh, "cluster show") {
		all = append(all, fmt.Sprintf("%s %t %t", strings.TrimPrefix(n.Node, sh.Cluster+"-"), n.Health, n.Eligibility))
	}
	return strings.Join(all, ", ")
}

// awaitMembers polls, since a node that is slow to answer shows as unhealthy.
func (w *world) awaitMembers(want string) {
	w.Helper()
	settles(w, "members", func() string { return members(w.origin.Shell) }, want)
}

const allThree = "01 true true, 02 true true, 03 true true"

func (w *world) nodeDir(node string) string {
	cluster, _, _ := strings.Cut(node, "-")
	return filepath.Join(w.Dir, "clusters", cluster, node)
}

// joinLine returns the command that adds a node, once it belongs to no cluster.
func (w *world) joinLine(node string) string {
	w.Helper()
	type applicant struct {
		Addr   string `json:"cluster-ip"`
		Secret string `json:"join-secret"`
	}
	var a applicant
	w.eventually(node+" has a join secret", func() bool {
		a = labtest.Show[applicant](w.origin.Shell, "lab node show -node %s", node)[0]
		return a.Secret != ""
	})
	return fmt.Sprintf("cluster add-node -cluster-ips %s -join-secrets %s", a.Addr, a.Secret)
}

func TestCommandsGoOnWithoutTheLeader(t *testing.T) {
	w := newWorld(t)
	w.origin.Run("volume create -volume second -aggregate aggr2 -junction-path /second")
	second := w.origin.Site("vs1", "second")
	second.Put("f", text)
	w.origin.Run("lab node halt -node cluster1-01")
	w.origin.Run("volume create -volume third -aggregate aggr3")
	w.origin.Refuses(`Node "cluster1-01" does not answer`, "volume snapshot create -volume vol1 -snapshot s")
	w.awaitMembers("01 false true, 02 true true, 03 true true")
	second.Holds("f", text) // through the node that has taken over the endpoint
	const shows, warning = "event log show; security audit log show; system configuration backup show", `Unable to list entries on node "cluster1-01"`
	equal(w, "warnings of what is left out", strings.Count(w.origin.Run(shows), warning), 3)
	w.origin.Run("lab node start -node cluster1-01")
	w.awaitMembers(allThree)
	settles(w, "warnings with every node up", func() int { return strings.Count(w.origin.Run(shows), warning) }, 0)
	equal(w, "volumes named third", len(labtest.Show[struct{}](w.origin.Shell, "volume show -volume third")), 1)
}

func TestWithoutAMajorityChangesFailAndFileIOGoesOn(t *testing.T) {
	w := newWorld(t)
	w.origin.Run("lab node halt -node cluster1-02|cluster1-03")
	w.origin.Refuses("no answer from cluster1-02, cluster1-03. File I/O goes on", "volume create -volume v")
	w.cache2.Put("f", text)
	w.everywhere("f", text)
	if out := w.origin.Run("volume show"); !strings.Contains(out, "vol1") || !strings.Contains(out, "may be out of date") {
		t.Fatalf("volume show printed:\n%s", out)
	}
	w.origin.Run("lab node start -node cluster1-03; volume create -volume v -aggregate aggr3")
}

func TestACacheWorksOnAfterItsOriginsClusterIsRecreatedFromOneNode(t *testing.T) {
	w := newWorld(t)
	const recreate = "system configuration recovery cluster recreate -from node"
	w.origin.Refuses("has a majority", recreate)
	w.origin.Run("volume create -volume late -aggregate aggr1")
	w.cache2.Put("f", text)
	// A node that restarts without a majority has its latest changes only in its log.
	w.origin.Run("lab node halt -node cluster1-0*; lab node start -node cluster1-01")
	w.origin.Run(recreate)
	w.awaitMembers("01 true true, 02 false false, 03 false false")
	w.origin.Run("volume rename -volume late -newname later; volume size -volume vol1 -new-size 20GB")
	w.everywhere("f", text)
	w.cache2.Run("volume flexcache config modify %s -is-relative-size-enabled true", w.cache2)
	equal(w, "the size that the cache derives", field[int](w, w.cache2, "volume show", "size"), 2<<30)

	// The old majority must not outvote the recreated cluster.
	w.origin.Run("lab node start -node cluster1-02|cluster1-03")
	w.awaitMembers(allThree)
	w.origin.Run("lab node halt -node cluster1-01")
	w.origin.Run("volume modify -volume later -comment seen")
}

func TestANodeIsRemovedAndAddedAgain(t *testing.T) {
	w := newWorld(t)
	sh := w.origin.Shell
	sh.Refuses("cannot remove itself", "cluster remove-node -node cluster1-01")
	sh.Refuses(`still has LIF "cluster1_icl03"`, "cluster remove-node -node cluster1-03")
	sh.Run("volume create -volume v -aggregate aggr3; network interface delete -lif cluster1_icl03")
	sh.Refuses(`still has volumes on aggregate "aggr3"`, "cluster remove-node -node cluster1-03")
	sh.Run("volume offline -volume v; volume delete -volume v; lab node halt -node cluster1-02")
	sh.Refuses("too few nodes would answer", "cluster remove-node -node cluster1-03")
	sh.Run("lab node start -node cluster1-02; lab node halt -node cluster1-03; cluster remove-node -node cluster1-03")
	w.awaitMembers("01 true true, 02 true true")

	sh.Run("lab node start -node cluster1-03")
	join := w.joinLine("cluster1-03")
	sh.Refuses("join secret is wrong", "%s", join+"X")
	sh.Refuses("belongs to a cluster already", "cluster add-node -cluster-ips 169.254.2.1 -join-secrets any")
	w.awaitMembers("01 true true, 02 true true")
	sh.Run("%s", join)
	w.awaitMembers(allThree)
	w.cache2.Refuses("belongs to a cluster already", "%s", join)
	sh.Run("storage aggregate create -aggregate again -node cluster1-03; volume create -volume v -aggregate again -junction-path /v")
	sh.Site("vs1", "v").Put("f", text)
}

func TestTheLeaderCanBeRemoved(t *testing.T) {
	t.Parallel()
	lab := labtest.StartScript(t, "lab cluster create -cluster c -nodes 3\nnetwork interface delete -lif c_icl02|c_icl03", nil)
	sh := lab.On("c")
	sh.Run("lab node halt -node c-01; vserver create -vserver vs -aggregate aggr2; vserver delete -vserver vs; lab node start -node c-01")
	leader := labtest.Show[struct{ Master string }](sh, "cluster ring show -node c-02")[0].Master
	if leader == "c-01" { // a busy machine has had another election
		leader = "c-02"
	}
	sh.Run("cluster remove-node -node %s; vserver create -vserver after", leader)
	settles(&world{TB: t}, "voters", func() int { return strings.Count(members(sh), "true true") }, 2)
}

func TestANodeThatLostItsConfigurationIsAddedAgainWithItsVolumes(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("dirty", text)
	w.origin.Put("clean", other)
	w.origin.Run("lab node halt -node cluster1-01")
	logs, _ := filepath.Glob(filepath.Join(w.nodeDir("cluster1-01"), "raft-*"))
	w.OK(os.RemoveAll(logs[0]))
	w.origin.Refuses("Cannot open the Raft log", "lab node start -node cluster1-01")
	w.OK(os.Remove(filepath.Join(w.nodeDir("cluster1-01"), "identity.json")))
	w.origin.Run("lab node start -node cluster1-01")
	w.origin.Run("%s", w.joinLine("cluster1-01"))
	w.awaitMembers(allThree)
	w.everywhere("dirty", text)
	w.everywhere("clean", other)
}

func TestABackupBringsBackADeletedPolicyAndTheCacheKeepsItsDirtyData(t *testing.T) {
	w := newWorld(t)
	const restore = "system configuration recovery cluster recreate -from backup -backup "
	w.cache2.Run("vserver export-policy create -policyname kept; system configuration backup create -backup-name b")
	w.cache2.Refuses("exists already", "system configuration backup create -backup-name b")
	w.cache2.Refuses("cannot name a backup", "system configuration backup create -backup-name ../b")
	w.cache2.Run("vserver export-policy delete -policyname kept")
	w.cache2.Put("f", text)

	backup, err := os.ReadFile(filepath.Join(w.nodeDir("cluster2-01"), "backups", "b.json"))
	w.OK(err)
	w.OK(os.WriteFile(filepath.Join(w.nodeDir("cluster2-01"), "backups", "bad.json"), []byte(strings.Replace(string(backup), "kept", "kelp", 1)), 0o600))
	w.cache2.Refuses("is damaged", restore+"bad")
	w.cache2.Refuses("There is no backup", restore+"none")
	w.cache3.Run("system configuration backup create -backup-name own")
	w.OK(os.WriteFile(filepath.Join(w.nodeDir("cluster3-01"), "backups", "b.json"), backup, 0o600))
	w.cache3.Refuses("is of another cluster", restore+"b")

	w.cache2.Run(restore + "b")
	equal(w, "policies named kept", len(labtest.Show[struct{}](w.cache2.Shell, "vserver export-policy show -policyname kept")), 1)
	w.everywhere("f", text)
	w.setWriteback(w.cache2, false) // the origin takes notices from the restored cluster
}

func TestCertificatesRenewThemselves(t *testing.T) {
	w := newWorld(t)
	expiry := func() time.Time {
		return labtest.Show[struct {
			At time.Time `json:"certificate-expiration"`
		}](w.origin.Shell, "system node show -node cluster1-02")[0].At
	}
	first := expiry()
	w.advance("400d")
	w.powerCycle(w.cache2) // every connection is made again
	w.origin.Run("lab node halt -node cluster1-03; lab node start -node cluster1-03")
	w.cache2.Put("f", text)
	w.everywhere("f", text)
	w.between("days by which the expiry moved", int(expiry().Sub(first).Hours()/24), 399, 401)
}

func TestOnlyItsOwnerCanReadANodesFiles(t *testing.T) {
	w := newWorld(t)
	w.origin.Run("system configuration backup create")
	seen := 0
	w.OK(filepath.WalkDir(filepath.Join(w.Dir, "clusters"), func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := d.Info()
		if d.Name() == "snapshots" {
			return fs.SkipDir // Raft's own, inside a folder that only the owner can enter
		}
		if seen++; err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		if content, _ := os.ReadFile(path); strings.Contains(string(content), "lab-passphrase") {
			t.Errorf("%s holds a passphrase", path)
		}
		return nil
	}))
	w.between("files seen", seen, 40, 1000)
}

func TestARevokedPeerGetsNothingAndItsDirtyDataWaits(t *testing.T) {
	w := newWorld(t)
	w.origin.Put("secret", other)
	w.cache2.Put("f", text)
	w.origin.Run("cluster peer modify -cluster cluster2 -auth-status-admin revoked")
	w.waits(func(ctx context.Context) error { return errOf(w.cache2.ReadFile(ctx, "secret")) })
	w.cache2.Refuses("no peering in force", "volume flexcache sync-properties %s", w.cache2)
	w.origin.Run("cluster peer modify -cluster cluster2 -auth-status-admin use-authentication")
	w.everywhere("f", text)
}

func TestAnOriginHasAtMostTenWriteBackCachesAndAHundredInAll(t *testing.T) {
	t.Parallel()
	sh := labtest.StartScript(t, "lab cluster create -cluster c\nvserver create -vserver vs\nvolume create -volume origin", nil).On("c")
	const create = "volume flexcache create -volume c%d -origin-volume origin -aggr-list aggr1 -is-writeback-enabled %t"
	for i := range 10 {
		sh.Run(create, i, true)
	}
	sh.Refuses("has 10 write-back caches, which is the limit", create, 10, true)
	for i := 10; i < 100; i++ {
		sh.Run(create, i, false)
	}
	sh.Refuses("has 100 caches, which is the limit", create, 100, false)
	sh.Refuses("has 10 write-back caches", "volume flexcache config modify -volume c10 -is-writeback-enabled true")
	sh.Run("volume flexcache config modify -volume c0 -is-writeback-enabled false; volume flexcache config modify -volume c10 -is-writeback-enabled true")
	equal(&world{TB: t}, "caches", len(labtest.Show[struct{}](sh, "volume flexcache show -fields size")), 100)
}
