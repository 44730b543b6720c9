//go:build interop

package interop

import (
	"bytes"
	"crypto/sha256"
	"io"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfsclient"
)

// The memory is that of the whole lab: three clusters, and the links between them.
func TestTwoGigabytesGoBothWaysThroughASmallCacheInLittleMemory(t *testing.T) {
	const size, memoryLimit = 2 << 30, 300e6
	lab := labtest.Spawn(t, "writeback")
	origin, cache2, _ := lab.Sites()
	cache2.Run("volume size %s -new-size 200MB", cache2)

	f, err := cache2.Create(lab.Ctx, "large")
	lab.OK(err)
	want := sha256.New()
	_, err = cache2.Client.Upload(lab.Ctx, f.Handle, io.TeeReader(labtest.Stream(1, size), want),
		nfsclient.Transfer{RequestBytes: 1 << 20, InFlight: 4, Unstable: true})
	lab.OK(err)
	t.Logf("peak memory after writing: %d MB", lab.PeakMemory()/1e6)

	for _, site := range []*labtest.Site{origin, cache2} {
		got := sha256.New()
		n, err := site.Client.Download(lab.Ctx, site.Find("large").Handle, got, nfsclient.Transfer{RequestBytes: 1 << 20})
		lab.OK(err)
		if n != size || !bytes.Equal(got.Sum(nil), want.Sum(nil)) {
			t.Errorf("%s returns %d bytes that are not those written", site.Volume, n)
		}
	}
	peak := lab.PeakMemory()
	t.Logf("peak memory after reading: %d MB", peak/1e6)
	if peak > memoryLimit {
		t.Errorf("that is more than %v MB", memoryLimit/1e6)
	}
}
