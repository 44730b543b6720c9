package store

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

// The pages in use are stored as a bitmap, a chunk to a key.
const (
	bitmapPrefix = "\x01"
	chunkWords   = 16
	chunkPages   = 64 * chunkWords
)

// allocator finds free pages. The data file grows only when few lie within it.
type allocator struct {
	busy []uint64 // a bit for each page that is in use or in limbo
	free int      // clear bits in busy
	used int
	// cursor is the word where the search for a page starts, and wide that for a whole word.
	cursor, wide int
	limbo        []freed // in order
}

// freed holds pages that become free once record seq is proven durable.
type freed struct {
	seq   uint64
	addrs []uint64
}

func (a *allocator) load(tx *Tx) error {
	for key, value := range tx.Scan(bitmapPrefix, "") {
		first := int(Number(key, 0)) * chunkWords
		a.busy = append(a.busy, make([]uint64, first+chunkWords-len(a.busy))...)
		for i := range chunkWords {
			a.busy[first+i] = binary.LittleEndian.Uint64(value[8*i:])
			a.used += bits.OnesCount64(a.busy[first+i])
		}
	}
	a.free = 64*len(a.busy) - a.used
	return nil
}

// take marks busy the next run of at most limit free pages. A large write gets a whole word
// if there is one, and leaves the scraps to small writes: the host moves aligned runs faster.
func (a *allocator) take(limit uint64) run {
	for {
		for a.cursor < len(a.busy) && a.busy[a.cursor] == ^uint64(0) {
			a.cursor++
		}
		for a.wide < len(a.busy) && a.busy[a.wide] != 0 {
			a.wide++
		}
		plenty := a.free > 2*len(a.busy)+64 // over 1/32 is free, which pays for another sweep
		switch large := limit >= 64; {
		case large && a.wide < len(a.busy):
			return a.takeFrom(a.wide, limit)
		case a.cursor < len(a.busy) && (!large || plenty):
			return a.takeFrom(a.cursor, limit)
		case plenty:
			a.rewind()
		default:
			a.busy = append(a.busy, make([]uint64, chunkWords)...)
			a.free += chunkPages
		}
	}
}

// rewind has the next search start at the first page.
func (a *allocator) rewind() { a.cursor, a.wide = 0, 0 }

func (a *allocator) takeFrom(word int, limit uint64) run {
	r := run{addr: uint64(64*word + bits.TrailingZeros64(^a.busy[word]))}
	for addr := r.addr; r.pages < limit && addr/64 < uint64(len(a.busy)) && a.busy[addr/64]>>(addr%64)&1 == 0; addr++ {
		a.busy[addr/64] |= 1 << (addr % 64)
		r.pages++
	}
	a.free -= int(r.pages)
	return r
}

func (a *allocator) giveBack(addr uint64) {
	a.busy[addr/64] &^= 1 << (addr % 64)
	a.free++
}

// record puts the transaction's allocations and frees into the stored bitmap.
func (a *allocator) record(tx *Tx) {
	if len(tx.written)+len(tx.freed) == 0 {
		return
	}
	chunks := map[uint64][]byte{}
	flip := func(addr uint64, wasUsed bool) {
		chunk := chunks[addr/chunkPages]
		if chunk == nil {
			chunk = make([]byte, chunkPages/8)
			copy(chunk, tx.Get(Key(bitmapPrefix, addr/chunkPages)))
			chunks[addr/chunkPages] = chunk
		}
		at, bit := addr%chunkPages/8, byte(1)<<(addr%8)
		if (chunk[at]&bit != 0) != wasUsed {
			tx.Fail(fmt.Errorf("%w: the page map is wrong about page %d", ErrDamaged, addr))
		}
		chunk[at] ^= bit
	}
	for _, r := range tx.written {
		for i := range r.pages {
			flip(r.addr+i, false)
		}
	}
	for _, addr := range tx.freed {
		flip(addr, true)
	}
	for n, chunk := range chunks {
		tx.Put(Key(bitmapPrefix, n), chunk)
	}
}

func (a *allocator) commit(tx *Tx, seq uint64) {
	a.used += tx.Growth()
	if len(tx.freed) > 0 {
		a.limbo = append(a.limbo, freed{seq, tx.freed})
	}
}

func (a *allocator) release(proven uint64) {
	for len(a.limbo) > 0 && a.limbo[0].seq <= proven {
		for _, addr := range a.limbo[0].addrs {
			a.giveBack(addr)
		}
		a.limbo[0] = freed{}
		a.limbo = a.limbo[1:]
	}
}

// InUse reports whether the page map has all the pages as used.
func (tx *Tx) InUse(pages []Page) bool {
	var chunk []byte
	for i, p := range pages {
		if i == 0 || p.Addr/chunkPages != pages[i-1].Addr/chunkPages {
			chunk = tx.Get(Key(bitmapPrefix, p.Addr/chunkPages))
		}
		if chunk == nil || chunk[p.Addr%chunkPages/8]>>(p.Addr%8)&1 == 0 {
			return false
		}
	}
	return true
}
