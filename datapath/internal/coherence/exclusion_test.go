package coherence

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/testutil"
)

// referee knows the locks that clients have been granted and have not begun to give up.
type referee struct {
	mu      sync.Mutex
	held    map[*locker]vfs.Lock
	granted atomic.Int64
	refused atomic.Int64
}

// locker is a client that holds one lock at a time, and may change it.
type locker struct {
	*site
	*referee
	name  string
	rng   *rand.Rand
	file  vfs.FileID
	power *sync.RWMutex // held for writing while its site is down
	// plainOpens is set if nothing can happen that makes the origin forget one.
	plainOpens bool
}

func clash(a, b vfs.Lock) bool {
	if a.Kind == vfs.Share || b.Kind == vfs.Share {
		return a.Access&b.Deny|b.Access&a.Deny != 0
	}
	return a.First <= b.Last && b.First <= a.Last && max(a.Kind, b.Kind) == vfs.WriteLock
}

func (l *locker) call(do func(context.Context, vfs.FS) error) error {
	l.power.RLock()
	defer l.power.RUnlock()
	ctx, cancel := context.WithTimeout(l.ctx, time.Duration(1+l.rng.IntN(200))*time.Millisecond)
	defer cancel()
	return do(ctx, l.fs())
}

func (l *locker) send(lock vfs.Lock, intent vfs.LockIntent) error {
	lock.Owner = vfs.Owner{Client: l.client(), Name: l.name}
	err := l.call(func(ctx context.Context, fs vfs.FS) error { return fs.Lock(ctx, l.file, lock, intent) })
	if errors.Is(err, vfs.ErrLockLost) {
		l.tb.Errorf("%s lost a lock that nobody broke", l.name)
	}
	return err
}

func (l *locker) believe(lock *vfs.Lock) {
	l.referee.mu.Lock()
	defer l.referee.mu.Unlock()
	if delete(l.held, l); lock == nil {
		return
	}
	for other, theirs := range l.held {
		if other.file == l.file && clash(*lock, theirs) {
			l.tb.Errorf("%s was granted %+v while %s holds %+v", l.name, *lock, other.name, theirs)
		}
	}
	l.held[l] = *lock
}

func (l *locker) choose() vfs.Lock {
	if first := l.rng.Uint64N(6); l.rng.IntN(4) > 0 {
		return span(vfs.ReadLock+vfs.LockKind(l.rng.IntN(2)), first, first+l.rng.Uint64N(3))
	}
	lock := share(vfs.Access(1+l.rng.IntN(3)), vfs.Access(l.rng.IntN(4)))
	if !l.globalLocking {
		lock.Deny &^= reading // it would bind its own site only
	}
	if lock.Deny == 0 && !l.plainOpens {
		lock.Deny = writing
	}
	return lock
}

// round takes a lock, perhaps strengthens it, uses the file, and gives the lock up.
func (l *locker) round() {
	lock := l.choose()
	if l.rng.IntN(8) == 0 {
		_ = l.send(lock, vfs.Test) // it is here for the delegation that it earns
		return
	}
	err := l.send(lock, vfs.Take)
	if errors.Is(err, vfs.ErrLocked) {
		l.refused.Add(1)
		return
	}
	if err == nil {
		l.granted.Add(1)
		l.believe(&lock)
		if stronger := span(vfs.WriteLock, lock.First, lock.Last); lock.Kind == vfs.ReadLock && l.rng.IntN(3) == 0 && l.send(stronger, vfs.Take) == nil {
			l.believe(&stronger)
		}
		// Reads and writes move the delegations about. Whether they succeed does not matter.
		_ = l.call(func(ctx context.Context, fs vfs.FS) (err error) {
			if roll := l.rng.IntN(4); roll == 0 {
				_, err = fs.Write(ctx, vfs.Cred{}, l.file, 0, []byte("x"), false)
			} else if roll == 1 {
				_, err = fs.GetAttr(ctx, l.file)
			}
			return err
		})
		time.Sleep(time.Duration(l.rng.IntN(20)) * time.Millisecond)
		l.believe(nil)
	}
	for l.send(releaseOf(lock), vfs.Take) != nil && l.ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
}

func releaseOf(lock vfs.Lock) vfs.Lock {
	if lock.Kind == vfs.Share {
		return share(0, 0)
	}
	return span(vfs.Unlocked, 0, vfs.EndOfFile)
}

// upset does one harm to a site, and undoes it.
func (s *site) upset(rng *rand.Rand, power *sync.RWMutex) {
	if s.link != nil && rng.IntN(2) == 0 {
		s.link.down.Store(true)
		if time.Sleep(50 * time.Millisecond); rng.IntN(2) == 0 {
			s.jump(3 * time.Minute) // every lease lapses
			ctx, cancel := context.WithTimeout(s.ctx, 10*time.Millisecond)
			s.origin().RunTimers(ctx)
			cancel()
		}
		time.Sleep(100 * time.Millisecond)
		s.link.down.Store(false)
		return
	}
	s.running.Load().off()
	must(s.tb, s.disk.LosePower(rng))
	if c := s.cache(); c != nil {
		c.Close()
	}
	power.Lock()
	defer power.Unlock()
	s.stop()
	s.start()
}

func TestNoTwoClientsEverHoldConflictingLocks(t *testing.T) {
	t.Parallel()
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		w := newWorld(t, tight(seed), writeBack, writeBack, writeAround, writeAround)
		w.reconfigure(func() { w.globalLocking, w.limits.MaxXLDs = true, 1 })
		files := []vfs.FileID{w.sites[0].put("a", nil), w.sites[0].put("b", nil)}
		ref, power, rng := &referee{held: map[*locker]vfs.Lock{}}, make([]sync.RWMutex, len(w.sites)), rand.New(rand.NewPCG(seed, 99))
		setUnruly := func(on bool) {
			for _, s := range w.sites[1:] {
				s.link.unruly.Store(on)
			}
		}
		setUnruly(true)
		for _, faults := range []bool{false, true} {
			var lockers sync.WaitGroup
			var stop atomic.Bool
			for i := range 2 * len(w.sites) {
				l := &locker{site: w.sites[i/2], referee: ref, name: fmt.Sprint("site", i/2, "/", i), rng: rand.New(rand.NewPCG(seed, uint64(i))), power: &power[i/2], plainOpens: !faults}
				lockers.Go(func() {
					for !stop.Load() {
						// Runs on one file let a site use a delegation before the next takes it away.
						l.file = files[l.rng.IntN(len(files))]
						for range 1 + l.rng.IntN(5) {
							l.round()
						}
						time.Sleep(time.Duration(l.rng.IntN(60)) * time.Millisecond)
					}
				})
			}
			for range 8 {
				for until := ref.granted.Load() + 30; ref.granted.Load() < until && w.ctx.Err() == nil; {
					time.Sleep(10 * time.Millisecond)
				}
				if at := rng.IntN(len(w.sites)); faults {
					w.sites[at].upset(rng, &power[at])
				}
			}
			stop.Store(true)
			lockers.Wait()
		}
		setUnruly(false)
		if ref.refused.Load() == 0 {
			t.Error("no lock was ever refused")
		}
		testutil.Eventually(t, "no lock is left behind", func() bool {
			return len(w.fileLocks(func(l spec.FileLock) bool { return !isDelegation(l) })) == 0
		})
		for _, file := range files {
			w.sites[0].lock(file, span(vfs.WriteLock, 0, vfs.EndOfFile))
			w.sites[0].lock(file, share(reading|writing, reading|writing))
		}
	})
}
