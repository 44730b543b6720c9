package e2e

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
)

// damage flips a bit wherever the disks of a stopped lab's cluster hold the bytes.
func (w *world) damage(cluster string, bytesOnDisk []byte) {
	w.Helper()
	found := false
	w.OK(filepath.WalkDir(w.Dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() || !bytes.Contains([]byte(path[len(w.Dir):]), []byte(cluster)) {
			return err
		}
		stored, err := os.ReadFile(path)
		if err != nil || !bytes.Contains(stored, bytesOnDisk) {
			return err
		}
		found = true
		return os.WriteFile(path, bytes.ReplaceAll(stored, bytesOnDisk, append([]byte{bytesOnDisk[0] ^ 1}, bytesOnDisk[1:]...)), 0)
	}))
	equal(w, "the bytes were on disk", found, true)
}

var cleanData, dirtyData, onlyData = labtest.Data(1, 200_000), labtest.Data(2, 200_000), labtest.Data(3, 200_000)

// damagedWorld has the third page damaged of a clean file at cache2, a dirty
// one at cache3, which is cut off, and one that only the origin has.
func damagedWorld(t *testing.T) *world {
	w := newWorld(t)
	w.origin.Put("clean", cleanData)
	w.cache2.Holds("clean", cleanData)
	w.origin.Put("only", onlyData)
	w.cache3.Put("dirty", dirtyData)
	w.cut(w.cache3)

	w.Stop()
	w.damage("cluster2", cleanData[8192:8256])
	w.damage("cluster3", dirtyData[8192:8256])
	w.damage("cluster1", onlyData[8192:8256])
	w.resume()
	return w
}

func TestDamagedDataIsNeverServed(t *testing.T) {
	w := damagedWorld(t)
	w.mend(w.cache3)
	w.cache2.Holds("clean", cleanData)
	w.awaitEvent(w.cache2, "flexcache.block.damaged")
	for _, read := range []struct {
		at   *labtest.Site
		path string
	}{{w.cache3, "dirty"}, {w.origin, "only"}, {w.cache2, "only"}} {
		if _, err := read.at.ReadFile(w.Ctx, read.path); !errors.Is(err, nfs3.ErrIO) {
			t.Errorf("reading %s at %s: %v", read.path, read.at.Volume, err)
		}
	}
	w.awaitEvent(w.origin, "volume.ioError")
	w.awaitEvent(w.cache3, "volume.ioError")
}

func TestVolumeCheckNamesDamagedFilesAndPassesOnceTheyAreWrittenAgain(t *testing.T) {
	w := damagedWorld(t)
	w.origin.Refuses(`"/only": the 4 KB page at offset 8192 is damaged.`, "volume check %s", w.origin)
	w.awaitEvent(w.origin, "volume.checkFailed")
	w.cache3.Refuses(`"/dirty": the 4 KB page at offset 8192 is damaged.`, "volume check %s", w.cache3)
	equal(w, "the cache says what it dropped", strings.Contains(w.cache2.Run("volume check %s", w.cache2), "were dropped"), true)

	w.origin.Put("only", onlyData)
	w.cache3.Patch("dirty", 0, dirtyData)
	for _, s := range w.sites() {
		s.Run("volume check %s", s)
	}
}
