//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

// bootWithPorts is boot for scripts that mount each site by NFSv4 too, with nfs4_mount.
func bootWithPorts(t *testing.T, lab labtest.Process, script string) *guest {
	t.Helper()
	origin, cache2, cache3 := lab.Sites()
	return boot(t, lab, script, map[string]*labtest.Site{"vol1": origin, "cache2": cache2, "cache3": cache3},
		"port_vol1="+portOf(t, origin), "port_cache2="+portOf(t, cache2), "port_cache3="+portOf(t, cache3))
}

// await waits until the guest has made a file in /mnt/out.
func (g *guest) await(name string) {
	g.t.Helper()
	testutil.Eventually(g.t, "the guest says "+name, func() bool {
		_, err := os.Stat(filepath.Join(g.shared, name))
		return err == nil
	})
}

func (g *guest) tell(name string) {
	g.t.Helper()
	if err := os.WriteFile(filepath.Join(g.shared, name), nil, 0o600); err != nil {
		g.t.Fatal(err)
	}
}

func TestKernelSharesFilesAndLocksAcrossSitesAndNFSVersions(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	lab.SetRTT(0)
	bootWithPorts(t, lab, "nfs4.sh").wait()
}

func TestKernelRunsGitAndSQLiteOnCaches(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	lab.SetRTT(0)
	bootWithPorts(t, lab, "programs.sh").wait()
}

func TestKernelReclaimsItsLocksAfterTheCacheLosesPowerAndNoticesABreak(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	cache2 := lab.On("cluster2")
	cache2.Run("vserver nfs modify -vserver vs2 -v4-lease-seconds 10 -v4-grace-seconds 15")
	g := bootWithPorts(t, lab, "reclaim.sh")
	g.await("locked")
	cache2.Run("lab node halt -node cluster2-01\nlab node start -node cluster2-01")
	g.tell("restarted")
	g.await("reclaimed")
	cache2.Run("vserver locks break -volume cache2 -path /cache2/a\nvserver locks break -volume cache2 -path /cache2/b")
	g.tell("broken")
	g.wait()
}
