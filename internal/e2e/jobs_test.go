package e2e

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

// saboteur cuts a node's power at the nth step that any node takes.
type saboteur struct {
	mu     sync.Mutex
	victim string
	left   int
	// reached gets the step's label, and the step then waits for halted.
	reached chan string
	halted  chan struct{}
}

func (s *saboteur) arm(victim string, n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.victim, s.left, s.reached, s.halted = victim, n, make(chan string, 1), make(chan struct{})
}

// disarm is false if the step has been reached.
func (s *saboteur) disarm() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { s.left = 0 }()
	return s.left > 0
}

func (s *saboteur) step(ctx context.Context, node, label string) {
	s.mu.Lock()
	s.left--
	now, halted := s.left == 0, s.halted
	if now {
		s.reached <- fmt.Sprintf("%s halts at %s on %s", s.victim, label, node)
	}
	s.mu.Unlock()
	if now {
		select {
		case <-halted:
		case <-ctx.Done():
		}
	}
}

// jobCase is a command that starts a job at the cluster "near". In its texts, @ is a number that is new each time.
type jobCase struct {
	name           string
	prepare, start string
	// look runs afterwards, and all that it shows must agree with the job's outcome.
	look             string
	finished, undone string
	// alone marks a job that does not involve the cluster "far".
	alone bool
}

const (
	twoClusters = `lab cluster create -cluster near
lab cluster create -cluster far
far::*> vserver create -vserver there
vserver nfs create
vserver export-policy rule create -policyname default -clientmatch 127.0.0.1 -rorule sys -rwrule sys -superuser sys
volume create -volume origin -size 1GB -junction-path /origin
cluster peer create -peer-addrs 127.0.1.1 -passphrase near-and-far -initial-allowed-vserver-peers there
near::*> vserver create -vserver here
vserver nfs create
vserver export-policy rule create -policyname default -clientmatch 127.0.0.1 -rorule sys -rwrule sys -superuser sys
cluster peer create -peer-addrs 127.0.2.1 -passphrase near-and-far
vserver peer create -peer-vserver there -applications flexcache
`
	newCache    = "volume flexcache create -vserver here -volume c@ -origin-vserver there -origin-volume origin -aggr-list aggr1 -junction-path /c@"
	dirtyCache  = newCache + " -is-writeback-enabled true; lab client write -vserver here -path /c@/f@ -text kept"
	bothEnds    = "volume flexcache config show -volume c@ -fields is-writeback-enabled\nfar::*> volume flexcache origin show-caches -cache-volume c@ -fields is-writeback-enabled"
	atOrigin    = "\nlab client read -vserver there -path /origin/f@"
	bothPeers   = "vserver peer show -vserver v@ -fields state\nfar::*> vserver peer show -peer-vserver v@ -fields state"
	askedToPeer = "vserver create -vserver v@\nfar::*> vserver peer create -vserver there -peer-vserver v@ -applications flexcache"
	withFile    = "volume create -vserver here -volume v@ -junction-path /v@; lab client write -vserver here -path /v@/f -text before"
)

var jobCases = []jobCase{
	{name: "vserver create", alone: true, start: "vserver create -vserver v@", look: "volume show -vserver v@ -fields state", finished: "online"},
	{name: "vserver delete", alone: true, prepare: "vserver create -vserver v@", start: "vserver delete -vserver v@", look: "volume show -vserver v@ -fields state", undone: "online"},
	{name: "volume create", alone: true, start: "volume create -vserver here -volume v@ -junction-path /v@", look: "volume show -volume v@ -fields state", finished: "online"},
	{name: "volume delete", alone: true, prepare: withFile + "; volume offline -volume v@", start: "volume delete -volume v@", look: "volume show -volume v@ -fields state", undone: "offline"},
	{name: "snapshot create", alone: true, prepare: withFile, start: "volume snapshot create -volume v@ -snapshot kept", look: "volume snapshot show -volume v@ -fields snapshot", finished: "kept"},
	{
		name: "snapshot restore", alone: true, prepare: withFile + "; volume snapshot create -volume v@ -snapshot s; lab client write -vserver here -path /v@/f -text after",
		start: "volume snapshot restore -volume v@ -snapshot s", look: "lab client read -vserver here -path /v@/f", finished: "before", undone: "after",
	},
	{name: "flexcache create", start: newCache, look: bothEnds, finished: "false false"},
	{name: "flexcache delete", prepare: newCache + "; volume offline -volume c@", start: "volume flexcache delete -volume c@", look: bothEnds, undone: "false false"},
	{name: "write-back on", prepare: newCache, start: "volume flexcache config modify -volume c@ -is-writeback-enabled true", look: bothEnds, finished: "true true", undone: "false false"},
	{name: "write-back off", prepare: dirtyCache, start: "volume flexcache config modify -volume c@ -is-writeback-enabled false", look: bothEnds + atOrigin, finished: "false false kept", undone: "true true kept"},
	{name: "flush", prepare: dirtyCache, start: "volume flexcache flush -volume c@", look: atOrigin, finished: "kept", undone: "kept"},
	{
		name: "prepopulate", prepare: newCache + "; lab client write -vserver there -path /origin/f@ -text kept", start: "volume flexcache prepopulate start -cache-volume c@ -path-list /f@",
		look: "lab client read -vserver here -path /c@/f@", finished: "kept", undone: "kept",
	},
	{name: "vserver peer create", prepare: "vserver create -vserver v@", start: "vserver peer create -vserver v@ -peer-vserver there -applications flexcache", look: bothPeers, finished: "peered peered"},
	{name: "vserver peer accept", prepare: askedToPeer, start: "vserver peer accept -vserver v@ -peer-vserver there", look: bothPeers, finished: "peered peered", undone: "pending initiated"},
	{name: "vserver peer reject", prepare: askedToPeer, start: "vserver peer reject -vserver v@ -peer-vserver there", look: bothPeers, finished: "rejected rejected", undone: "pending initiated"},
	{
		name: "vserver peer delete", prepare: "vserver create -vserver v@; vserver peer create -vserver v@ -peer-vserver there -applications flexcache",
		start: "vserver peer delete -vserver v@ -peer-vserver there", look: bothPeers, undone: "peered peered",
	},
}

// telling keeps the words of some output that say what state things are in.
func telling(output string) string {
	var kept []string
	for _, word := range strings.Fields(output) {
		if slices.Contains(strings.Fields("online offline kept before after true false peered pending initiated initializing rejected"), word) {
			kept = append(kept, word)
		}
	}
	return strings.Join(kept, " ")
}

type jobRecord struct {
	ID    int
	State string
}

func TestACrashAtEveryStepOfAJobLeavesItFinishedOrUndoneOnBothClusters(t *testing.T) {
	t.Parallel()
	var running sync.WaitGroup
	for _, c := range jobCases {
		for _, victim := range []string{"near-01", "far-01"} {
			if !c.alone || victim == "near-01" {
				// They mostly wait, so they run at once whatever the number of processors.
				running.Go(func() { t.Run(c.name+"/"+victim, func(t *testing.T) { c.crashEverywhere(t, victim) }) })
			}
		}
	}
	running.Wait()
}

func (c jobCase) crashEverywhere(t *testing.T, victim string) {
	var s saboteur
	lab := labtest.StartScript(t, twoClusters, s.step)
	near, far := lab.On("near"), lab.On("far")
	for n := 1; ; n++ {
		numbered := func(text string) string { return strings.ReplaceAll(text, "@", fmt.Sprint(n)) }
		near.Run("%s", numbered(c.prepare))
		earlier := len(labtest.Show[jobRecord](near, "job show"))
		s.arm(victim, n)
		returned := make(chan error, 1)
		go func() { returned <- near.Try("%s", numbered(c.start)) }()
		var where string
		select {
		case where = <-s.reached:
		case err := <-returned:
			if s.disarm() {
				if lab.OK(err); n < 5 {
					t.Fatalf("the job has only %d steps", n-1)
				}
				return
			}
			returned <- err
			where = <-s.reached
		}
		far.Run("lab node halt -node %s", victim)
		close(s.halted)
		far.Run("lab node start -node %s", victim)
		succeeded := <-returned == nil

		var jobs []jobRecord
		testutil.Eventually(t, where+", and the job ends", func() bool { return len(labtest.Show[jobRecord](near, "job show -state Running")) == 0 })
		want := c.undone
		if jobs = labtest.Show[jobRecord](near, "job show")[earlier:]; len(jobs) > 0 && jobs[0].State == "Success" {
			want = c.finished
		} else if succeeded {
			t.Fatalf("%s: the command succeeded, and its job is %+v", where, jobs)
		}
		testutil.Eventually(t, fmt.Sprintf("%s, the job is %+v and both clusters show %q", where, jobs, want), func() bool {
			return telling(near.Run("%s", numbered(c.look))) == want
		})
		for _, cluster := range []labtest.Shell{near, far} {
			testutil.Eventually(t, where+", and each volume has files and nothing else has", func() bool {
				files, err := filepath.Glob(filepath.Join(lab.Dir, "clusters", cluster.Cluster, "*", "volumes", "*"))
				return err == nil && len(files) == len(labtest.Show[struct{}](cluster, "volume show -fields state"))
			})
		}
	}
}
