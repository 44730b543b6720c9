package e2e

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
)

func (w *world) readWaits(s *labtest.Site, path string) {
	w.Helper()
	w.waits(func(ctx context.Context) error { return errOf(s.ReadFile(ctx, path)) })
}

func TestCutOffHolderGoesOnWhileItsFileWaitsElsewhere(t *testing.T) {
	w := newWorld(t)
	w.origin.Put("unrelated", text)
	w.cache2.Put("held", text)
	w.cut(w.cache2)
	w.advance("24h") // an XLD never expires
	w.awaitEvent(w.cache2, "flexcache.originDisconnected")
	w.awaitEvent(w.origin, "flexcache.cacheDisconnected")

	w.cache2.Patch("held", 0, other)
	w.cache2.Holds("held", other)
	w.readWaits(w.origin, "held")
	w.readWaits(w.cache3, "held")
	w.eventually("a client that gives up names the holder", func() bool {
		return strings.Contains(fmt.Sprint(w.origin.Try("lab client read -vserver vs1 -path /vol1/held -timeout 1s")), `"cache2"`)
	})
	w.cache3.Patch("unrelated", 0, other)
	w.origin.Holds("unrelated", other)

	w.mend(w.cache2)
	w.everywhere("held", other)
}

func TestRequestsThatWaitDoNotHoldUpOthersOnTheirConnection(t *testing.T) {
	w := newWorld(t)
	held := w.cache2.Put("held", text)
	w.cut(w.cache2)
	var waiting errgroup.Group
	for i := range 100 {
		waiting.Go(func() error { return errOf(w.cache2.Mkdir(w.Ctx, fmt.Sprint("dir", i))) })
	}
	w.waits(func(ctx context.Context) error { return errOf(w.cache2.Create(ctx, "new")) })
	w.OK(w.cache2.Client.WriteAt(w.Ctx, held, 0, other))
	w.mend(w.cache2)
	w.OK(waiting.Wait())
	w.origin.Holds("held", other)
}

func TestCutOffCacheWritesWithinItsCreditAndThenWaits(t *testing.T) {
	w := newWorld(t)
	w.tune(w.origin, "-credit 2MB")
	data := labtest.Data(1, 3*mib)
	f := w.cache2.Put("file", nil)
	w.cut(w.cache2)
	w.cache2.Patch("file", 0, data[:3*mib/2])
	rest := func(ctx context.Context) error { return w.cache2.Client.WriteAt(ctx, f, 3*mib/2, data[3*mib/2:]) }
	w.waits(rest)
	w.mend(w.cache2)
	w.OK(rest(w.Ctx))
	w.origin.Holds("file", data)
}

func TestDataDelegationsLapseAfter120Seconds(t *testing.T) {
	w := newWorld(t)
	w.setWriteback(w.cache3, false)
	f := w.origin.Put("file", text)
	w.everywhere("file", text)
	w.cut(w.cache2)
	w.cut(w.cache3)
	write := func(ctx context.Context) error { return w.origin.Client.WriteAt(ctx, f, 0, other) }

	w.advance("60s")
	w.cache2.Holds("file", text)
	w.waits(write)

	w.advance("61s")
	w.OK(write(w.Ctx))
	w.readWaits(w.cache2, "file") // write-back stays consistent
	w.cache3.Holds("file", text)  // write-around stays available

	w.mend(w.cache2)
	w.mend(w.cache3)
	w.awaitConnected(w.cache3)
	w.everywhere("file", other)
}

func TestReconnectionDrainsDirtyDataAndKeepsCleanData(t *testing.T) {
	w := newWorld(t)
	clean := labtest.Data(1, 500_000)
	w.origin.Put("clean", clean)
	w.cache2.Holds("clean", clean)
	w.cache2.Put("dirty", text)
	w.cut(w.cache2)
	w.advance("121s")
	w.mend(w.cache2)
	w.eventually("the dirty data has drained", func() bool { return len(w.dirtyFiles(w.cache2)) == 0 })
	equal(w, "blocks read again", w.growth(w.cache2, blocksRetrieved, func() { w.cache2.Holds("clean", clean) }), 0)
	w.awaitEvent(w.cache2, "flexcache.originConnected")
}

func TestBrokenLockLeavesTheOriginsVersionAndAnOrphanThatRecovers(t *testing.T) {
	w := newWorld(t)
	original := labtest.Data(1, 900_000)
	w.origin.Put("file", original)
	// The cache never reads the rest of the file.
	theirs := append([]byte(nil), original[:700_000]...)
	copy(theirs[5000:], text)
	w.cache2.Patch("file", 5000, text)
	w.cut(w.cache2)
	w.cache2.Set("file", nfs3.SetAttr{Size: new(uint64(len(theirs)))})
	w.cache2.Patch("file", uint64(len(theirs)), other)
	theirs = append(theirs, other...)

	w.origin.Run("vserver locks break %s -path /vol1/file", w.origin)
	w.origin.Holds("file", original)
	w.cache3.Holds("file", original)
	equal(w, "the size at the cut-off cache", int(w.cache2.Find("file").Size), len(theirs))

	w.mend(w.cache2)
	w.eventually("there is an orphan", func() bool { return len(w.orphans(w.cache2)) == 1 })
	w.everywhere("file", original)
	w.cache2.Run("volume flexcache orphan recover %s -path /file -destination-path /rescued", w.cache2)
	w.everywhere("rescued", theirs)
	w.cache2.Run("volume flexcache orphan delete %s -path /file", w.cache2)
	equal(w, "orphans", len(w.orphans(w.cache2)), 0)
}

func TestRecoverySaysWhichRangesCanNoLongerBeHad(t *testing.T) {
	w := newWorld(t)
	w.origin.Put("file", labtest.Data(1, 900_000))
	w.cache2.Patch("file", 0, text)
	w.cut(w.cache2)
	w.origin.Run("vserver locks break %s -path /vol1/file", w.origin)
	w.mend(w.cache2)
	w.eventually("there is an orphan", func() bool { return len(w.orphans(w.cache2)) == 1 })
	w.origin.Put("file", other)

	out := w.cache2.Run("volume flexcache orphan recover %s -path /file -destination-path /rescued", w.cache2)
	if !strings.Contains(out, "no longer") {
		t.Errorf("it printed:\n%s", out)
	}
	w.origin.Holds("rescued", resized(append([]byte(nil), text...), 900_000))
}
