package e2e

import (
	"bytes"
	"testing"
	"time"

	"flexsh/internal/labtest"
	"flexsh/internal/nfsclient"
)

// BenchmarkWriteBackAgainstWriteAround has one writer create a file of 100 MiB
// with stable writes of 256 KiB, 64 ms from the origin, in each mode.
func BenchmarkWriteBackAgainstWriteAround(b *testing.B) {
	w := worldOf(b, labtest.Start(b, "writeback"))
	w.setWriteback(w.cache3, false)
	w.SetRTT(64 * time.Millisecond)
	data := labtest.Data(1, 100*mib)
	write := func(s *labtest.Site) time.Duration {
		start := time.Now()
		f, err := s.Create(w.Ctx, "file")
		w.OK(err)
		w.OK(errOf(s.Client.Upload(w.Ctx, f.Handle, bytes.NewReader(data), nfsclient.Transfer{RequestBytes: 256 << 10})))
		took := time.Since(start)
		w.origin.Holds("file", data)
		w.OK(w.origin.Remove(w.Ctx, "file"))
		return took
	}
	var back, around time.Duration
	for b.Loop() {
		back += write(w.cache2)
		around += write(w.cache3)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(back.Seconds()/float64(b.N), "write-back-s")
	b.ReportMetric(around.Seconds()/float64(b.N), "write-around-s")
	b.ReportMetric(around.Seconds()/back.Seconds(), "times-faster")
}
