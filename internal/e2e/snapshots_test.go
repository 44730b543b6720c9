package e2e

import (
	"bytes"
	"fmt"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"flexsh/internal/labtest"
)

func TestSnapshotUnderContinuousWritesHoldsAllThatWasAcknowledged(t *testing.T) {
	w := newWorld(t)
	const record = 500
	data, caches := labtest.Data(1, 8*mib), []*labtest.Site{w.cache2, w.cache3}
	var acknowledged [2]atomic.Int64
	var stop atomic.Bool
	var writers errgroup.Group
	for i, s := range caches {
		f := s.Put(s.Volume, nil)
		writers.Go(func() error {
			// On a fast machine it comes round again, and writes the same bytes.
			for at := 0; !stop.Load(); at = (at + record) % (len(data) / record * record) {
				if err := s.Client.WriteAt(w.Ctx, f, uint64(at), data[at:at+record]); err != nil {
					return err
				}
				acknowledged[i].Add(record)
			}
			return nil
		})
	}
	var before [2]int64
	for n := range 3 {
		w.eventually("both caches write on", func() bool {
			return acknowledged[0].Load() > before[0]+record && acknowledged[1].Load() > before[1]+record
		})
		before = [2]int64{acknowledged[0].Load(), acknowledged[1].Load()}
		w.origin.Run("volume snapshot create %s -snapshot s%d", w.origin, n)
		for i, s := range caches {
			got, err := w.origin.ReadFile(w.Ctx, fmt.Sprintf(".snapshot/s%d/%s", n, s.Volume))
			w.OK(err)
			if len(got) < min(int(before[i]), len(data)-record) || !bytes.HasPrefix(data, got) {
				t.Errorf("snapshot %d has %d bytes from %s; %d were acknowledged", n, len(got), s.Volume, before[i])
			}
		}
	}
	stop.Store(true)
	w.OK(writers.Wait())
}

func TestSnapshotCopiesNoDataAndItsRestoreInvalidatesTheCaches(t *testing.T) {
	w := newWorld(t)
	data := labtest.Data(1, 2*mib)
	w.cache2.Put("file", data)
	w.origin.Run("volume snapshot create %s -snapshot before", w.origin)
	w.between("bytes in the origin", w.used(w.origin), len(data), len(data)+mib/2)

	w.cache2.Put("file", text)
	w.cache3.Holds("file", text)
	w.cache3.Put("later", text)
	w.origin.Holds(".snapshot/before/file", data)
	w.origin.Run("volume snapshot restore %s -snapshot before", w.origin)
	w.everywhere("file", data)
	for _, s := range w.sites() {
		w.missing(s, "later")
	}
}

func TestSnapshotFailsNamingAnUnreachableHolder(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", text)
	w.cut(w.cache2)
	w.origin.Refuses(`"cache2"`, "volume snapshot create %s -snapshot s", w.origin)
	w.mend(w.cache2)
	w.awaitConnected(w.cache2)
	w.origin.Run("volume snapshot create %s -snapshot s", w.origin)
	w.origin.Holds(".snapshot/s/file", text)
}
