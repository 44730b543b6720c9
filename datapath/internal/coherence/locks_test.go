package coherence

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/testutil"
)

const (
	reading = vfs.ReadAccess
	writing = vfs.WriteAccess
)

func span(kind vfs.LockKind, first, last uint64) vfs.Lock {
	return vfs.Lock{Kind: kind, First: first, Last: last}
}

func share(access, deny vfs.Access) vfs.Lock {
	return vfs.Lock{Kind: vfs.Share, Access: access, Deny: deny}
}

func (s *site) client() vfs.Client { return vfs.Client{Protocol: spec.LockNFS41, ID: s.name, Epoch: 1} }

func (s *site) tryLock(ctx context.Context, file vfs.FileID, l vfs.Lock) error {
	l.Owner.Client = s.client()
	return s.fs().Lock(ctx, file, l, vfs.Take)
}

func (s *site) lock(file vfs.FileID, l vfs.Lock) {
	s.tb.Helper()
	must(s.tb, s.tryLock(s.ctx, file, l))
}

func (w *world) fails(want, err error) {
	w.tb.Helper()
	if !errors.Is(err, want) {
		w.tb.Fatalf("got %v, want %v", err, want)
	}
}

func (s *site) isRefused(file vfs.FileID, l vfs.Lock) {
	s.tb.Helper()
	s.fails(vfs.ErrLocked, s.tryLock(s.ctx, file, l))
}

func (s *site) use(who vfs.Cred, file vfs.FileID, access vfs.Access) (err error) {
	if access == reading {
		_, _, err = s.fs().Read(s.ctx, who, file, 0, make([]byte, 1))
	} else {
		_, err = s.fs().Write(s.ctx, who, file, 0, []byte("x"), true)
	}
	return err
}

func (s *site) opener() vfs.Cred { return vfs.Cred{Opener: new(s.client())} }

func (s *site) costs(want uint64, what string, work func()) {
	s.tb.Helper()
	if got := s.trips(work); got != want {
		s.tb.Errorf("%s: %s took %d round trips, want %d", s.name, what, got, want)
	}
}

func (w *world) fileLocks(chosen func(spec.FileLock) bool) []spec.FileLock {
	list, err := w.origin().FileLocks()
	must(w.tb, err)
	return slices.DeleteFunc(list, func(l spec.FileLock) bool { return !chosen(l) })
}

func isDelegation(l spec.FileLock) bool { return l.Type == spec.SLD || l.Type == spec.XLD }

func TestLocksAreGrantedUnderDelegationsAndOutlastThem(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	origin, back, around := w.sites[0], w.sites[1], w.sites[2]
	file := origin.put("file", []byte("text"))
	for _, s := range w.sites[1:] {
		s.attr("file")
		s.costs(0, "opening and closing under a data delegation", func() {
			s.lock(file, share(reading|writing, 0))
			s.lock(file, share(0, 0))
		})
		s.costs(1, "the first read lock", func() { s.lock(file, span(vfs.ReadLock, 0, 9)) })
		s.costs(0, "more under the SLD", func() {
			s.lock(file, span(vfs.ReadLock, 20, 29))
			s.lock(file, span(vfs.Unlocked, 0, 9))
		})
	}
	origin.isRefused(file, span(vfs.WriteLock, 25, 25))
	origin.lock(file, span(vfs.WriteLock, 0, 9))
	if left := w.fileLocks(isDelegation); len(left) != 0 {
		t.Errorf("a write lock left %v", left)
	}

	for i, s := range w.sites[1:] {
		at := uint64(100 * (i + 1))
		s.costs(1, "the first write lock", func() { s.lock(file, span(vfs.WriteLock, at, at)) })
		s.costs(0, "more under the XLD", func() { s.lock(file, span(vfs.WriteLock, at+1, at+9)) })
		s.isRefused(file, span(vfs.ReadLock, 5, 5))
	}
	origin.isRefused(file, span(vfs.ReadLock, 105, 105))
	origin.isRefused(file, span(vfs.ReadLock, 205, 205))
	// Without a delegation, an unlock is known everywhere when it returns.
	around.lock(file, span(vfs.Unlocked, 0, vfs.EndOfFile))
	back.lock(file, span(vfs.WriteLock, 200, 209))

	other := origin.put("other", nil)
	around.lock(other, span(vfs.ReadLock, 0, 0))
	w.advance(21 * time.Minute)
	testutil.Eventually(t, "the scrubber recalls the SLD", func() bool { return len(w.fileLocks(isDelegation)) == 0 })
	origin.isRefused(other, span(vfs.WriteLock, 0, 0))
}

func TestCloseStartsTheFlushAndKeepsTheXLD(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	back, around := w.sites[1], w.sites[2]
	file := back.put("file", []byte("text"))
	back.costs(0, "opening under the XLD", func() { back.lock(file, share(writing, writing)) })
	back.lock(file, share(0, 0))
	testutil.Eventually(t, "the file is flushed", func() bool { return back.status().DirtyFiles == 0 })
	if held := w.locks(); len(held) != 1 {
		t.Errorf("XLDs: %v", held)
	}
	back.write(file, 0, []byte("more"))
	around.lock(file, share(reading, 0))
	if held := w.locks(); len(held) != 0 {
		t.Errorf("an open at another site left the XLDs %v", held)
	}
	back.awaitReturned(spec.Evictions{})
}

func TestDenyWriteBindsEverySiteAndDenyReadOnlyWithGlobalLocking(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeBack, writeAround)
	for _, global := range []bool{false, true} {
		w.reconfigure(func() { w.globalLocking = global })
		var denyRead error
		if global {
			denyRead = vfs.ErrLocked
		}
		for _, holder := range w.sites {
			file := holder.put(holder.name+map[bool]string{true: "-global"}[global], []byte("text"))
			other := w.sites[1+slices.Index(w.sites, holder)%3]
			must(t, other.use(vfs.Cred{}, file, reading))
			other.lock(file, share(writing, 0))
			holder.isRefused(file, share(reading, writing))
			other.lock(file, share(0, 0))

			holder.lock(file, share(reading|writing, reading|writing))
			must(t, holder.use(holder.opener(), file, writing))
			for _, s := range w.sites {
				w.fails(vfs.ErrLocked, s.use(vfs.Cred{}, file, writing))
				if s == holder {
					w.fails(vfs.ErrLocked, s.use(vfs.Cred{}, file, reading))
					continue
				}
				w.fails(denyRead, s.use(vfs.Cred{}, file, reading))
				w.fails(denyRead, s.tryLock(w.ctx, file, share(reading, 0)))
				s.isRefused(file, share(writing, 0))
			}
			must(t, holder.use(holder.opener(), file, reading))
			holder.lock(file, share(0, 0))
			for _, s := range w.sites {
				must(t, errors.Join(s.use(vfs.Cred{}, file, reading), s.use(vfs.Cred{}, file, writing)))
			}
		}
	}
}

func TestACutOffCacheKeepsItsLocksUntilTheyAreBroken(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround, writeBack)
	origin, around, back := w.sites[0], w.sites[1], w.sites[2]
	file := origin.put("file", []byte("text"))
	around.lock(file, span(vfs.WriteLock, 0, 0))
	around.cutOff()
	around.lock(file, span(vfs.WriteLock, 1, 1))
	origin.expect("file", []byte("text"))
	origin.lock(file, share(reading, 0))

	w.advance(3 * time.Minute)
	origin.write(file, 0, []byte("next"))
	if what := w.waitOf(func(ctx context.Context) error { return origin.tryLock(ctx, file, span(vfs.WriteLock, 1, 1)) }); !strings.Contains(what, "locks break") {
		t.Errorf("the lock waits for %s", what)
	}
	// Even the file's XLD does not override what the cut-off cache may have granted.
	back.write(file, 0, []byte("last"))
	w.waitOf(func(ctx context.Context) error { return back.tryLock(ctx, file, span(vfs.WriteLock, 1, 1)) })
	around.crash(rand.New(rand.NewPCG(1, 1)))
	around.reconnect()
	origin.isRefused(file, span(vfs.WriteLock, 1, 1))

	around.cutOff()
	must(t, w.origin().BreakLocks(spec.LockBreak{Inode: uint64(file.Inode), Protocol: spec.LockFlexCache}))
	origin.lock(file, span(vfs.WriteLock, 0, 1))
	around.reconnect()
	w.fails(vfs.ErrLockLost, around.use(around.opener(), file, writing))
	if !w.raised("flexcache.locks.revoked") {
		t.Error("the cache raised no event")
	}
	around.lock(file, span(vfs.Unlocked, 0, vfs.EndOfFile))
	must(t, around.use(around.opener(), file, writing))
	around.isRefused(file, span(vfs.WriteLock, 0, 0))
}

func TestGlobalLockingKeepsACutOffCacheFromServingStaleData(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.globalLocking = true }, writeAround)
	around := w.sites[1]
	file := w.sites[0].put("file", []byte("text"))
	around.expect("file", []byte("text"))
	around.cutOff()
	w.advance(3 * time.Minute)
	w.waitOf(func(ctx context.Context) error {
		_, _, err := around.fs().Read(ctx, vfs.Cred{}, file, 0, make([]byte, 4))
		return err
	})
}

// After a restart the file's name is only in the index, which the scrubber must then read.
func TestTheScrubberNamesAnIdleSLDsFileAfterARestart(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, nil, writeAround)
		o, s := w.sites[0], w.sites[1]
		file := o.put("f", []byte("x"))
		s.lock(file, span(vfs.ReadLock, 0, 1))
		o.stop()
		o.start()
		s.cutOff()
		w.advance(time.Hour)
		what := w.waitOf(func(ctx context.Context) error { return o.tryLock(ctx, file, span(vfs.WriteLock, 0, 1)) })
		if !strings.Contains(what, `"/f"`) {
			t.Errorf("the lock waits for %s", what)
		}
	})
}
