package e2e

import (
	"errors"
	"testing"

	"golang.org/x/sync/errgroup"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
)

const mib = 1 << 20

// smallOrigin returns a world whose origin holds 20 MiB.
func smallOrigin(t *testing.T) *world {
	w := newWorld(t)
	w.origin.Run("volume size %s -new-size 20MB", w.origin)
	return w
}

func TestNoXLDIsGrantedWithLessThanAFifthOfTheOriginFree(t *testing.T) {
	w := smallOrigin(t)
	w.origin.Put("filler", make([]byte, 16*mib+mib/2))
	w.cache2.Put("forwarded", text)
	equal(w, "XLDs", w.xlds(), "")
	equal(w, "writes forwarded", w.counter(w.cache2, writesForwarded), 1)

	w.origin.Set("filler", nfs3.SetAttr{Size: new(uint64(14 * mib))})
	w.cache2.Put("kept", text)
	equal(w, "XLDs", w.xlds(), "/kept:cache2")
}

func TestFullOriginHasItsCachesFlushAndEvict(t *testing.T) {
	w := smallOrigin(t)
	w.cache2.Put("file", text)
	w.origin.Put("filler", make([]byte, 18*mib+mib/2))
	w.eventually("the file is evicted", func() bool { return w.counter(w.cache2, evictedOriginFull) == 1 })
	equal(w, "XLDs", w.xlds(), "")
	w.awaitEvent(w.origin, "flexcache.originFull")
	w.everywhere("file", text)
}

func TestFillingTheOriginFromThreeSitesStrandsNoAcknowledgedByte(t *testing.T) {
	w := smallOrigin(t)
	const request = 128 << 10
	var writers errgroup.Group
	acknowledged := make([][]byte, 3)
	for i, s := range w.sites() {
		f, data := s.Put(s.Volume, nil), labtest.Data(byte(i), 21*mib)
		writers.Go(func() error {
			for at := 0; at < len(data); at += request {
				err := s.Client.WriteAt(w.Ctx, f, uint64(at), data[at:at+request])
				if errors.Is(err, nfs3.ErrNoSpace) {
					acknowledged[i] = data[:at]
					return nil
				} else if err != nil {
					return err
				}
			}
			return errors.New("one writer stored more than the volume holds")
		})
	}
	w.OK(writers.Wait())
	total := 0
	for i, s := range w.sites() {
		w.origin.Holds(s.Volume, acknowledged[i])
		total += len(acknowledged[i])
	}
	w.between("bytes stored", total, 18*mib, 20*mib)
	w.eventually("no file is dirty", func() bool { return len(w.dirtyFiles(w.cache2))+len(w.dirtyFiles(w.cache3)) == 0 })
}
