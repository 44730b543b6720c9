package content

import (
	"errors"
	"fmt"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/spec"
)

// maxProblems is how many a report spells out.
const maxProblems = 100

// Audit gathers what a check of a volume finds.
type Audit struct {
	spec.CheckReport
	Progress spec.Progress
	// Report, which may be nil, is told the progress.
	Report func(spec.Progress)
}

// Notef records a problem with a file, or with no path one of the volume.
func (a *Audit) Notef(path, format string, args ...any) {
	if len(a.Problems) == maxProblems {
		a.Unlisted++
		return
	}
	a.Problems = append(a.Problems, spec.Problem{Path: path, Text: fmt.Sprintf(format, args...)})
}

// Advance counts what has been checked.
func (a *Audit) Advance(files, bytes uint64) {
	a.Progress.Files, a.Progress.Bytes = a.Progress.Files+files, a.Progress.Bytes+bytes
	if a.Report != nil {
		a.Report(a.Progress)
	}
}

// Verify checks a store's own structure, and reports whether its keys are worth reading.
func (a *Audit) Verify(s *store.Store) (sound bool, err error) {
	if err = s.Verify(); errors.Is(err, store.ErrDamaged) {
		a.Notef("", "%v, so the volume will not open again once it is closed; copy what can be read now", err)
		return false, nil
	}
	return err == nil, err
}

// PageCheck verifies that every page in use belongs to exactly one place in one
// file, in the live image or a run of snapshots, and passes its checksum.
type PageCheck struct {
	*Audit
	Tx        *store.Tx
	Snapshots []uint32
	// Path names a file in Snapshots[image], or past the last in the live image.
	Path func(file uint64, image int) string
	// Mend, which may be nil, reports whether it has dealt with a damaged page.
	Mend func(*DamageError) bool

	seen  map[uint64]uint64 // a bit for each page
	bytes uint64
	buf   []byte
	// damage is the first of the damaged pages of the file in hand.
	damage       *DamageError
	damagedPages int
}

// Run makes the check. A disk that cannot be read fails the transaction.
func (c *PageCheck) Run() {
	tx := c.Tx
	c.seen, c.buf = map[uint64]uint64{}, make([]byte, blockSize)
	for key, value := range tx.Scan(blockTable, "") {
		c.block(len(c.Snapshots), key, decodeBlock(tx, value))
	}
	c.noteDamage(len(c.Snapshots))
	live := c.bytes
	for i, snapshot := range c.Snapshots {
		for key, saved := range layer(tx, snapshot, blockTable) {
			c.block(i, key, except(tx, unwrap(saved), At(tx, c.Snapshots, i+1).Get(key)))
		}
		c.noteDamage(i)
	}
	if c.bytes != tx.UsedBytes() || c.bytes-live != HeldBytes(tx) {
		c.Notef("", "files have %d bytes and snapshots %d, but the counts say %d in all and %d in snapshots", live, c.bytes-live, tx.UsedBytes(), HeldBytes(tx))
	}
}

func (c *PageCheck) block(image int, key string, b *block) {
	file, offset := store.Number(key, 0), store.Number(key, 1)*blockSize
	if c.damage != nil && c.damage.File != file {
		c.noteDamage(image)
	}
	var pages []store.Page
	var offsets []uint64
	for i := range b.slots() {
		p, at := b.pages[i], offset+uint64(i)*PageSize
		if c.seen[p.Addr/64]>>(p.Addr%64)&1 != 0 {
			c.Notef(c.Path(file, image), "the page at offset %d has a second owner", at)
			continue
		}
		c.seen[p.Addr/64] |= 1 << (p.Addr % 64)
		pages, offsets = append(pages, p), append(offsets, at)
	}
	if !c.Tx.InUse(pages) {
		c.Notef(c.Path(file, image), "a page near offset %d counts as free", offset)
	}
	c.bytes += uint64(len(pages)) * PageSize
	c.Advance(0, uint64(len(pages))*PageSize)
	for {
		err := c.Tx.ReadPages(pages, c.buf)
		bad, ok := errors.AsType[*store.DamagedPageError](err)
		if !ok {
			c.Tx.Fail(err)
			return
		}
		c.damaged(&DamageError{File: file, Page: Span(offsets[bad.Index], PageSize)})
		pages, offsets = pages[bad.Index+1:], offsets[bad.Index+1:]
	}
}

func (c *PageCheck) damaged(damage *DamageError) {
	if c.Mend != nil && c.Mend(damage) {
		c.DroppedPages++
		return
	}
	if c.damagedPages++; c.damage == nil {
		c.damage = damage
	}
}

func (c *PageCheck) noteDamage(image int) {
	switch {
	case c.damagedPages == 1:
		c.Notef(c.Path(c.damage.File, image), "the 4 KB page at offset %d is damaged", c.damage.Page.Start)
	case c.damagedPages > 1:
		c.Notef(c.Path(c.damage.File, image), "%d pages of 4 KB are damaged, the first at offset %d", c.damagedPages, c.damage.Page.Start)
	}
	c.damage, c.damagedPages = nil, 0
}

// Extent returns the size of a file's pages, and where the last begins.
func (f File) Extent() (bytes, last uint64) {
	for offset, b := range f.blocks(From(0)) {
		for i := range b.slots() {
			bytes, last = bytes+PageSize, offset+uint64(i)*PageSize
		}
	}
	return bytes, last
}
