package e2e

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"flexsh/internal/labtest"
)

func TestCacheScrubberFlushesFilesUnmodifiedForTwoMinutes(t *testing.T) {
	w := newWorld(t)
	w.advance("5m") // the scrubber has just run
	w.cache2.Put("idle", text)
	w.advance("210s")
	w.cache2.Put("busy", text)
	equal(w, "dirty files before the scrubber is due", len(w.dirtyFiles(w.cache2)), 2)
	w.advance("90s")
	settles(w, "dirty bytes of the idle file", func() int { return w.dirty(w.cache2, "/idle").Bytes }, 0)
	equal(w, "dirty bytes of the busy file", w.dirty(w.cache2, "/busy").Bytes, len(text))
	equal(w, "XLDs", w.xlds(), "/busy:cache2 /idle:cache2")
}

func TestOriginScrubberRecallsXLDsUnmodifiedForFifteenMinutes(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("idle", text)
	w.cache2.Put("busy", text)
	w.advance("10m")
	equal(w, "XLDs", w.xlds(), "/busy:cache2 /idle:cache2")
	w.cache2.Patch("busy", 0, other)
	w.advance("6m")
	settles(w, "XLDs", w.xlds, "/busy:cache2")
	equal(w, "blocks read again", w.growth(w.cache2, blocksRetrieved, func() { w.cache2.Holds("idle", text) }), 0)
}

// putMany makes files from several clients at once.
func (w *world) putMany(s *labtest.Site, n int) {
	w.Helper()
	var writers errgroup.Group
	writers.SetLimit(16)
	for i := range n {
		writers.Go(func() error { return s.WriteFile(w.Ctx, fmt.Sprint("file", i), text) })
	}
	w.OK(writers.Wait())
}

func TestOriginRecallsTheLeastRecentlyUsedBeyond170XLDs(t *testing.T) {
	w := newWorld(t)
	w.cache3.Put("oldest", text)
	w.advance("1s") // the origin learns of a use with the next renewal
	w.putMany(w.cache2, 169)
	equal(w, "XLDs", len(w.locks(w.origin)), 170)
	w.cache2.Put("newest", text)
	w.eventually("one XLD is recalled", func() bool { return len(w.locks(w.origin)) == 170 })
	equal(w, "the oldest XLD is held", strings.Contains(w.xlds(), "/oldest"), false)
	w.origin.Holds("oldest", text)
}

func TestXLDLimitAppliesToEachConstituentOfAFlexGroupOrigin(t *testing.T) {
	w := newWorld(t)
	w.tune(w.origin, "-max-xlds 3")
	w.origin.Run("volume create -vserver vs1 -volume group -aggr-list aggr1,aggr2 -aggr-list-multiplier 2 -size 4GB -junction-path /group")
	group, cache := w.origin.Site("vs1", "group"), w.addCache("group", "-size 1GB")
	w.putMany(cache, 40)
	w.eventually("four constituents keep three XLDs each", func() bool { return len(w.locks(group)) == 12 })
	for i := range 40 {
		group.Holds(fmt.Sprint("file", i), text)
	}
}

func TestFullCacheEvictsTheLeastRecentlyUsedFlushingFirst(t *testing.T) {
	w := newWorld(t)
	w.tune(w.cache2, "-cache-full-percent 20")
	w.cache2.Run("volume size %s -new-size 20MB", w.cache2)
	old, recent := labtest.Data(1, 3<<20), labtest.Data(2, 1<<20)
	w.cache2.Put("old", old)
	equal(w, "bytes flushed below the threshold", w.counter(w.cache2, flushedBytes), 0)
	w.cache2.Put("recent", recent)
	w.eventually("a file is evicted", func() bool { return w.counter(w.cache2, evictedCacheFull) > 0 })
	equal(w, "blocks of the recent file read again", w.growth(w.cache2, blocksRetrieved, func() { w.cache2.Holds("recent", recent) }), 0)
	w.between("blocks read again", w.growth(w.cache2, blocksRetrieved, func() { w.cache2.Holds("old", old) }), 1, 2*len(old)/4096)
}

func TestFileLargerThanTheCacheGoesThroughIt(t *testing.T) {
	w := newWorld(t)
	w.cache2.Run("volume size %s -new-size 20MB", w.cache2)
	data := labtest.Data(1, 30<<20)
	w.cache2.Put("file", data)
	w.origin.Holds("file", data)
	w.cache2.Holds("file", data)
	w.between("bytes in the cache", w.used(w.cache2), 1, 20<<20)
}

func TestConstituentsOfACachePoolTheirSpace(t *testing.T) {
	w := newWorld(t)
	cache := w.addCache("vol1", "-size 32MB -aggr-list-multiplier 8")
	data := labtest.Data(1, 6<<20)
	cache.Put("file", data)
	w.local(cache, func() { cache.Holds("file", data) })
	equal(w, "dirty bytes", w.dirty(cache, "/file").Bytes, len(data))
}
