package e2e

import (
	"encoding/binary"
	"testing"

	"golang.org/x/sync/errgroup"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
)

func TestDataDelegationServesDataAttributesListingsAndMissingNames(t *testing.T) {
	w := newWorld(t)
	data := labtest.Data(1, 600_000)
	w.origin.Put("file", data)
	look := func() {
		w.cache2.Holds("file", data)
		w.missing(w.cache2, "none")
		w.OK(errOf(w.cache2.List(w.Ctx, "/")))
	}
	look()
	w.local(w.cache2, look)
}

func TestCreatingAFileBringsItsXLDInTheSameRoundTrip(t *testing.T) {
	w := newWorld(t)
	w.missing(w.cache2, "file")
	requests := w.growth(w.cache2, originRequests, func() {
		w.cache2.Put("file", text)
		w.cache2.Holds("file", text)
	})
	equal(w, "requests to the origin", requests, 1)
	equal(w, "XLDs", w.xlds(), "/file:cache2")
}

func TestXLDMovesToWhicheverCacheWrites(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", []byte("2.."))
	w.cache3.Patch("file", 1, []byte("3"))
	equal(w, "XLDs", w.xlds(), "/file:cache3")
	w.eventually("the recall is counted", func() bool { return w.counter(w.cache2, recalls) == 1 })
	w.origin.Patch("file", 2, []byte("1"))
	equal(w, "XLDs", w.xlds(), "")
	w.everywhere("file", []byte("231"))
}

func TestSitesContendingForAFileEachMakeProgress(t *testing.T) {
	w := newWorld(t)
	const writes = 30
	w.origin.Put("file", nil)
	var want []byte
	var writers errgroup.Group
	for i, s := range w.sites() {
		want = binary.BigEndian.AppendUint32(want, writes)
		f := s.Find("file").Handle
		writers.Go(func() error {
			for n := range uint32(writes) {
				if err := s.Client.WriteAt(w.Ctx, f, uint64(4*i), binary.BigEndian.AppendUint32(nil, n+1)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	w.OK(writers.Wait())
	w.everywhere("file", want)
}

func TestTimesModeOwnerGroupAndSizeAreSetAtTheCache(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", text)
	w.local(w.cache2, func() {
		for _, set := range []nfs3.SetAttr{
			{Size: new(uint64(3))}, {Mode: new(uint32(0o640))}, {UID: new(uint32(12))}, {GID: new(uint32(34))},
			{Atime: &nfs3.SetTime{At: 5e9}, Mtime: &nfs3.SetTime{At: 6e9}},
		} {
			w.cache2.Set("file", set)
		}
	})
	a := w.origin.Find("file")
	equal(w, "attributes", [6]int{int(a.Size), int(a.Mode), int(a.UID), int(a.GID), int(a.Atime), int(a.Mtime)}, [6]int{3, 0o640, 12, 34, 5e9, 6e9})
}

func TestBlockInvalidationKeepsTheUnchangedBlocksOfAFile(t *testing.T) {
	w := newWorld(t)
	data := labtest.Data(1, 4*mib)
	w.origin.Put("file", data)
	refetched := func() int {
		w.cache2.Holds("file", data)
		data[5000]++
		w.origin.Patch("file", 5000, data[5000:5001])
		return w.growth(w.cache2, blocksRetrieved, func() { w.cache2.Holds("file", data) })
	}
	w.between("blocks read again", refetched(), 1024, 2048) // a read and the read-ahead may both fetch a block
	w.origin.Run("volume flexcache origin config modify -origin-vserver vs1 -origin-volume vol1 -is-bli-enabled true")
	// A read that misses a block fetches all that it asks for.
	w.between("blocks read again", refetched(), 1, 256)
}

func TestPrepopulatedFilesAreReadWithoutTheOrigin(t *testing.T) {
	w := newWorld(t)
	data := labtest.Data(1, 700_000)
	w.OK(errOf(w.origin.MkdirAll(w.Ctx, "dir/sub")))
	w.origin.Put("dir/sub/file", data)
	w.origin.Put("outside", data)
	w.cache2.Run("volume flexcache prepopulate start -cache-vserver vs2 -cache-volume cache2 -path-list /dir")
	w.local(w.cache2, func() { w.cache2.Holds("dir/sub/file", data) })
	equal(w, "blocks fetched", w.counter(w.cache2, blocksRetrieved), (len(data)+4095)/4096)
}
