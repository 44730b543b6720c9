package e2e

import (
	"testing"

	"flexsh/internal/labtest"
)

const restoreBackup = "system configuration recovery cluster recreate -from backup -backup "

func TestARestartedNodeKeepsItsWholeLogSoThatAMistakenRecreationCanBeUndone(t *testing.T) {
	t.Parallel()
	lab := labtest.StartScript(t, "lab cluster create -cluster c -nodes 3", nil)
	sh, w := lab.On("c"), &world{TB: t, Lab: lab}
	entries := func() int {
		return labtest.Show[struct {
			N int `json:"db-trnxs"`
		}](sh, "cluster ring show -node c-02")[0].N
	}
	// With c-03 down, nothing is committed without c-02.
	sh.Run("system configuration backup create -backup-name old; lab node halt -node c-03; vserver create -vserver late -aggregate aggr2")
	before := entries()
	sh.Run("lab node halt -node c-01|c-02; lab node start -node c-02")
	w.between("the entries by which a survivor is chosen", entries(), before, before+10)

	sh.Run("lab node halt -node c-02; lab node start -node c-01; %s old; lab node start -node c-02", restoreBackup)
	w.eventually("c-02 rejoins", func() bool { return members(sh) == "01 true true, 02 true true, 03 false false" })
	saved := labtest.Show[struct{ Backup string }](sh, "system configuration backup show -node c-02")[0].Backup
	sh.Run("lab node halt -node c-01; %s %s", restoreBackup, saved)
	equal(w, "the volumes that are back", telling(sh.Run("volume show -vserver late -fields state")), "online")

	// The backup knows c-01 by the ID that it had before the first recreation.
	sh.Run("lab node start -node c-01|c-03")
	w.eventually("all rejoin", func() bool { return members(sh) == allThree })
}

func TestABackupFromBeforeWriteBackDoesNotLeaveDirtyDataUnguarded(t *testing.T) {
	s := newStage(t, newCache)
	for _, sh := range []labtest.Shell{s.near, s.far} {
		sh.Run("system configuration backup create -backup-name b")
	}
	s.near.Run("volume flexcache config modify -volume c1 -is-writeback-enabled true; lab client write -vserver here -path /c1/f1 -text kept")
	const link = "lab link modify -cluster near -peer far -state "
	s.near.Run(link + "down; " + restoreBackup + "b")
	s.far.Run(restoreBackup + "b")
	s.near.Refuses(`has not flushed "/f1"`, "volume offline -volume c1; volume flexcache delete -volume c1")
	s.far.Refuses("may hold data that the origin lacks", "volume flexcache origin cleanup-cache-relationship -origin-volume origin -cache-vserver here -cache-volume c1")
	equal(s.world, "the file", telling(s.far.Run("%s", link+"up"+one(atOrigin))), "kept")
}

func TestCleaningUpAForgottenCacheSparesItsNamesake(t *testing.T) {
	s := newStage(t, "system configuration backup create -backup-name b; "+newCache)
	s.near.Run(restoreBackup + "b")
	s.near.Run("%s", one(dirtyCache))
	s.eventually("the origin sees that the forgotten cache has gone", func() bool {
		return len(labtest.Show[struct{}](s.far, "volume flexcache connection-status show -conn-status disconnected")) == 1
	})
	const cleanup = "volume flexcache origin cleanup-cache-relationship -origin-volume origin -cache-vserver here -cache-volume c1"
	s.far.Run(cleanup)
	equal(s.world, "write-back at both ends, and the file", telling(s.near.Run("%s", one(bothEnds+atOrigin))), "true true kept")
	s.far.Refuses("is connected", cleanup)
}

func TestUndoingARestoreKeepsANodeThatTheRestoreGaveAnEarlierID(t *testing.T) {
	t.Parallel()
	lab := labtest.StartScript(t, "lab cluster create -cluster c -nodes 2", nil)
	sh, w := lab.On("c"), &world{TB: t, Lab: lab}
	restoreOnSecond := func(backup string) {
		sh.Run("lab node halt -node c-01; %s %s; lab node start -node c-01", restoreBackup, backup)
		w.eventually("c-01 rejoins after "+backup, func() bool {
			if len(labtest.Show[struct{}](sh, "lab node show -cluster c")) < 2 {
				t.Fatalf("c-01 has left the cluster after %s", backup)
			}
			return members(sh) == "01 true true, 02 true true"
		})
	}
	for _, node := range []string{"c-01", "c-02"} {
		sh.Run("system configuration backup create -node %s -backup-name old", node)
	}
	sh.Run(restoreBackup + "old") // which retires c-01's ID
	w.eventually("c-02 rejoins", func() bool { return members(sh) == "01 true true, 02 true true" })
	sh.Run("system configuration backup create -node c-02 -backup-name new")
	restoreOnSecond("old")
	restoreOnSecond("new")
}
