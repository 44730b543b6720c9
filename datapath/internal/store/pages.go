package store

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

// Page locates PageSize bytes of file data and proves them.
type Page struct {
	Addr uint64
	Sum  uint32
}

// DamagedPageError is the error for a page that fails its checksum.
type DamagedPageError struct {
	Index int // within the pages asked for
}

func (e *DamagedPageError) Error() string { return ErrDamaged.Error() + ": a page fails its checksum" }
func (e *DamagedPageError) Unwrap() error { return ErrDamaged }

// run is consecutive pages written by one transaction.
type run struct {
	addr, pages uint64
	sum         uint32
}

func pageOffset(addr uint64) int64 { return pagesStart + int64(addr)*PageSize }

// WritePages stores data, a whole number of pages, in free space and appends where to pages.
func (tx *Tx) WritePages(pages []Page, data []byte) ([]Page, error) {
	tx.mustWrite()
	for len(data) > 0 {
		r := tx.store.pages.take(uint64(len(data) / PageSize))
		part := data[:r.pages*PageSize]
		for i := range r.pages {
			sum := checksum(part[i*PageSize:][:PageSize])
			r.sum = foldSum(r.sum, sum)
			pages = append(pages, Page{Addr: r.addr + i, Sum: sum})
		}
		tx.written = append(tx.written, r)
		tx.allocated += int(r.pages)
		if _, err := tx.store.file.Fill(part, pageOffset(r.addr)); err != nil {
			return nil, fmt.Errorf("write file data: %w", err)
		}
		data = data[len(part):]
	}
	return pages, nil
}

// ReadPages fills buf with pages and verifies them.
func (tx *Tx) ReadPages(pages []Page, buf []byte) error {
	for start, end := 0, 1; start < len(pages); start, end = end, end+1 {
		for end < len(pages) && pages[end].Addr == pages[end-1].Addr+1 {
			end++
		}
		if err := readAt(tx.store.file, buf[start*PageSize:end*PageSize], pageOffset(pages[start].Addr)); err != nil {
			return fmt.Errorf("read file data: %w", err)
		}
	}
	for i, p := range pages {
		if checksum(buf[i*PageSize:][:PageSize]) != p.Sum {
			return &DamagedPageError{Index: i}
		}
	}
	return nil
}

// FreePage gives up a page that no key refers to any longer.
func (tx *Tx) FreePage(p Page) {
	tx.mustWrite()
	tx.freed = append(tx.freed, p.Addr)
}

// Growth returns how many more pages are in use than when the transaction began.
func (tx *Tx) Growth() int { return tx.allocated - len(tx.freed) }

// UsedBytes returns the size of the pages in use, with this transaction's changes.
func (tx *Tx) UsedBytes() uint64 {
	if tx.past != nil {
		return uint64(tx.past.usedPages) * PageSize
	}
	return uint64(tx.store.pages.used+tx.Growth()) * PageSize
}

// The pages in use are stored as a bitmap, a chunk to a key.
const (
	bitmapPrefix = "\x01"
	chunkWords   = 16
	chunkPages   = 64 * chunkWords
)

// allocator finds free pages. The data file grows only when few lie within it.
type allocator struct {
	busy   []uint64 // a bit for each page that is in use or in limbo
	free   int      // clear bits in busy
	used   int
	cursor int     // the word where the next search starts
	limbo  []freed // in order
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

// take marks busy the next run of at most limit free pages.
func (a *allocator) take(limit uint64) run {
	for a.cursor == len(a.busy) || a.busy[a.cursor] == ^uint64(0) {
		switch {
		case a.cursor < len(a.busy):
			a.cursor++
		case a.free > 2*len(a.busy): // over 1/32 is free, which pays for another sweep
			a.cursor = 0
		default:
			a.busy = append(a.busy, make([]uint64, chunkWords)...)
			a.free += chunkPages
		}
	}
	r := run{addr: uint64(64*a.cursor + bits.TrailingZeros64(^a.busy[a.cursor]))}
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
