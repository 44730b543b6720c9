package e2e

import (
	"strings"
	"testing"

	"flexsh/internal/labtest"
)

func TestVolumeCheckNamesDamagedFilesAndPassesOnceTheyAreWrittenAgain(t *testing.T) {
	w := newWorld(t)
	clean, dirty, only := labtest.Data(1, 200_000), labtest.Data(2, 200_000), labtest.Data(3, 200_000)
	w.origin.Put("clean", clean)
	w.cache2.Holds("clean", clean)
	w.origin.Put("only", only)
	w.cache3.Put("dirty", dirty)
	w.cut(w.cache3)

	w.Stop()
	w.damage("cluster2", clean[8192:8256])
	w.damage("cluster3", dirty[8192:8256])
	w.damage("cluster1", only[4096:4160])
	w.Resume()

	w.origin.Refuses(`"/only": the 4 KB page at offset 4096 is damaged.`, "volume check %s", w.origin)
	w.awaitEvent(w.origin, "volume.checkFailed")
	w.cache3.Refuses(`"/dirty": the 4 KB page at offset 8192 is damaged.`, "volume check %s", w.cache3)
	equal(w, "the cache says what it dropped", strings.Contains(w.cache2.Run("volume check %s", w.cache2), "were dropped"), true)

	w.origin.Put("only", only)
	w.cache3.Patch("dirty", 0, dirty)
	for _, s := range w.sites() {
		s.Run("volume check %s", s)
	}
}
