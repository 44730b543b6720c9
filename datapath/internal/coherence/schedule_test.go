package coherence

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

const (
	clientsPerSite = 2
	nemeses        = 2
	burstEvery     = 400 * time.Millisecond
	shortLease     = 6 * time.Second
	slowestSync    = 4 * time.Millisecond
	// failingFor bounds each half of a disk's failure: while it fails, and from then to the power loss.
	failingFor = time.Second
	// recovery is how long the sites may take to serve everything once the faults are over.
	recovery = 20 * time.Second
)

// schedule is one run of concurrent clients under faults. It runs in a synctest
// bubble, so that its half minute costs only the processor's time. The seed fixes
// the settings and the choices of clients and nemeses, but not how goroutines interleave.
type schedule struct {
	*world
	*history
	sabotage sabotage
	began    time.Time
	dir      vfs.FileID
	files    []vfs.FileID // one for each site; they last throughout
	watches  map[*site]*watch
	machines map[*site]chan struct{} // locks
	referee  referee
	serial   atomic.Uint64
	calls    sync.WaitGroup

	// Under history.mu.
	snapshots   map[string]interval
	troubles    int
	lastTrouble time.Time
	complaints  []string
	log         []string
}

// verdict is what came of a schedule.
type verdict struct {
	violations []string // of the history
	complaints []string // about anything else
	log        []string
	counts     tally
}

func runSchedule(t *testing.T, seed uint64, sabotage sabotage) (v verdict) {
	t.Helper()
	// A bubble's time stands still while anything in it spins.
	defer time.AfterFunc(10*time.Minute, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("the schedule of seed %d does not end", seed))
	}).Stop()
	synctest.Test(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(seed, 0))
		s := newSchedule(t, rng, sabotage)
		s.run(rng)
		s.settle(rng)
		s.locked(func() { v = verdict{s.violations(), s.complaints, s.log, maps.Clone(s.counts)} })
	})
	return v
}

func fork(rng *rand.Rand) *rand.Rand { return rand.New(rand.NewPCG(rng.Uint64(), 0)) }

func oneOf[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func newSchedule(t *testing.T, rng *rand.Rand, sabotage sabotage) *schedule {
	t.Helper()
	s := &schedule{
		history:  &history{operations: map[register][]*operation{}, powerLost: map[*running]interval{}, counts: tally{}},
		sabotage: sabotage, referee: referee{held: map[*locker]vfs.Lock{}}, watches: map[*site]*watch{}, machines: map[*site]chan struct{}{}, snapshots: map[string]interval{},
	}
	s.world = newWorld(t, func(w *world) {
		w.limits.Lease, w.limits.DDRBytes, w.limits.MaxXLDs = shortLease, oneOf[uint64](rng, 4096, mib), oneOf(rng, 3, 170)
		w.limits.CreditBytes, w.limits.ReadAheadBytes = oneOf[uint64](rng, 48<<10, 4*mib), oneOf[uint64](rng, 0, 128<<10)
		// A cache tries to keep a megabyte free, so the second size evicts often and the first is always full.
		w.cacheSize, w.blockInvalidation = oneOf[uint64](rng, 80<<10, mib+150<<10, 16*mib), oneOf(rng, true, false)
		w.globalLocking = rng.IntN(4) == 0
	}, writeBack, writeBack, writeAround)
	s.dir = s.sites[0].create(vfs.Root(), "dir", vfs.Directory)
	for i, at := range s.sites {
		s.files = append(s.files, s.sites[0].create([]vfs.FileID{vfs.Root(), s.dir}[i/2], at.name, vfs.Regular))
		s.machines[at] = make(chan struct{}, 1)
		syncTime := oneOf(rng, time.Millisecond, slowestSync)
		at.onSync.Store(new(func() { sleep(at.running.Load().on, syncTime) }))
	}
	s.jump(time.Duration(rng.IntN(2)) * time.Hour)
	for _, at := range s.sites[1:] {
		delay := int64(oneOf(rng, 1, 1, 3, 10) * int(time.Millisecond))
		at.link.outward.delay.Store(delay)
		at.link.homeward.delay.Store(delay)
		at.link.mu.Lock()
		at.link.rng = fork(rng)
		at.link.mu.Unlock()
		s.watches[at] = s.watch(at)
	}
	for _, at := range s.sites[1:] {
		at.awaitConnected() // so that its watch knows of a lease
		at.link.unruly.Store(rng.IntN(4) > 0)
	}
	s.began = time.Now()
	return s
}

func (s *schedule) isLasting(inode vfs.Inode) bool {
	return slices.Contains(s.files, vfs.FileID{Inode: inode})
}

// lockedFile is the one that clients lock. Its XLD is never revoked, so no lock may be lost.
func (s *schedule) lockedFile() vfs.FileID { return s.files[1] }

func (s *schedule) untilBurst() time.Duration { return burstEvery - time.Since(s.began)%burstEvery }

func (s *schedule) complain(format string, args ...any) {
	s.locked(func() { s.complaints = append(s.complaints, fmt.Sprintf(format, args...)) })
}

// trouble notes that a disk or a volume is at fault, until the result is called.
func (s *schedule) trouble() (calm func()) {
	s.locked(func() { s.troubles++ })
	return func() { s.locked(func() { s.troubles, s.lastTrouble = s.troubles-1, time.Now() }) }
}

// troubledSince allows for the news of a failure to have been held up on a link.
func (s *schedule) troubledSince(began time.Time) (troubled bool) {
	s.locked(func() { troubled = s.troubles > 0 || began.Sub(s.lastTrouble) < shortLease })
	return troubled
}

// run has the clients work while the nemeses share out every kind of fault.
func (s *schedule) run(rng *rand.Rand) {
	ctx, stop := context.WithCancel(s.ctx)
	var clients, injecting sync.WaitGroup
	for i := range clientsPerSite * len(s.sites) {
		c := &client{s, s.sites[i/clientsPerSite], fork(rng)}
		clients.Go(func() { c.work(ctx) })
	}
	kinds := slices.Sorted(maps.Keys(faults()))
	rng.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
	for share := range slices.Chunk(kinds, (len(kinds)+nemeses-1)/nemeses) {
		n := &nemesis{s, fork(rng)}
		injecting.Go(func() {
			for _, kind := range share {
				time.Sleep(n.upTo(time.Second))
				n.intoBurst()
				from := time.Since(s.began)
				if faults()[kind](n) {
					s.count(kind)
					s.locked(func() { s.log = append(s.log, fmt.Sprintf("%v to %v: %s", from, time.Since(s.began), kind)) })
				}
			}
		})
	}
	injecting.Wait()
	stop()
	clients.Wait()
}

// insistOn repeats what must work once the faults are over.
func (s *schedule) insistOn(what string, done func() bool) {
	for deadline := time.Now().Add(recovery); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.complain("%v after the last fault, it is still impossible to %s", recovery, what)
			return
		}
	}
}

func (s *schedule) readEverything(at *site) {
	c := &client{schedule: s, at: at}
	s.insistOn("read everything at "+at.name, func() bool {
		return !slices.ContainsFunc(s.everything(0), func(l look) bool { return !c.observe(l) })
	})
}

// settle cuts the power everywhere, so that every acknowledged write has had to
// survive that, and then reads everything at every site and in every snapshot.
// The world runs the consistency checker on each volume as it ends.
func (s *schedule) settle(rng *rand.Rand) {
	for _, at := range s.sites {
		s.cutPower(at, rng)
	}
	s.calls.Wait()
	for _, at := range s.sites {
		s.powerOn(at)
	}
	for _, i := range rng.Perm(len(s.sites)) {
		s.readEverything(s.sites[i])
	}
	s.readSnapshots()
	for _, at := range s.sites[1:] {
		s.watches[at].setMode(writeAround)
		s.insistOn("drain "+at.name, func() bool { return s.drain(at) })
		orphans, err := at.cache().Orphans()
		must(s.tb, err)
		if len(orphans) > 0 && !slices.ContainsFunc(s.revocations, func(r *revocation) bool { return r.holder == at }) {
			s.complain("%s has orphans although none of its XLDs was revoked: %+v", at.name, orphans)
		}
	}
	s.insistOn("get every XLD, every lock and all credit back", func() bool {
		usage, err := s.origin().Usage()
		return err == nil && usage.ReservedBytes == 0 && len(s.locks())+len(s.fileLocks(func(l spec.FileLock) bool { return !isDelegation(l) })) == 0
	})
	s.calls.Wait()
}

// readSnapshots counts each as a read of everything, made while it was being taken.
func (s *schedule) readSnapshots() {
	o := s.sites[0]
	for name, taken := range s.snapshots {
		for _, look := range s.everything(o.attr("/.snapshot/" + name).ID.Snapshot) {
			seen, err := look(s.ctx, o.fs())
			must(s.tb, err)
			s.record(operation{taken, seen[0].register, reads, seen[0].value})
		}
	}
}

func TestNoScheduleOfFaultsLosesAWriteOrServesAStaleRead(t *testing.T) {
	t.Parallel()
	const usual = 8
	var mu sync.Mutex
	total, schedules := tally{}, 0
	t.Cleanup(func() {
		t.Logf("%d schedules from seed %d: %v", schedules, *firstSeed, total)
		common := []string{countUnknown, countLocks, countGrants, countRecalls, countFlushes, countForwarded}
		if schedules >= 100 {
			common = append(common, countLapsed, countRevoked, countUnfinished)
		}
		for _, what := range slices.AppendSeq(common, maps.Keys(faults())) {
			if total[what] == 0 && schedules >= usual {
				t.Errorf("there were no %s", what)
			}
		}
	})
	eachSeed(t, usual, func(t *testing.T, seed uint64) {
		v := runSchedule(t, seed, noSabotage)
		if problems := slices.Concat(v.violations, v.complaints); len(problems) > 0 {
			t.Errorf("%s\nThe faults were:\n%s", strings.Join(problems, "\n"), strings.Join(v.log, "\n"))
		}
		if v.counts[countCompleted] < 150 || len(v.log) < len(faults())-4 {
			t.Errorf("the schedule did too little: %v", v.counts)
		}
		mu.Lock()
		defer mu.Unlock()
		schedules++
		for what, n := range v.counts {
			total[what] += n
		}
	})
}
