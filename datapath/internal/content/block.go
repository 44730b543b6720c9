package content

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math/bits"

	"flexsh/datapath/internal/store"
)

const (
	// PageSize is the unit in which files take space.
	PageSize   = store.PageSize
	blockPages = 64
	blockSize  = blockPages * PageSize
)

// block maps 256 KiB of a file to pages. It is stored as the present bits and,
// for each page, its checksum and the changes in address and version from the
// page before: six bytes a page for data written in order.
type block struct {
	present uint64
	pages   [blockPages]store.Page
	born    [blockPages]uint64 // the file version that wrote each page
}

func (b *block) has(i int) bool { return b.present>>i&1 != 0 }

// shares reports whether both blocks have the same page at i.
func (b *block) shares(other *block, i int) bool {
	return b.has(i) && other.has(i) && b.pages[i].Addr == other.pages[i].Addr
}

// slots yields the index of each page present.
func (b *block) slots() iter.Seq[int] {
	return func(yield func(int) bool) {
		for rest := b.present; rest != 0 && yield(bits.TrailingZeros64(rest)); rest &= rest - 1 {
		}
	}
}

func (b *block) encode() []byte {
	out := binary.BigEndian.AppendUint64(make([]byte, 0, 24+6*bits.OnesCount64(b.present)), b.present)
	var addr, born uint64
	for i := range b.slots() {
		out = binary.BigEndian.AppendUint32(out, b.pages[i].Sum)
		out = binary.AppendVarint(out, int64(b.pages[i].Addr-addr))
		out = binary.AppendVarint(out, int64(b.born[i]-born))
		addr, born = b.pages[i].Addr, b.born[i]
	}
	return out
}

// decodeBlock returns the block in a value; a nil value is a hole.
func decodeBlock(tx *store.Tx, value []byte) *block {
	b := new(block)
	b.load(tx, value)
	return b
}

func (b *block) load(tx *store.Tx, value []byte) {
	if value != nil && !b.decode(value) {
		tx.Fail(fmt.Errorf("%w: a block map cannot be read", store.ErrDamaged))
		b.present = 0
	}
}

func (b *block) decode(in []byte) bool {
	if len(in) < 8 {
		return false
	}
	b.present, in = binary.BigEndian.Uint64(in), in[8:]
	var addr, born uint64
	for i := range b.slots() {
		if len(in) < 4 {
			return false
		}
		addrStep, n := binary.Varint(in[4:])
		if n <= 0 {
			return false
		}
		bornStep, m := binary.Varint(in[4+n:])
		if m <= 0 {
			return false
		}
		addr, born = addr+uint64(addrStep), born+uint64(bornStep)
		b.pages[i], b.born[i] = store.Page{Addr: addr, Sum: binary.BigEndian.Uint32(in)}, born
		in = in[4+n+m:]
	}
	return len(in) == 0
}
