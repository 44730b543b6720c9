package store

import (
	"iter"
	"strings"

	bolt "go.etcd.io/bbolt"
)

// Scan yields in order the keys with a prefix, from the key from if that is
// later. The loop may change the key in hand, earlier ones, and any outside the prefix.
func (tx *Tx) Scan(prefix, from string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) { tx.scan(prefix, max(prefix, from), yield) }
}

func (tx *Tx) scan(prefix, from string, yield func(string, []byte) bool) {
	if tx.past != nil {
		tx.past.scan(tx, prefix, from, yield)
		return
	}
	tx.mustRun()
	active, frozen, index := overlayWalk{overlay: tx.store.active}, overlayWalk{}, indexWalk{tx: tx}
	if c := tx.store.frozen; c != nil {
		frozen.overlay = c.changes
	}
	active.seek(from)
	frozen.seek(from)
	index.head, _ = tx.seekIndex(from)
	for {
		var next entry
		for _, head := range [...]entry{active.head, frozen.head, index.head} { // in order of precedence
			if head.key != "" && (next.key == "" || head.key < next.key) {
				next = head
			}
		}
		if next.key == "" || !strings.HasPrefix(next.key, prefix) || next.value != nil && !yield(next.key, next.value) {
			return
		}
		if active.head.key == next.key {
			active.advance()
		}
		if frozen.head.key == next.key {
			frozen.advance()
		}
		if index.head.key == next.key {
			index.advance()
		}
	}
}

// overlayWalk goes through an overlay, which may be nil. Its head has no key at the end.
type overlayWalk struct {
	overlay *overlay
	head    entry
	// ahead follows head. Each search takes twice as many as the last, since most scans are short.
	ahead []entry
	batch int
}

const maxBatch = 64

func (w *overlayWalk) seek(from string) {
	if w.head, w.ahead = (entry{}), make([]entry, 0, w.batch); w.overlay == nil {
		return
	}
	w.overlay.AscendGreaterOrEqual(entry{key: from}, func(e entry) bool {
		if w.head.key == "" {
			w.head = e
		} else {
			w.ahead = append(w.ahead, e)
		}
		return len(w.ahead) < w.batch
	})
	w.batch = min(2*w.batch+1, maxBatch)
}

func (w *overlayWalk) advance() {
	if len(w.ahead) == 0 {
		w.seek(w.head.key + "\x00")
		return
	}
	w.head, w.ahead = w.ahead[0], w.ahead[1:]
}

// indexWalk is the same for the index.
type indexWalk struct {
	tx   *Tx
	head entry
	// own is at head, once the scan has gone on for long enough to pay for it.
	own   *bolt.Cursor
	steps int
}

func (w *indexWalk) advance() {
	w.head, _ = w.tx.readIndex(func() (entry, error) {
		if w.steps++; w.steps == 1 {
			return seek(w.tx.cursor, w.head.key+"\x00")
		}
		if w.own == nil {
			w.own = w.tx.cursor.Bucket().Cursor()
			w.own.Seek([]byte(w.head.key))
		}
		return step(w.own, w.head.key)
	})
}
