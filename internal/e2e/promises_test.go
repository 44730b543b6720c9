package e2e

import (
	"bytes"
	"context"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
)

func TestEverySiteSeesTheLatestNamesAttributesAndData(t *testing.T) {
	w := newWorld(t)
	for round, writer := range w.sites() {
		for _, s := range w.sites() {
			w.missing(s, "file")
		}
		data := labtest.Data(byte(round), 10_000+round)
		writer.Put("file", data)
		w.everywhere("file", data)

		writer.Set("file", nfs3.SetAttr{Mode: new(uint32(0o600 + round))})
		want := writer.Find("file").Attr
		for _, s := range w.sites() {
			got := s.Find("file")
			equal(w, "attributes at "+s.Volume, [3]any{got.Mode, got.Mtime, got.Ctime}, [3]any{want.Mode, want.Mtime, want.Ctime})
		}
		w.OK(writer.Remove(w.Ctx, "file"))
	}
}

func TestStableWritesSurvivePowerLossAtTheCacheTheOriginOrBoth(t *testing.T) {
	w := newWorld(t)
	for i, down := range [][]*labtest.Site{{w.cache2}, {w.origin}, {w.cache2, w.origin}} {
		flushed, dirty := labtest.Data(byte(i), 300_000), labtest.Data(byte(10+i), 100_001)
		w.cache2.Put("file", flushed)
		w.cache2.Run("volume flexcache flush %s", w.cache2)
		w.cache2.Patch("file", uint64(len(flushed)), dirty)
		w.origin.Put("other", dirty)
		w.powerCycle(down...)
		w.everywhere("file", append(flushed, dirty...))
		w.origin.Holds("other", dirty)
	}
}

func TestPowerLossChangesTheVerifierAndKeepsWhatWasCommitted(t *testing.T) {
	w := newWorld(t)
	f, data := w.cache2.Put("file", nil), labtest.Data(1, 50_000)
	written, err := w.cache2.Client.Write(w.Ctx, f, 0, data, nfs3.Unstable)
	w.OK(err)
	before, err := w.cache2.Client.Commit(w.Ctx, f)
	w.OK(err)
	equal(w, "the verifier", before, written.Verifier)

	w.powerCycle(w.cache2)
	after, err := w.cache2.Client.Commit(w.Ctx, f)
	w.OK(err)
	equal(w, "the verifier is new", after != before, true)
	w.everywhere("file", data)
}

func TestEveryAcknowledgedByteReachesTheOriginAfterKillWithTheLinkDown(t *testing.T) {
	t.Parallel()
	lab := labtest.Spawn(t, "writeback")
	w := worldOf(t, lab.Lab)
	const chunk = 64<<10 + 1
	data := labtest.Data(1, 400*chunk)
	f := w.cache2.Put("file", data[:chunk])
	atOrigin := w.origin.Put("unrelated", nil)
	w.cut(w.cache2)
	w.waits(func(ctx context.Context) error { return errOf(w.origin.ReadFile(ctx, "file")) })

	// The kill falls among the writes.
	ctx, cancel := context.WithCancel(w.Ctx)
	defer cancel()
	underWay, reached := context.WithCancel(ctx)
	acknowledged := make(chan int)
	go func() {
		at := chunk
		for ; at < len(data) && w.cache2.Client.WriteAt(ctx, f, uint64(at), data[at:at+chunk]) == nil; at += chunk {
			if at == 50*chunk {
				reached()
			}
		}
		reached()
		acknowledged <- at
	}()
	<-underWay.Done()
	lab.Kill()
	cancel()
	n := <-acknowledged
	w.between("bytes acknowledged", n, 51*chunk, len(data))

	w.resume()
	w.mend(w.cache2)
	got, err := w.origin.ReadFile(w.Ctx, "file")
	w.OK(err)
	if len(got) < n || !bytes.HasPrefix(data, got) {
		t.Errorf("the origin has %d bytes; the first %d were acknowledged", len(got), n)
	}
	w.cache3.Holds("file", got)
	w.OK(errOf(w.origin.Client.GetAttr(w.Ctx, atOrigin)))
}
