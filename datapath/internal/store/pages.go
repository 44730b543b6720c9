package store

import "fmt"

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
		if _, err := tx.store.file.WriteAt(part, pageOffset(r.addr)); err != nil {
			tx.store.pages.rewind() // a full disk may still have room in pages that were freed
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
