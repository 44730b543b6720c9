package datapath_test

import (
	"crypto/rand"
	"fmt"
	"testing"
)

// BenchmarkOneClient measures serial NFS requests over loopback, with no delay between the sites.
func BenchmarkOneClient(b *testing.B) {
	for i, site := range []string{"origin", "cache"} {
		for _, size := range []int{4 << 10, 256 << 10} {
			b.Run(fmt.Sprintf("%s/%dKiB", site, size>>10), func(b *testing.B) {
				origin, cache := pair(b)
				m, data := []*node{origin, cache}[i].mount(), make([]byte, size)
				_, _ = rand.Read(data)
				file, err := m.Create(b.Context(), "/f")
				must(b, err)
				var end uint64
				b.Run("stable-write", func(b *testing.B) {
					b.SetBytes(int64(size))
					for ; b.Loop(); end += uint64(size) {
						must(b, m.Client.WriteAt(b.Context(), file.Handle, end, data))
					}
				})
				b.Run("read", func(b *testing.B) {
					b.SetBytes(int64(size))
					for offset := uint64(0); b.Loop(); offset = (offset + uint64(size)) % end {
						_, _, err := m.Client.Read(b.Context(), file.Handle, offset, data)
						must(b, err)
					}
				})
			})
		}
	}
}
