package content

import (
	"errors"
	"fmt"
	"iter"

	"flexsh/datapath/internal/store"
)

// File is one file's data in an image: an endless run of bytes that are zero
// wherever nothing is stored. The file's size is its owner's to keep.
type File struct {
	Image
	ID uint64
}

// DamageError is the error for file data that fails its checksum.
type DamageError struct {
	File uint64
	Page Range
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("%v: inode %d, offset %d", store.ErrDamaged, e.File, e.Page.Start)
}
func (e *DamageError) Unwrap() error { return store.ErrDamaged }

func (f File) key(offset uint64) string { return store.Key(blockTable, f.ID, offset/blockSize) }

func (f File) block(offset uint64) (b block) {
	b.load(f.Tx, f.Get(f.key(offset)))
	return b
}

// blocks yields the stored blocks that overlap r, each with its offset.
func (f File) blocks(r Range) iter.Seq2[uint64, *block] {
	return func(yield func(uint64, *block) bool) {
		for key, value := range f.Scan(store.Key(blockTable, f.ID), f.key(r.Start)) {
			offset := store.Number(key, 1) * blockSize
			if offset >= r.End || !yield(offset, decodeBlock(f.Tx, value)) {
				return
			}
		}
	}
}

// pieces cuts r where blocks meet, and sets a partial page at either end apart.
func pieces(r Range) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for !r.Empty() {
			end := min(pageFloor(r.End), (r.Start/blockSize+1)*blockSize)
			if r.Start%PageSize != 0 || r.Len() < PageSize {
				end = min(r.End, pageFloor(r.Start)+PageSize)
			}
			if !yield(Range{Start: r.Start, End: end}) {
				return
			}
			r.Start = end
		}
	}
}

func slot(offset uint64) int { return int(offset % blockSize / PageSize) }

// Read fills buf from offset. After a *DamageError it is filled up to that page.
func (f File) Read(offset uint64, buf []byte) error {
	for piece := range pieces(Span(offset, len(buf))) {
		out, b := piece.Of(buf, offset), f.block(piece.Start)
		if len(out) >= PageSize {
			if err := f.readPages(&b, piece.Start, out); err != nil {
				return err
			}
			continue
		}
		page, err := f.readPage(&b, piece.Start)
		if err != nil {
			return err
		}
		copy(out, page[piece.Start%PageSize:])
	}
	return nil
}

// Salvage is Read that carries on past damaged pages. They read as zeros, and are returned.
func (f File) Salvage(offset uint64, buf []byte) (damaged []Range, err error) {
	for rest := Span(offset, len(buf)); !rest.Empty(); {
		err := f.Read(rest.Start, rest.Of(buf, offset))
		damage, ok := errors.AsType[*DamageError](err)
		if !ok {
			return damaged, err
		}
		bad := damage.Page.Within(rest)
		clear(bad.Of(buf, offset))
		damaged, rest.Start = Extend(damaged, bad), bad.End
	}
	return damaged, nil
}

func (f File) readPage(b *block, offset uint64) ([]byte, error) {
	page := make([]byte, PageSize)
	return page, f.readPages(b, pageFloor(offset), page)
}

// readPages reads whole pages of one block.
func (f File) readPages(b *block, offset uint64, buf []byte) error {
	for len(buf) > 0 {
		first, n := slot(offset), 1
		for n*PageSize < len(buf) && b.has(first+n) == b.has(first) {
			n++
		}
		if !b.has(first) {
			clear(buf[:n*PageSize])
		} else if err := f.Tx.ReadPages(b.pages[first:first+n], buf); err != nil {
			if bad, ok := errors.AsType[*store.DamagedPageError](err); ok {
				return &DamageError{File: f.ID, Page: Span(offset+uint64(bad.Index)*PageSize, PageSize)}
			}
			return err
		}
		offset, buf = offset+uint64(n)*PageSize, buf[n*PageSize:]
	}
	return nil
}

// Write stores data at offset, as part of the file's version. It returns how
// many bytes of storage the file gained.
func (f File) Write(offset uint64, data []byte, version uint64) (gained uint64, err error) {
	var scratch [blockPages]store.Page
	for piece := range pieces(Span(offset, len(data))) {
		in, old := piece.Of(data, offset), f.block(piece.Start)
		if len(in) < PageSize {
			page, err := f.readPage(&old, piece.Start)
			if err != nil {
				return 0, err
			}
			copy(page[piece.Start%PageSize:], in)
			in = page
		}
		pages, err := f.Tx.WritePages(scratch[:0], in)
		if err != nil {
			return 0, err
		}
		b := old
		for n, page := range pages {
			i := slot(piece.Start) + n
			if !b.has(i) {
				gained += PageSize
			}
			b.present |= 1 << i
			b.pages[i], b.born[i] = page, version
		}
		f.replace(f.key(piece.Start), &old, &b)
	}
	return gained, nil
}

// Supersede prepares for a write of r to a file that will then have size bytes.
// If r covers all that the last page holds, it drops that page, so that the write
// need not read it and mends any damage. It returns the bytes of storage lost.
func (f File) Supersede(r Range, size uint64) (lost uint64) {
	if last := pageFloor(size); r.End == size && r.Start <= last && last < size {
		return f.Punch(Span(last, PageSize))
	}
	return 0
}

// Punch drops the whole pages in r, and returns how many bytes of storage the file lost.
func (f File) Punch(r Range) (lost uint64) {
	r = r.Inner()
	for offset, old := range f.blocks(r) {
		b := *old
		for i := range old.slots() {
			if at := offset + uint64(i)*PageSize; r.Start <= at && at < r.End {
				b.present &^= 1 << i
				lost += PageSize
			}
		}
		if b.present != old.present {
			f.replace(f.key(offset), old, &b)
		}
	}
	return lost
}

// Cut zeroes everything from size on, and returns how many bytes of storage the file lost.
func (f File) Cut(size, version uint64) (lost uint64, err error) {
	if tail := pageCeil(size) - size; tail > 0 && new(f.block(size)).has(slot(size)) {
		if _, err := f.Write(size, make([]byte, tail), version); err != nil {
			return 0, err
		}
	}
	return f.Punch(From(size)), nil
}

// replace stores a block, and frees the pages it dropped unless a snapshot has them.
func (f File) replace(key string, old, b *block) {
	var kept block
	held, preserved := 0, false
	for i := range old.slots() {
		if old.shares(b, i) {
			continue
		}
		if !preserved {
			kept.load(f.Tx, f.preserve(key))
			preserved = true
		}
		if old.shares(&kept, i) {
			held++
		} else {
			f.Tx.FreePage(old.pages[i])
		}
	}
	addHeld(f.Tx, held)
	if b.present == 0 {
		f.Delete(key)
	} else {
		f.Put(key, b.encode())
	}
}

// Stored reports whether the file has any page.
func (f File) Stored() bool {
	for range f.Scan(store.Key(blockTable, f.ID), "") {
		return true
	}
	return false
}

// NextStored returns the first offset at or after from that lies in a page, or Endless.
func (f File) NextStored(from uint64) uint64 {
	for offset, b := range f.blocks(From(from)) {
		for i := range b.slots() {
			if at := offset + uint64(i)*PageSize; at+PageSize > from {
				return max(at, from)
			}
		}
	}
	return Endless
}

// MoveTo gives the file's pages to an empty file. The volume must have no snapshots.
func (f File) MoveTo(id uint64) {
	for offset, b := range f.blocks(From(0)) {
		f.Put(File{ID: id}.key(offset), b.encode())
		f.Delete(f.key(offset))
	}
}

// ChangedSince returns the parts of r written after version. Holes count as
// changed if holes is set, as they must once the file has been cut.
func (f File) ChangedSince(r Range, version uint64, holes bool) (changed []Range) {
	add := func(start, end uint64) { changed = Extend(changed, Range{Start: start, End: end}.Within(r)) }
	var next uint64 // the end of the last page seen
	for offset, b := range f.blocks(r) {
		for i := range b.slots() {
			at := offset + uint64(i)*PageSize
			if holes {
				add(next, at)
			}
			if next = at + PageSize; b.born[i] > version {
				add(at, next)
			}
		}
	}
	if holes {
		add(next, Endless)
	}
	return changed
}

// Files yields the ID of each file of the live image that has a page.
func Files(tx *store.Tx) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for from, more := "", true; more; {
			more = false
			for key := range tx.Scan(blockTable, from) {
				id := store.Number(key, 0)
				from, more = store.Key(blockTable, id+1), yield(id)
				break
			}
		}
	}
}
