package e2e

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

// stage is the clusters "near" and "far", where a test can hold an operation at one step and do something else meanwhile.
type stage struct {
	*world
	near, far labtest.Shell
	next      atomic.Pointer[interlude]
}

type interlude struct {
	at            string
	reached, over chan struct{}
}

func newStage(t *testing.T, prepare string) *stage {
	t.Parallel()
	s := new(stage)
	lab := labtest.StartScript(t, twoClusters+one(prepare), func(ctx context.Context, node, label string) {
		if i := s.next.Load(); i != nil && i.at == node+" "+label && s.next.CompareAndSwap(i, nil) {
			close(i.reached)
			select {
			case <-i.over:
			case <-ctx.Done():
			}
		}
	})
	s.world, s.near, s.far = &world{TB: t, Lab: lab}, lab.On("near"), lab.On("far")
	return s
}

// one fills in the number of a jobCase's text.
func one(text string) string { return strings.ReplaceAll(text, "@", "1") }

func (s *stage) holdAt(step string) *interlude {
	i := &interlude{at: step, reached: make(chan struct{}), over: make(chan struct{})}
	s.next.Store(i)
	return i
}

// begin runs a command at "near" until it reaches a step.
func (s *stage) begin(command, step string) (*interlude, <-chan error) {
	s.Helper()
	i, returned := s.holdAt(step), make(chan error, 1)
	go func() { returned <- s.near.Try("%s", command) }()
	select {
	case <-i.reached:
	case err := <-returned:
		s.Fatalf("%s ended before %q: %v", command, step, err)
	}
	return i, returned
}

func TestARestoreThatIsRunAgainKeepsWhatWasWrittenSince(t *testing.T) {
	s := newStage(t, withFile+"; volume snapshot create -volume v@ -snapshot s")
	const restore = "volume snapshot restore -volume v1 -snapshot s"
	_, returned := s.begin(restore, "near-01 after restore-snapshot")
	s.near.Run("lab client write -vserver here -path /v1/f -text after")
	s.near.Refuses("is restoring volume", restore)
	s.far.Run("lab node halt -node near-01; lab node start -node near-01")
	t.Log(<-returned) // its node has gone
	s.eventually("the job ends", func() bool { return len(labtest.Show[jobRecord](s.near, "job show -state Running")) == 0 })
	equal(s.world, "failed jobs", len(labtest.Show[jobRecord](s.near, "job show -state Failure")), 0)
	const read = "lab client read -vserver here -path /v1/f"
	if got := s.near.Run(read); !strings.HasPrefix(got, "after") {
		t.Fatalf("the file holds %s", got)
	}
	equal(s.world, "the file after another restore", telling(s.near.Run(restore+"; "+read)), "before")
}

func TestAVserverThatMayYetBeUndoneTakesNoVolume(t *testing.T) {
	s := newStage(t, "")
	i, returned := s.begin("vserver create -vserver v", "near-01 before format")
	s.near.Refuses(`is at work on volume "v_root"`, "volume create -vserver v -volume early")
	close(i.over)
	s.OK(<-returned)
	s.near.Run("volume create -vserver v -volume late")
}

func TestASlowSyncDoesNotTakeBackAChangeOfMode(t *testing.T) {
	s := newStage(t, newCache)
	i, returned := s.begin("volume flexcache sync-properties -volume c1", "near-01 before notice")
	s.near.Run("volume flexcache config modify -volume c1 -is-writeback-enabled true")
	close(i.over)
	t.Log(<-returned) // it has been overtaken
	equal(s.world, "write-back at both ends", telling(s.near.Run("%s", one(bothEnds))), "true true")
}

func TestAPeeringIsDeletedOnBothSidesThoughTheAnswerIsLost(t *testing.T) {
	s := newStage(t, "")
	const step = "far-01 after commit"
	peerings := func(sh labtest.Shell) int { return len(labtest.Show[struct{}](sh, "vserver peer show")) }
	i, returned := s.begin("vserver peer delete -vserver here -peer-vserver there", step)
	for peerings(s.far) > 0 {
		last := i
		i = s.holdAt(step)
		close(last.over)
		select {
		case <-i.reached:
		case err := <-returned:
			t.Fatalf("the command ended early: %v", err)
		}
	}
	s.OK(<-returned)
	close(i.over)
	testutil.Eventually(t, "neither side has the peering", func() bool { return peerings(s.near)+peerings(s.far) == 0 })
}

func TestAPeerCannotAddAnApplicationThatItsPermissionLeavesOut(t *testing.T) {
	s := newStage(t, `far::*> vserver create -vserver private
vserver peer permission create -peer-cluster near -vserver private -applications snapmirror
near::*> vserver peer create -vserver here -peer-vserver private -applications snapmirror`)
	const widen = "vserver peer modify -vserver here -peer-vserver private -applications snapmirror,flexcache"
	s.near.Refuses("does not permit flexcache", widen)
	s.far.Run("vserver peer permission modify -peer-cluster near -vserver private -applications snapmirror,flexcache")
	s.near.Run(widen)
}

// A delete asks as the show does, and the job may have ended by the time that it acts on the answer.
func TestAnOfflineCacheOwnsUpToItsOrphanWhileItDrains(t *testing.T) {
	s := newStage(t, dirtyCache)
	const link = "lab link modify -cluster near -peer far -state "
	orphans := func() int { return len(labtest.Show[struct{}](s.near, "volume flexcache orphan show")) }
	s.far.Run("%s", link+"down; vserver locks break -volume origin -path /origin/f1; "+link+"up")
	settles(s.world, "orphans", orphans, 1)
	s.near.Run("volume offline -volume c1")
	i, drained := s.begin("volume flexcache config modify -volume c1 -is-writeback-enabled false", "near-01 after notice")
	equal(s.world, "orphans during the job", orphans(), 1)
	close(i.over)
	s.OK(<-drained)
	s.near.Refuses("only copy of an orphan", "volume flexcache delete -volume c1")
}

func TestANewCacheLearnsWhatItsOriginChangedWhileItWasCreated(t *testing.T) {
	s := newStage(t, "")
	i, created := s.begin(one(newCache), "near-01 before format")
	told := s.holdAt("far-01 after notice")
	renamed := make(chan error, 1)
	go func() { renamed <- s.far.Try("volume rename -volume origin -newname renamed") }()
	<-told.reached
	close(told.over)
	close(i.over)
	s.OK(errors.Join(<-renamed, <-created))
	equal(s.world, "caches of the new name", len(labtest.Show[struct{}](s.near, "volume flexcache show -origin-volume renamed")), 1)
}

func TestASlowSyncDoesNotTakeBackGlobalLocking(t *testing.T) {
	s := newStage(t, newCache)
	i, returned := s.begin("volume flexcache sync-properties -volume c1", "near-01 after notice")
	s.far.Run("volume flexcache origin config modify -origin-volume origin -is-global-file-locking-enabled true")
	close(i.over)
	t.Log(<-returned) // it has been overtaken
	equal(s.world, "global locking at the cache", telling(s.near.Run("volume flexcache show -volume c1 -fields is-global-file-locking-enabled")), "true")
}

func TestAnOriginLearnsWhatChangedWhileThePeeringWasSuspended(t *testing.T) {
	s := newStage(t, newCache)
	s.near.Run("vserver peer suspend -vserver here -peer-vserver there")
	first := s.holdAt("near-01 after notice")
	s.near.Run("volume rename -volume c1 -newname c2")
	<-first.reached
	close(first.over)
	s.near.Run("vserver peer resume -vserver here -peer-vserver there")
	s.eventually("the origin has the new name", func() bool {
		return len(labtest.Show[struct{}](s.far, "volume flexcache origin show-caches -cache-volume c2")) == 1
	})
}
