package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"

	bolt "go.etcd.io/bbolt"
)

// bbolt trusts the numbers in its pages. One flipped bit there can send it round
// a cycle until the process dies, or have it overwrite a page that is in use. So
// they are vetted first, by reading version 2 of its file format:
//
//	page:    id(8) kind(2) count(2) further pages(4), then count elements
//	branch:  offset(4) key length(4) child(8)
//	leaf:    flags(4) offset(4) key length(4) value length(4)
//	bucket:  root(8) sequence(8), then its one page if the root is 0
const (
	boltHeader, boltElement, boltBucket = 16, 16, 16
	boltBranch, boltLeaf, boltFreelist  = 0x01, 0x02, 0x10
	boltMetaPages                       = 2
	boltFreelistAt                      = 48     // in a meta page
	boltLongFreelist                    = 0xffff // as a count: the first element is the true one
)

// vetting is one walk over an index's pages.
type vetting struct {
	file     *os.File
	pageSize uint64
	claimed  []bool // by page
}

// vet checks that the index's pages form one tree, and with freelist that no
// page of it counts as free. That needs the index to be idle.
func (x *index) vet(freelist bool) error {
	file, err := os.Open(x.db.Path())
	if err != nil {
		return err
	}
	defer file.Close()
	return guarded(func() error {
		return x.db.View(func(tx *bolt.Tx) error {
			v := &vetting{file: file, pageSize: uint64(x.pageSize)}
			v.claimed = make([]bool, uint64(tx.Size())/v.pageSize)
			sound := v.tree(uint64(tx.Cursor().Bucket().Root()), nil, true)
			if !sound || freelist && !v.freelist(uint64(tx.ID())%boltMetaPages) {
				return fmt.Errorf("%w: the index's pages do not fit together", ErrDamaged)
			}
			return nil
		})
	})
}

func (v *vetting) claim(id uint64) bool {
	if id < boltMetaPages || id >= uint64(len(v.claimed)) || v.claimed[id] {
		return false
	}
	v.claimed[id] = true
	return true
}

// read returns nil for pages that cannot be read.
func (v *vetting) read(id, pages uint64) []byte {
	buf := make([]byte, pages*v.pageSize)
	if _, err := v.file.ReadAt(buf, int64(id*v.pageSize)); err != nil {
		return nil
	}
	return buf
}

// page claims and returns a page with those that continue it, or nil.
func (v *vetting) page(id uint64) []byte {
	if !v.claim(id) {
		return nil
	}
	page := v.read(id, 1)
	if page == nil || native(page, 0, 8) != id {
		return nil
	}
	further := native(page, 12, 4)
	for i := range further {
		if !v.claim(id + 1 + i) {
			return nil
		}
	}
	if further > 0 {
		return v.read(id, 1+further)
	}
	return page
}

// native returns the number of a given size at an offset.
func native(b []byte, at, size uint64) uint64 {
	switch size {
	case 2:
		return uint64(binary.NativeEndian.Uint16(b[at:]))
	case 4:
		return uint64(binary.NativeEndian.Uint32(b[at:]))
	}
	return binary.NativeEndian.Uint64(b[at:])
}

func (v *vetting) tree(id uint64, firstKey []byte, top bool) bool {
	return v.node(v.page(id), firstKey, top)
}

// node vets a page that must begin with firstKey, if that is set. The top tree holds buckets, and the others values.
func (v *vetting) node(page, firstKey []byte, top bool) bool {
	if len(page) < boltHeader {
		return false
	}
	kind, count := native(page, 8, 2), native(page, 10, 2)
	if kind != boltBranch && kind != boltLeaf || count == 0 || boltHeader+count*boltElement > uint64(len(page)) {
		return false
	}
	for i := range count {
		at := boltHeader + i*boltElement
		start, keyLength, valueLength := at+native(page, at, 4), native(page, at+4, 4), uint64(0)
		if kind == boltLeaf {
			start, keyLength, valueLength = at+native(page, at+4, 4), native(page, at+8, 4), native(page, at+12, 4)
		}
		if start+keyLength+valueLength > uint64(len(page)) {
			return false
		}
		key, value := page[start:][:keyLength], page[start+keyLength:][:valueLength]
		switch {
		case i == 0 && firstKey != nil && !bytes.Equal(key, firstKey),
			kind == boltBranch && !v.tree(native(page, at+8, 8), key, top),
			kind == boltLeaf && (native(page, at, 4) != 0) != top,
			kind == boltLeaf && top && !v.bucket(value):
			return false
		}
	}
	return true
}

func (v *vetting) bucket(value []byte) bool {
	if len(value) < boltBucket {
		return false
	}
	if root := native(value, 0, 8); root != 0 {
		return v.tree(root, nil, false)
	}
	inline := value[boltBucket:]
	// bbolt frees any page whose id is not zero.
	return len(inline) >= boltHeader && native(inline, 0, 8) == 0 && native(inline, 8, 2) == boltLeaf && v.node(inline, nil, false)
}

func (v *vetting) freelist(metaPage uint64) bool {
	meta := v.read(metaPage, 1)
	if meta == nil {
		return false
	}
	page := v.page(native(meta, boltFreelistAt, 8))
	if page == nil || native(page, 8, 2) != boltFreelist {
		return false
	}
	count, ids := native(page, 10, 2), page[boltHeader:]
	if count == boltLongFreelist {
		count, ids = native(ids, 0, 8), ids[8:]
	}
	for i := range count {
		if i >= uint64(len(ids))/8 || !v.claim(native(ids, 8*i, 8)) {
			return false
		}
	}
	return true
}
