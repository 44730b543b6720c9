package e2e

import (
	"context"
	"regexp"
	"testing"

	"flexsh/internal/labtest"
)

func TestTypedCommandsTurnTheDefaultLabIntoAWriteBackCache(t *testing.T) {
	t.Parallel()
	lab := labtest.Start(t, "default")
	lab.SetRTT(0)
	one, two := lab.On("cluster1"), lab.On("cluster2")
	offer := one.Run("cluster peer create -generate-passphrase -offer-expiration 1days -initial-allowed-vserver-peers vs1")
	passphrase := regexp.MustCompile(`Passphrase: (\S+)`).FindStringSubmatch(offer)
	if passphrase == nil {
		t.Fatalf("no passphrase in:\n%s", offer)
	}
	two.Run("cluster peer create -peer-addrs 127.0.1.1 -passphrase %q", passphrase[1])
	one.Run("vserver peer create -vserver vs1 -peer-vserver vs2 -peer-cluster cluster2 -applications flexcache")
	two.Run("vserver peer accept -vserver vs2 -peer-vserver vs1")
	two.Run("volume flexcache create -vserver vs2 -volume cache -origin-vserver vs1 -origin-volume vol1 " +
		"-aggr-list aggr1 -size 160MB -junction-path /cache -is-writeback-enabled true")

	w := &world{TB: t, Lab: lab, origin: one.Site("vs1", "vol1"), cache2: two.Site("vs2", "cache")}
	w.cache2.Put("file", text)
	equal(w, "dirty bytes", w.dirty(w.cache2, "/file").Bytes, len(text))
	w.origin.Holds("file", text)
}

func TestWriteAroundStoresAtTheOriginAndKeepsACopy(t *testing.T) {
	w := newWorld(t)
	w.setWriteback(w.cache2, false)
	data := labtest.Data(1, 300_000)
	w.cache2.Put("file", data)
	equal(w, "XLDs", w.xlds(), "")
	w.local(w.cache2, func() { w.cache2.Holds("file", data) })
	w.cut(w.cache2)
	w.origin.Holds("file", data)
}

func TestWriteBackAndWriteAroundCachesServeOneOriginTogether(t *testing.T) {
	w := newWorld(t)
	w.setWriteback(w.cache3, false)
	w.cache2.Put("file", []byte("back and ......"))
	w.cache3.Patch("file", 9, []byte("around"))
	w.cache2.Patch("file", 0, []byte("B"))
	w.everywhere("file", []byte("Back and around"))
}

func TestSwitchingWriteBackOffDrainsAndReturnsEveryXLD(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("one", text)
	w.cache2.Put("two", text)
	w.setWriteback(w.cache2, false)
	equal(w, "XLDs", w.xlds(), "")
	equal(w, "dirty files", len(w.dirtyFiles(w.cache2)), 0)

	w.setWriteback(w.cache2, true)
	w.cache2.Patch("one", 0, text)
	equal(w, "XLDs", w.xlds(), "/one:cache2")
	w.cut(w.cache2)
	w.origin.Holds("two", text)
}

func TestSwitchingOffWithTheOriginUnreachableFailsAndLosesNothing(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", text)
	w.cut(w.cache2)
	w.cache2.Refuses("origin", "volume flexcache config modify %s -is-writeback-enabled false", w.cache2)
	w.cache2.Patch("file", 0, other)
	w.mend(w.cache2)
	w.everywhere("file", other)
}

func TestWhatDirtyDataDependsOnCannotBeDeleted(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", text)
	w.cache2.Refuses("cache2", "vserver peer delete -vserver vs2 -peer-vserver vs1")
	w.cache2.Refuses("Vserver", "cluster peer delete -cluster cluster1")
	w.cache2.Refuses("-is-writeback-enabled", "volume flexcache delete %s", w.cache2)
	w.origin.Refuses("cache", "volume delete %s", w.origin)

	w.setWriteback(w.cache2, false)
	w.cache2.Run("volume offline %s\nvolume flexcache delete %[1]s", w.cache2)
	w.cache3.Holds("file", text)
}

func TestSuspendedVserverPeeringStopsTheCacheAndStrandsNothing(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", text)
	w.origin.Run("vserver peer suspend -vserver vs1 -peer-vserver vs2")
	w.waits(func(ctx context.Context) error { return errOf(w.cache2.Create(ctx, "new")) })
	w.origin.Run("vserver peer resume -vserver vs1 -peer-vserver vs2")
	w.everywhere("file", text)
}
