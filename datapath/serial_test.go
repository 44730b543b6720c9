package datapath_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"flexsh/internal/nfs3"
)

// A serial reader's next request is fetched before it comes, so this changes the file just then.
func TestASerialReaderSeesEveryChangeAheadOfIt(t *testing.T) {
	const request, size = 64 << 10, 4<<20 + 40<<10
	origin, cache := pair(t)
	sites, ctx, rng := []*node{origin, cache}, t.Context(), rand.New(rand.NewPCG(1, 2))
	want, got := make([]byte, size), make([]byte, request)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	_, err := origin.mount().Create(ctx, "/f")
	must(t, err)
	for _, writing := range sites {
		for _, reading := range sites {
			writer, reader := writing.mount(), reading.mount()
			written, err := writer.Stat(ctx, "/f")
			must(t, err)
			read, err := reader.Stat(ctx, "/f")
			must(t, err)
			must(t, writer.Client.WriteAt(ctx, written.Handle, 0, want))
			for at := 0; at < size; at += request {
				next := want[at:min(at+request, size)]
				switch where := rng.IntN(len(next)); rng.IntN(8) {
				case 0:
					next[where]++
					must(t, writer.Client.WriteAt(ctx, written.Handle, uint64(at+where), next[where:where+1]))
				case 1:
					clear(want[at+where:])
					for _, to := range []uint64{uint64(at + where), size} {
						_, err := writer.Client.SetAttr(ctx, written.Handle, nfs3.SetAttr{Size: &to})
						must(t, err)
					}
					_, _ = rand.NewChaCha8([32]byte{byte(where)}).Read(want[at+len(next):])
					must(t, writer.Client.WriteAt(ctx, written.Handle, uint64(at+len(next)), want[at+len(next):]))
				}
				n, _, err := reader.Client.Read(ctx, read.Handle, uint64(at), got)
				if must(t, err); !bytes.Equal(got[:n], next) {
					t.Fatalf("written at %q and read at %q, the %d bytes at %d are wrong", writing.cluster, reading.cluster, n, at)
				}
			}
		}
	}
}
