package coherence

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/testutil"
)

func (s *site) flush() {
	s.tb.Helper()
	must(s.tb, s.cache().Flush(s.ctx, "", func(spec.Progress) {}))
}

func (s *site) intercept(hook func(*wire.Request, *wire.Reply) error) { s.link.onReply.Store(&hook) }

func TestABlockWrittenAgainDuringItsFlushStaysDirty(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	file := s.put("f", []byte("first version"))
	var once sync.Once
	s.intercept(func(req *wire.Request, _ *wire.Reply) error {
		if req.Flush != nil {
			once.Do(func() { s.write(file, 0, []byte("later")) })
		}
		return nil
	})
	if s.flush(); s.status().DirtyBytes != 5 {
		t.Errorf("%d bytes are dirty, want 5", s.status().DirtyBytes)
	}
	w.sites[0].expect("/f", []byte("later version"))
}

func TestARepeatedOrLateFlushChangesNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	var first atomic.Pointer[wire.Request]
	s.intercept(func(req *wire.Request, _ *wire.Reply) error {
		if req.Flush != nil {
			first.CompareAndSwap(nil, req)
		}
		return nil
	})
	file := s.put("f", []byte("one"))
	s.flush()
	s.write(file, 0, []byte("two"))
	s.flush()
	s.link.deliver(s.ctx, first.Load()) // an earlier round
	w.sites[0].expect("/f", []byte("two"))
	s.write(file, 0, []byte("six"))
	s.flush()
	late := *first.Load()
	late.Flush = &wire.Flush{XLD: late.Flush.XLD, Round: 1 << 62, Extents: late.Flush.Extents}
	if reply := s.link.deliver(s.ctx, &late); len(reply.Lost) != 1 { // an earlier epoch
		t.Errorf("got %+v", reply)
	}
	w.sites[0].expect("/f", []byte("six"))
}

func TestAChangeWhoseReplyIsLostHappensOnce(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround)
	s := w.sites[1]
	var lost atomic.Bool
	s.intercept(func(req *wire.Request, _ *wire.Reply) error {
		if req.Change != nil && !lost.Swap(true) {
			w.sites[0].stop()
			w.sites[0].start()
			return errLost
		}
		return nil
	})
	if file := s.create(vfs.Root(), "f", vfs.Regular); file != w.sites[0].attr("/f").ID {
		t.Errorf("the cache made %v", file)
	}
}

func TestASmallFlushSaysNothingOfTheFlushRate(t *testing.T) {
	t.Parallel()
	s := newWorld(t, nil, writeBack).sites[1]
	flushed := func(name string, size int) uint64 {
		s.put(name, noise(1, size))
		s.flush()
		return s.status().FlushBytesPerSecond
	}
	if before, rate, after := flushed("a", 11), flushed("b", mib), flushed("c", 11); before != 0 || rate == 0 || after != rate {
		t.Errorf("the rate went from %d to %d to %d", before, rate, after)
	}
}

func TestAThirdDDRFlushesTheOldest(t *testing.T) {
	t.Parallel()
	s := newWorld(t, func(w *world) { w.limits.DDRBytes = mib }, writeBack).sites[1]
	file := s.put("f", noise(1, 2*mib))
	if files, err := s.cache().DirtyFiles(); err != nil || files[0].DDRs != 2 || files[0].Bytes != 2*mib {
		t.Fatalf("got %+v, %v", files, err)
	}
	s.write(file, 2*mib, []byte("x"))
	testutil.Eventually(t, "only the oldest DDR is flushed", func() bool { return s.status().DirtyBytes == mib+1 })
}

func TestTheScrubbersFlushAfterFiveMinutesAndRecallAfterFifteen(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	s.put("idle", []byte("idle"))
	w.advance(4 * time.Minute)
	busy := s.put("busy", []byte("still busy"))
	if w.advance(time.Minute); s.status().DirtyBytes != 10 || len(w.locks()) != 2 {
		t.Fatalf("got %+v and locks on %v", s.status(), w.locks())
	}
	s.write(busy, 0, []byte("x"))
	if w.advance(11 * time.Minute); !slices.Equal(w.locks(), []string{"/busy"}) || s.status().DirtyFiles != 0 {
		t.Errorf("got %+v and locks on %v", s.status(), w.locks())
	}
}

func TestTheXLDLimitRecallsTheLeastRecentlyWritten(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.limits.MaxXLDs = 2 }, writeBack)
	s := w.sites[1]
	a := s.put("a", []byte("a"))
	s.put("b", []byte("b"))
	s.awaitConnected()
	s.write(a, 0, []byte("again"))
	s.awaitConnected()
	s.put("c", []byte("c"))
	testutil.Eventually(t, "b is recalled", func() bool { return slices.Equal(w.locks(), []string{"/a", "/c"}) })
}

func TestAFileLargerThanTheCachePassesThroughBothWays(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.cacheSize = 4 * mib }, writeBack, writeAround)
	data := noise(1, 14*mib+3)
	w.sites[1].put("f", data)
	for _, s := range []*site{w.sites[1], w.sites[2], w.sites[0]} {
		s.expect("/f", data)
	}
	for _, s := range w.sites[1:] {
		if usage, err := s.cache().Usage(); err != nil || usage.UsedBytes > 4*mib || s.status().Evictions.CacheFull == 0 {
			t.Errorf("%s: got %+v, %v", s.name, usage, err)
		}
	}
}

func TestFillingTheOriginFromEverySiteStrandsNothing(t *testing.T) {
	t.Parallel()
	const size, block = 24 * mib, 64 << 10
	w := newWorld(t, func(w *world) { w.originSize = size }, writeBack, writeBack)
	written := make([]int, len(w.sites))
	var writers sync.WaitGroup
	for i, s := range w.sites {
		file, data := s.put(s.name, nil), noise(uint64(i), size+block)
		writers.Go(func() {
			for ; ; written[i] += block {
				if _, err := s.fs().Write(s.ctx, vfs.Cred{}, file, uint64(written[i]), data[written[i]:][:block], true); err != nil {
					if !errors.Is(err, vfs.ErrNoSpace) {
						t.Errorf("%s: %v", s.name, err)
					}
					return
				}
			}
		})
	}
	writers.Wait()
	for i, s := range w.sites {
		w.sites[0].expect("/"+s.name, noise(uint64(i), size+block)[:written[i]])
	}
	if total := written[0] + written[1] + written[2]; total != size {
		t.Errorf("%d bytes were acknowledged in a volume of %d", total, size)
	}
}

func TestSitesContendingForAFileAllFinish(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeBack, writeAround)
	file := w.sites[0].put("f", nil)
	var writers sync.WaitGroup
	for i, s := range w.sites {
		writers.Go(func() {
			for n := range 100 {
				s.write(file, uint64(2*i), fmt.Appendf(nil, "%02d", n))
			}
		})
	}
	writers.Wait()
	w.sites[1].expect("/f", []byte("99999999"))
}

// damage flips a bit of the first stored page that begins with text.
func (s *site) damage(text string) {
	s.tb.Helper()
	path := filepath.Join(s.dir, "data")
	data, err := os.ReadFile(path)
	must(s.tb, err)
	for at := 0; at < len(data); at += 4096 {
		if string(data[at:min(at+len(text), len(data))]) == text {
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			must(s.tb, err)
			_, err = f.WriteAt([]byte{text[0] ^ 1}, int64(at))
			must(s.tb, errors.Join(err, f.Close()))
			return
		}
	}
	s.tb.Fatalf("no page begins with %q", text)
}

func TestADamagedCleanBlockIsFetchedAgainAndAnyOtherIsAnError(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	o, s := w.sites[0], w.sites[1]
	clean := o.put("clean", []byte("clean text"))
	s.expect("/clean", []byte("clean text"))
	s.damage("clean text")
	if s.expect("/clean", []byte("clean text")); !w.raised("flexcache.block.damaged") {
		t.Error("no event was raised")
	}
	dirty := s.put("dirty", []byte("dirty text"))
	s.damage("dirty text")
	o.damage("clean text")
	for at, file := range map[*site]vfs.FileID{s: dirty, o: clean} {
		if _, _, err := at.fs().Read(s.ctx, vfs.Cred{}, file, 0, make([]byte, 10)); err == nil || vfs.ErrnoOf(err) != vfs.ErrIO || !w.raised("volume.ioError") {
			t.Errorf("%s: got %v", at.name, err)
		}
		at.write(file, 0, noise(1, 4096)) // writing a whole page mends it
	}
	o.expect("/dirty", noise(1, 4096))
}

func TestAnUnstableWriteDuringAFlushIsDurableBeforeItIsSent(t *testing.T) {
	t.Parallel()
	const last = 16 * mib // beyond what is in flight at first
	s := newWorld(t, nil, writeBack).sites[1]
	file := s.put("f", make([]byte, last+mib))
	var synced, sent atomic.Bool
	s.onSync.Store(new(func() { synced.Store(true) }))
	overwrite := sync.OnceValue(func() error {
		synced.Store(false)
		_, err := s.fs().Write(s.ctx, vfs.Cred{}, file, last, []byte("new"), false)
		return err
	})
	s.link.onReply.Store(new(func(req *wire.Request, _ *wire.Reply) error {
		if req.Flush == nil {
			return nil
		}
		if bytes.HasPrefix(req.Data, []byte("new")) {
			sent.Store(synced.Load())
		}
		return overwrite()
	}))
	if must(t, s.cache().Flush(s.ctx, "", func(spec.Progress) {})); !sent.Load() {
		t.Error("the new bytes did not follow a sync to the origin")
	}
}
