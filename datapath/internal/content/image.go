// Package content stores file data in a store's pages, and gives the volume's
// keys their snapshots. Origins and caches both keep their files in it.
//
// A snapshot is a layer of old values. The first change to a key after the
// newest snapshot saves the old value in that snapshot's layer, so a snapshot's
// value for a key is the first one found in its layer, the newer layers and the
// live keys, in that order. Pages are never overwritten and never copied: one is
// freed when neither the value before it nor the value after it refers to it.
package content

import (
	"iter"
	"slices"

	"flexsh/datapath/internal/store"
)

// Tables of this package.
const (
	blockTable = "b" // file, block number: block
	layerTable = "v" // snapshot, then the key: 0 if it was absent, or 1 and its value
	heldKey    = "H" // pages held by snapshots alone
)

// Image is the live volume or one snapshot, within a transaction.
type Image struct {
	Tx *store.Tx
	// layers are the snapshots that are searched before the live keys, oldest first.
	layers []uint32
	// newest is the snapshot that changes to the live image must preserve, or 0.
	newest uint32
}

// Live returns the live image of a volume with the given snapshots, oldest first.
func Live(tx *store.Tx, snapshots []uint32) Image {
	if len(snapshots) == 0 {
		return Image{Tx: tx}
	}
	return Image{Tx: tx, newest: snapshots[len(snapshots)-1]}
}

// At returns the read-only image of snapshots[i]. Past the last snapshot it
// reads the live keys.
func At(tx *store.Tx, snapshots []uint32, i int) Image {
	return Image{Tx: tx, layers: snapshots[i:]}
}

func layerKey(snapshot uint32, key string) string {
	return store.Key(layerTable, uint64(snapshot)) + key
}

func unwrap(saved []byte) []byte {
	if saved[0] == 0 {
		return nil
	}
	return saved[1:]
}

// Get returns a key's value in the image, or nil.
func (m Image) Get(key string) []byte {
	for _, snapshot := range m.layers {
		if saved := m.Tx.Get(layerKey(snapshot, key)); saved != nil {
			return unwrap(saved)
		}
	}
	return m.Tx.Get(key)
}

// Scan is store.Tx.Scan for the image.
func (m Image) Scan(prefix, from string) iter.Seq2[string, []byte] {
	if len(m.layers) == 0 {
		return m.Tx.Scan(prefix, from)
	}
	return func(yield func(string, []byte) bool) {
		for key := m.firstKey(prefix, from); key != ""; key = m.firstKey(prefix, key+"\x00") {
			if value := m.Get(key); value != nil && !yield(key, value) {
				return
			}
		}
	}
}

// firstKey returns the first key at or after from that any layer or the live image mentions.
func (m Image) firstKey(prefix, from string) (first string) {
	search := func(lead string) {
		for key := range m.Tx.Scan(lead+prefix, lead+from) {
			if key = key[len(lead):]; first == "" || key < first {
				first = key
			}
			break
		}
	}
	search("")
	for _, snapshot := range m.layers {
		search(layerKey(snapshot, ""))
	}
	return first
}

// Put sets a key in the live image.
func (m Image) Put(key string, value []byte) {
	m.preserve(key)
	m.Tx.Put(key, value)
}

// Delete removes a key from the live image.
func (m Image) Delete(key string) {
	m.preserve(key)
	m.Tx.Delete(key)
}

// preserve saves a key's value for the newest snapshot, and returns that snapshot's value.
func (m Image) preserve(key string) []byte {
	if len(m.layers) > 0 {
		panic("content: a change to a snapshot")
	}
	if m.newest == 0 {
		return nil
	}
	saved := m.Tx.Get(layerKey(m.newest, key))
	if saved == nil {
		saved = []byte{0}
		if value := m.Tx.Get(key); value != nil {
			saved = slices.Concat([]byte{1}, value)
		}
		m.Tx.Put(layerKey(m.newest, key), saved)
	}
	return unwrap(saved)
}
