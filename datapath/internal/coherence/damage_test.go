package coherence

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/disk"
	"flexsh/internal/testutil"
)

const page = content.PageSize

// pageOf returns a page that begins with text.
func pageOf(text string) []byte { return append([]byte(text), noise(1, page-len(text))...) }

func wantIOError(t *testing.T, what string, err error) {
	t.Helper()
	if _, waits := errors.AsType[*vfs.WaitError](err); err == nil || waits || vfs.ErrnoOf(err) != vfs.ErrIO {
		t.Errorf("%s: got %v, want an I/O error", what, err)
	}
}

// damagedCopy returns a copy of the files of a site that is running, as killing it
// would leave them, with the page that begins with text damaged.
func (s *site) damagedCopy(text string) string {
	s.tb.Helper()
	copied := &site{world: s.world, dir: filepath.Join(s.tb.TempDir(), "volume")}
	must(s.tb, os.CopyFS(copied.dir, os.DirFS(s.dir)))
	copied.damage(text)
	return copied.dir
}

func (s *site) restartFrom(dir string) {
	s.stop()
	s.dir = dir
	s.start()
}

func TestDamageToTheLastStableWriteIsNotTakenForATornOne(t *testing.T) {
	t.Parallel()
	o := newWorld(t, nil).sites[0]
	file := o.put("f", []byte("older text"))
	o.write(file, 0, []byte("newer text"))
	testutil.Eventually(t, "recovery would keep the write", func() bool {
		s, err := store.Open(o.damagedCopy("newer text"), disk.Host{})
		must(t, err)
		defer s.Close()
		return s.Undone() == ""
	})
	o.restartFrom(o.damagedCopy("newer text"))
	wantIOError(t, "reading", o.reading(file)(o.ctx))
	o.write(file, 0, []byte("later text"))
	o.expect("/f", []byte("later text"))
}

func TestUndoingATornWriteRaisesAnEvent(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil)
	o := w.sites[0]
	file := o.put("f", []byte("older text"))
	if o.restartFrom(o.dir); w.raised("volume.changesUndone") {
		t.Error("a clean restart raised the event")
	}
	must(t, last(o.fs().Write(o.ctx, vfs.Cred{}, file, 0, []byte("newer text"), false)))
	o.restartFrom(o.damagedCopy("newer text"))
	if o.expect("/f", []byte("older text")); !w.raised("volume.changesUndone") {
		t.Error("no event was raised")
	}
}

func TestAFlushMendsAPageDamagedAtTheOriginFromTheCachedCopy(t *testing.T) {
	t.Parallel()
	long := slices.Concat(pageOf("origin text"), noise(2, 3*mib))
	for name, test := range map[string]struct {
		before []byte
		change func(s *site, file vfs.FileID)
		after  []byte
	}{
		"a short file": {[]byte("origin text"), func(s *site, f vfs.FileID) { s.write(f, 0, []byte("O")) }, []byte("Origin text")},
		"a long flush": {long, func(s *site, f vfs.FileID) { s.write(f, 20, long[20:]) }, long},
		"a truncation": {long, func(s *site, f vfs.FileID) {
			must(s.tb, last(s.fs().SetAttr(s.ctx, vfs.Cred{}, f, vfs.SetAttr{Size: new(uint64(6))})))
		}, []byte("origin")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nil, writeBack)
			o, s := w.sites[0], w.sites[1]
			file := o.put("f", test.before)
			s.expect("/f", test.before)
			test.change(s, file)
			o.damage("origin text")
			o.expect("/f", test.after)
			s.expect("/f", test.after)
		})
	}
}

func TestAFlushThatTheOriginRejectsLeavesTheFileUsableAtItsHolder(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	o, s := w.sites[0], w.sites[1]
	file := o.put("f", slices.Concat(pageOf("origin text"), pageOf("second page")))
	s.write(file, 0, []byte("NEW"))
	o.damage("origin text")
	var rejected atomic.Pointer[wire.Request]
	s.intercept(func(req *wire.Request, reply *wire.Reply) error {
		if req.Flush != nil && req.Flush.Return && reply.Errno != 0 {
			rejected.Store(req)
		}
		return nil
	})
	wantIOError(t, "reading at the origin", o.reading(file)(o.ctx))
	wantIOError(t, "reading at another cache", w.sites[2].reading(file)(o.ctx))

	buf := make([]byte, 6)
	for offset, want := range map[uint64]string{0: "NEW", page: "second"} {
		n, _, err := s.fs().Read(s.ctx, vfs.Cred{}, file, offset, buf[:len(want)])
		if err != nil || string(buf[:n]) != want {
			t.Errorf("the holder reads %q, %v; want %q", buf[:n], err, want)
		}
	}
	if reply := s.link.deliver(s.ctx, rejected.Load()); reply.Status != wire.Refused {
		t.Errorf("a duplicate of the return got %+v", reply)
	}
	s.write(file, 0, pageOf("mended"))
	o.expect("/f", slices.Concat(pageOf("mended"), pageOf("second page")))
}

// withDamagedDirtyPage returns a world whose cache holds /f, with a damaged page before rest.
func withDamagedDirtyPage(t *testing.T, rest []byte) (o, s *site, file vfs.FileID) {
	t.Helper()
	w := newWorld(t, nil, writeBack)
	o, s = w.sites[0], w.sites[1]
	file = s.put("f", slices.Concat(pageOf("dirty text"), rest))
	s.damage("dirty text")
	return o, s, file
}

func TestOneDamagedDirtyPageDoesNotStrandTheRest(t *testing.T) {
	t.Parallel()
	for _, rest := range [][]byte{noise(2, 100), noise(2, 3*mib)} {
		o, s, file := withDamagedDirtyPage(t, rest)
		wantIOError(t, "reading at the origin", o.reading(file)(o.ctx))
		if dirty := s.status().DirtyBytes; dirty != page || !o.raised("flexcache.flush.failed") {
			t.Errorf("%d bytes are dirty, and the events are %v", dirty, o.events)
		}
		s.write(file, 0, pageOf("mended"))
		o.expect("/f", slices.Concat(pageOf("mended"), rest))
	}
}

func TestWhatNeedsAnUnflushableFileFailsAndTheRestGoesOn(t *testing.T) {
	t.Parallel()
	o, s, _ := withDamagedDirtyPage(t, nil)
	s.put("sound", []byte("sound"))
	wantIOError(t, "flushing", s.cache().Flush(s.ctx, "", func(spec.Progress) {}))
	if dirty := s.status().DirtyFiles; dirty != 1 {
		t.Errorf("%d files are dirty", dirty)
	}
	if entries := o.list("/", 10); len(entries) != 2 || entries[0].Attr != nil || entries[1].Attr == nil {
		t.Errorf("got %+v; want f alone without attributes", entries)
	}
	err := o.origin().CreateSnapshot(o.ctx, spec.Snapshot{ID: "id", Name: "s"})
	wantIOError(t, "a snapshot", err)
	wantText(t, err.Error(), `cannot flush "/f"`)
	o.reconfigure(func() { s.writeback = false })
	wantIOError(t, "draining", s.cache().Drain(s.ctx, func(spec.Progress) {}))

	must(t, last(s.fs().Remove(s.ctx, vfs.Cred{}, vfs.Root(), "f", false)))
	must(t, s.cache().Drain(s.ctx, func(spec.Progress) {}))
}

// orphan revokes a file's XLD, and returns the number of the orphan that results.
func (s *site) orphan(file vfs.FileID) uint64 {
	s.tb.Helper()
	must(s.tb, s.origin().BreakLock(file.Inode))
	s.awaitConnected()
	orphans, err := s.cache().Orphans()
	if err != nil || len(orphans) != 1 {
		s.tb.Fatalf("got %+v, %v", orphans, err)
	}
	return orphans[0].ID
}

func TestRecoveringAnOrphanReportsDamagedPagesAndKeepsTheRest(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	o, s := w.sites[0], w.sites[1]
	file := o.put("f", slices.Concat(pageOf("origin text"), pageOf("sound")))
	s.write(file, 2*page, slices.Concat(pageOf("also sound"), pageOf("dirty text"), []byte("tail")))
	s.damage("dirty text")
	o.damage("origin text")
	id := s.orphan(file)
	missing, err := s.cache().RecoverOrphan(s.ctx, id, "/recovered")
	if err != nil || !slices.Equal(missing, []content.Range{content.Span(0, page), content.Span(3*page, page)}) {
		t.Errorf("got %v, %v", missing, err)
	}
	zeros := make([]byte, page)
	o.expect("/recovered", slices.Concat(zeros, pageOf("sound"), pageOf("also sound"), zeros, []byte("tail")))
	must(t, s.cache().DeleteOrphan(id))
	o.write(file, 0, zeros)
}

func TestARecoveredOrphanIsStableEvenIfItsXLDIsOnItsWayBack(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	id := s.orphan(s.put("f", []byte("text")))
	var reader sync.WaitGroup
	defer reader.Wait()
	var recalled, lost atomic.Bool
	// The recovery's last step gives the file its mode. The recall comes during that step's sync.
	s.onSync.Store(new(func() {
		attr, err := vfs.Resolve(expired(t), s.fs(), "/recovered")
		if err != nil || attr.Mode != 0o644 || recalled.Swap(true) {
			return
		}
		reader.Go(func() { _ = w.sites[0].resolving("/recovered")(w.ctx) })
		testutil.Eventually(t, "the return has begun", func() bool { return s.resolving("/recovered")(expired(t)) != nil })
	}))
	s.intercept(func(req *wire.Request, _ *wire.Reply) error {
		if req.Flush != nil && !lost.Swap(true) {
			return errLost
		}
		return nil
	})
	must(t, last(s.cache().RecoverOrphan(s.ctx, id, "/recovered")))
	if dirty := s.status().DirtyBytes; dirty != 0 || !recalled.Load() {
		t.Errorf("the recovery ended with %d bytes dirty; recalled: %v", dirty, recalled.Load())
	}
	s.onSync.Store(nil)
	w.sites[0].expect("/recovered", []byte("text"))
}

func TestAFlushFailsIfItsXLDIsRevokedMeanwhile(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	file := s.put("f", noise(1, 2*mib))
	s.beforeReply(func(req *wire.Request) bool { return req.Flush != nil }, func() { must(t, w.origin().BreakLock(file.Inode)) })
	err := s.cache().Flush(s.ctx, "", func(spec.Progress) {})
	if wantIOError(t, "flushing", err); err != nil {
		wantText(t, err.Error(), "revoked")
	}
}

func TestAWriterDoesNotWaitForRoomOrCreditThatDamagedPagesHold(t *testing.T) {
	t.Parallel()
	for lack, setup := range map[string]func(*world){
		"room":   func(w *world) { w.cacheSize = 4 * mib },
		"credit": func(w *world) { w.limits.CreditBytes = mib + 4*page },
	} {
		t.Run(lack, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, setup, writeBack)
				w.damaged = true
				o, s := w.sites[0], w.sites[1]
				s.link.outward.delay.Store(int64(time.Millisecond))
				for _, name := range []string{"a", "b", "c", "d", "e"} {
					s.put(name, pageOf("dirty "+name))
					s.damage("dirty " + name)
				}
				if lack == "room" { // an orphan cannot be evicted
					large := s.put("large", noise(1, 2*mib))
					s.cutOff()
					s.write(large, 2*mib, noise(2, 3*mib/2))
					must(t, w.origin().BreakLock(large.Inode))
					s.reconnect()
				}
				data := noise(3, mib)
				must(t, w.within(time.Minute, s.writing(s.put("other", nil), 0, data)))
				o.expect("/other", data)
			})
		})
	}
}
