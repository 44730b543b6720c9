package e2e

import (
	"fmt"
	"io"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
)

func TestOldestDDRIsFlushedWhenAThirdIsBegun(t *testing.T) {
	w := newWorld(t)
	const ddr = 1 << 20
	w.tune(w.cache2, "-ddr-size 1MB")
	data := labtest.Data(1, 2*ddr+4096)
	w.cache2.Put("file", data[:2*ddr])
	equal(w, "dirty data", w.dirty(w.cache2, "/file"), dirtyFile{Path: "/file", Bytes: 2 * ddr, DDRs: 2})

	w.cache2.Patch("file", 2*ddr, data[2*ddr:])
	w.eventually("the oldest DDR is flushed", func() bool {
		return w.dirty(w.cache2, "/file") == dirtyFile{Path: "/file", Bytes: ddr + 4096, DDRs: 2}
	})
	equal(w, "XLDs", w.xlds(), "/file:cache2")
	w.everywhere("file", data)
}

func TestBlockWrittenAgainDuringItsFlushStaysDirty(t *testing.T) {
	w := newWorld(t)
	const ddr = 64 << 10
	w.tune(w.cache2, "-ddr-size 64KB")
	data := labtest.Data(1, 2*ddr+1)
	w.cache2.Put("file", data[:2*ddr])
	// The flush sets out and cannot be acknowledged before the block is written again.
	w.cut(w.cache2)
	w.cache2.Patch("file", 2*ddr, data[2*ddr:])
	w.eventually("the flush has begun", func() bool { return w.flushWaitsFor(w.cache2) != "the scrubber, or a recall" })
	copy(data, other)
	w.cache2.Patch("file", 0, other)
	w.mend(w.cache2)
	w.eventually("the oldest DDR is flushed", func() bool { return w.dirty(w.cache2, "/file").Bytes < 2*ddr })
	w.everywhere("file", data)
}

func TestWhatRevealsAFileAtAnotherSiteFlushesIt(t *testing.T) {
	w := newWorld(t)
	list := func(plus bool) func(*labtest.Site, nfsclient.Handle, nfsclient.Handle) error {
		return func(s *labtest.Site, dir, _ nfsclient.Handle) error {
			_, _, err := s.Client.ReadDir(w.Ctx, dir, 0, 4096, plus)
			return err
		}
	}
	w.cache2.Put("elsewhere", text)
	for name, trigger := range map[string]func(s *labtest.Site, dir, file nfsclient.Handle) error{
		"read": func(s *labtest.Site, _, f nfsclient.Handle) error {
			return errOf(s.Client.Download(w.Ctx, f, io.Discard, nfsclient.Transfer{}))
		},
		"write":   func(s *labtest.Site, _, f nfsclient.Handle) error { return s.Client.WriteAt(w.Ctx, f, 0, text[:1]) },
		"getattr": func(s *labtest.Site, _, f nfsclient.Handle) error { return errOf(s.Client.GetAttr(w.Ctx, f)) },
		"setattr": func(s *labtest.Site, _, f nfsclient.Handle) error {
			return errOf(s.Client.SetAttr(w.Ctx, f, nfs3.SetAttr{GID: new(uint32(1))}))
		},
		"lookup":      func(s *labtest.Site, d, _ nfsclient.Handle) error { return errOf(s.Client.Lookup(w.Ctx, d, "file")) },
		"readdir":     list(false),
		"readdirplus": list(true),
	} {
		for _, s := range []*labtest.Site{w.origin, w.cache3} {
			dirName := fmt.Sprint(name, "-", s.Volume)
			dir, err := s.Mkdir(w.Ctx, dirName)
			w.OK(err)
			file := s.Put(dirName+"/file", nil)
			w.cache2.Patch(dirName+"/file", 0, text)
			equal(w, "dirty bytes before "+dirName, w.dirty(w.cache2, "/"+dirName+"/file").Bytes, len(text))
			w.OK(trigger(s, dir.Handle, file))
			w.eventually(dirName+" has flushed the file", func() bool { return w.dirty(w.cache2, "/"+dirName+"/file").Bytes == 0 })
			s.Holds(dirName+"/file", text)
		}
	}
	equal(w, "dirty bytes of a file in another directory", w.dirty(w.cache2, "/elsewhere").Bytes, len(text))
}

func TestRenameFlushesAndEvictsTheFile(t *testing.T) {
	w := newWorld(t)
	data := labtest.Data(1, 10*4096)
	w.cache2.Put("old", data)
	w.OK(w.cache2.Rename(w.Ctx, "old", "new"))
	equal(w, "XLDs", w.xlds(), "")
	// The answer to the rename may overtake that to the flush.
	settles(w, "bytes flushed", func() int { return w.counter(w.cache2, flushedBytes) }, len(data))
	equal(w, "blocks read again", w.growth(w.cache2, blocksRetrieved, func() { w.cache2.Holds("new", data) }), 10)
}

func TestRemovedFilesDirtyDataDoesNotTravel(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", labtest.Data(1, 500_000))
	w.OK(w.cache2.Remove(w.Ctx, "file"))
	w.missing(w.origin, "file")
	equal(w, "XLDs", w.xlds(), "")
	equal(w, "dirty files", len(w.dirtyFiles(w.cache2)), 0)
	equal(w, "bytes flushed", w.counter(w.cache2, flushedBytes), 0)
}

func TestFlushCommandDrainsAndKeepsTheXLDs(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("one", text)
	w.cache2.Put("two", text)
	w.cache2.Run("volume flexcache flush %s", w.cache2)
	equal(w, "dirty files", len(w.dirtyFiles(w.cache2)), 0)
	equal(w, "bytes flushed", w.counter(w.cache2, flushedBytes), 2*len(text))
	equal(w, "XLDs", w.xlds(), "/one:cache2 /two:cache2")
}

func TestWriterThatOutrunsTheLinkIsSlowedAndNeverFailed(t *testing.T) {
	w := newWorld(t)
	const credit, request = 2 << 20, 256 << 10
	w.tune(w.origin, "-credit 2MB")
	w.origin.Run("lab link modify -cluster cluster1 -peer cluster2 -bandwidth 100Mbps")
	data := labtest.Data(1, 3*credit)
	f := w.cache2.Put("file", nil)
	for at := 0; at < len(data); at += request {
		w.OK(w.cache2.Client.WriteAt(w.Ctx, f, uint64(at), data[at:at+request]))
		w.between("dirty bytes", w.dirty(w.cache2, "/file").Bytes, 0, credit)
	}
	w.origin.Holds("file", data)
}
