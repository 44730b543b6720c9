package content

import (
	"bytes"
	"iter"
	"strings"

	"flexsh/datapath/internal/store"
)

// HeldBytes returns the size of the pages that only snapshots refer to.
func HeldBytes(tx *store.Tx) uint64 { return store.Uint(tx.Get(heldKey)) * PageSize }

func addHeld(tx *store.Tx, pages int) {
	if pages != 0 {
		tx.Put(heldKey, store.UintValue(store.Uint(tx.Get(heldKey))+uint64(pages)))
	}
}

// layer yields the keys in a snapshot's layer with their wrapped values.
func layer(tx *store.Tx, snapshot uint32, prefix string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		lead := layerKey(snapshot, "")
		for key, saved := range tx.Scan(lead+prefix, "") {
			if !yield(key[len(lead):], saved) {
				return
			}
		}
	}
}

// except returns the block in value, less the pages that any of the other values has.
func except(tx *store.Tx, value []byte, others ...[]byte) *block {
	b := decodeBlock(tx, value)
	for _, other := range others {
		o := decodeBlock(tx, other)
		for i := range b.slots() {
			if b.shares(o, i) {
				b.present &^= 1 << i
			}
		}
	}
	return b
}

// only is except as a list of pages.
func only(tx *store.Tx, value []byte, others ...[]byte) (pages []store.Page) {
	b := except(tx, value, others...)
	for i := range b.slots() {
		pages = append(pages, b.pages[i])
	}
	return pages
}

func free(tx *store.Tx, pages []store.Page) int {
	for _, p := range pages {
		tx.FreePage(p)
	}
	return len(pages)
}

// SnapshotBytes returns the size of the pages that snapshots[i] has and nothing newer has.
func SnapshotBytes(tx *store.Tx, snapshots []uint32, i int) (total uint64) {
	newer := At(tx, snapshots, i+1)
	for key, saved := range layer(tx, snapshots[i], blockTable) {
		total += uint64(len(only(tx, unwrap(saved), newer.Get(key)))) * PageSize
	}
	return total
}

// DropSnapshot removes the layer of snapshots[i]. Values that the snapshot
// before it was borrowing move there.
func DropSnapshot(tx *store.Tx, snapshots []uint32, i int) {
	newer, freed := At(tx, snapshots, i+1), 0
	for key, saved := range layer(tx, snapshots[i], "") {
		var older []byte
		if i > 0 {
			olderKey := layerKey(snapshots[i-1], key)
			if tx.Get(olderKey) == nil {
				tx.Put(olderKey, bytes.Clone(saved))
			}
			older = unwrap(tx.Get(olderKey))
		}
		if strings.HasPrefix(key, blockTable) {
			freed += free(tx, only(tx, unwrap(saved), older, newer.Get(key)))
		}
		tx.Delete(layerKey(snapshots[i], key))
	}
	addHeld(tx, -freed)
}

// Restore makes the live image equal to its newest snapshot, and returns the
// keys with the given prefix that this changed.
func Restore(tx *store.Tx, newest uint32, prefix string) (changed []string) {
	revived := 0
	for key, saved := range layer(tx, newest, "") {
		value := unwrap(saved)
		if strings.HasPrefix(key, blockTable) {
			live := tx.Get(key)
			free(tx, only(tx, live, value))
			revived += len(only(tx, value, live))
		} else if strings.HasPrefix(key, prefix) {
			changed = append(changed, key)
		}
		if value == nil {
			tx.Delete(key)
		} else {
			tx.Put(key, bytes.Clone(value))
		}
		tx.Delete(layerKey(newest, key))
	}
	addHeld(tx, -revived)
	return changed
}
