package store

import (
	"math/rand/v2"
	"testing"
)

func TestLargeWritesStayWholeAmongSmallOnes(t *testing.T) {
	var a allocator
	for i := range uint64(1000) {
		a.take(1 + i%3)
		if r := a.take(64); r.pages != 64 || r.addr%64 != 0 {
			t.Fatalf("write %d got %d pages at %d", i, r.pages, r.addr)
		}
	}
	if a.free > chunkPages+64 {
		t.Errorf("%d pages were skipped", a.free)
	}
}

func TestScatteredFreePagesAreUsedBeforeTheFileGrows(t *testing.T) {
	const live = 20 * chunkPages
	var (
		a     allocator
		addrs []uint64
		taken = map[uint64]bool{}
		rng   = rand.New(rand.NewPCG(1, 1))
	)
	for range 5000 {
		r := a.take([]uint64{1, 7, 64}[rng.IntN(3)])
		for addr := r.addr; addr < r.addr+r.pages; addr++ {
			if taken[addr] {
				t.Fatalf("page %d was given out twice", addr)
			}
			taken[addr], addrs = true, append(addrs, addr)
		}
		for len(addrs) > live {
			i := rng.IntN(len(addrs))
			a.giveBack(addrs[i])
			delete(taken, addrs[i])
			addrs[i], addrs = addrs[len(addrs)-1], addrs[:len(addrs)-1]
		}
	}
	if pages := 64 * len(a.busy); pages > live+live/32+2*chunkPages {
		t.Errorf("%d live pages take %d", len(addrs), pages)
	}
}
