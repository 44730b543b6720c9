package store

import (
	"slices"

	"github.com/google/btree"
	bolt "go.etcd.io/bbolt"
)

// entry is a key's newest value; nil means that the key is deleted.
type entry struct {
	key   string
	value []byte
}

// overlay holds changes that the index does not have yet.
type overlay = btree.BTreeG[entry]

func newOverlay() *overlay {
	return btree.NewG(32, func(a, b entry) bool { return a.key < b.key })
}

// change is one Put or Delete, with what the overlay had before it.
type change struct {
	now, was entry
	existed  bool
}

// Tx is a transaction. Keys begin with a printable character, and values read
// are valid until the transaction ends and must not be changed.
//
// Key operations return no errors. If one meets damage, it acts as if the key
// were absent and the whole transaction fails, whatever its function returns.
// So effects outside the store belong in OnCommit.
type Tx struct {
	store    *Store
	writable bool
	past     *past // nil unless it is Inspect's
	err      error
	read     *bolt.Tx     // nil once the transaction's function has returned
	cursor   *bolt.Cursor // made when first needed

	undo      []change
	written   []run
	allocated int
	freed     []uint64
	onCommit  []func()
}

// run runs a transaction on the present. Its read of the index begins before fn can
// take a lock: an index that must grow waits for all reads and holds up new ones, so
// one begun later could deadlock with a view that awaits that lock.
func (tx *Tx) run(fn func(*Tx) error) error {
	err := guarded(func() (err error) {
		tx.read, err = tx.store.index.db.Begin(false)
		return err
	})
	if err != nil {
		return err
	}
	defer func() {
		_ = tx.read.Rollback() // ending a read cannot fail
		tx.read = nil
	}()
	return tx.outcome(fn(tx))
}

// outcome returns why the transaction has failed, or else err.
func (tx *Tx) outcome(err error) error {
	if tx.err != nil {
		return tx.err
	}
	return err
}

// Fail makes the transaction fail with err, unless it has failed already.
func (tx *Tx) Fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// Failed reports whether the transaction will fail, whatever its function returns.
func (tx *Tx) Failed() bool { return tx.err != nil }

// Writable reports whether the transaction may change anything.
func (tx *Tx) Writable() bool { return tx.writable }

// Changes counts the transactions that have changed the store since it was opened.
func (tx *Tx) Changes() uint64 { return tx.store.changes }

// Stamp is the store's Stamp.
func (tx *Tx) Stamp() uint64 { return tx.store.Stamp() }

// OnCommit has done called if the transaction commits, before any other begins. It may read no key.
func (tx *Tx) OnCommit(done func()) {
	tx.mustWrite()
	tx.onCommit = append(tx.onCommit, done)
}

func (tx *Tx) mustWrite() {
	if !tx.writable {
		panic("store: a change in a read-only transaction")
	}
}

// mustRun exposes a late read wherever its key lies. One in the index would seem to be absent.
func (tx *Tx) mustRun() {
	if tx.read == nil && tx.past == nil {
		panic("store: a read after the transaction's end")
	}
}

// Get returns a key's value, or nil if it has none.
func (tx *Tx) Get(key string) []byte {
	if tx.past != nil {
		return tx.past.get(tx, key)
	}
	tx.mustRun()
	if e, ok := tx.store.active.Get(entry{key: key}); ok {
		return e.value
	}
	return tx.getOlder(key)
}

// getOlder returns the value that lies beneath the active overlay.
func (tx *Tx) getOlder(key string) []byte {
	if c := tx.store.frozen; c != nil {
		if e, ok := c.changes.Get(entry{key: key}); ok {
			return e.value
		}
	}
	if e, ok := tx.seekIndex(key); ok && e.key == key {
		return e.value
	}
	return nil
}

// seekIndex returns the index's first entry at or after from.
func (tx *Tx) seekIndex(from string) (entry, bool) {
	return tx.readIndex(func() (entry, error) { return seek(tx.cursor, from) })
}

// readIndex returns the entry that a move of a cursor finds.
func (tx *Tx) readIndex(move func() (entry, error)) (e entry, ok bool) {
	err := guarded(func() (err error) {
		if tx.cursor == nil {
			tx.cursor = tx.read.Bucket([]byte(bucketName)).Cursor()
		}
		e, err = move()
		return err
	})
	tx.Fail(err)
	return e, e.key != ""
}

// Put sets a key's value, and keeps the slice.
func (tx *Tx) Put(key string, value []byte) {
	tx.mustWrite()
	if value == nil {
		value = []byte{}
	}
	now := entry{key, value}
	was, existed := tx.store.active.ReplaceOrInsert(now)
	tx.undo = append(tx.undo, change{now, was, existed})
}

// Delete removes a key, if it is there.
func (tx *Tx) Delete(key string) {
	tx.mustWrite()
	c := change{now: entry{key: key}}
	if tx.getOlder(key) != nil {
		c.was, c.existed = tx.store.active.ReplaceOrInsert(c.now)
	} else if c.was, c.existed = tx.store.active.Delete(c.now); !c.existed {
		return
	}
	tx.undo = append(tx.undo, c)
}

// DeleteAll removes every key with a prefix.
func (tx *Tx) DeleteAll(prefix string) {
	for key := range tx.Scan(prefix, "") {
		tx.Delete(key)
	}
}

func (tx *Tx) undoKeys() {
	for _, c := range slices.Backward(tx.undo) {
		if c.existed {
			tx.store.active.ReplaceOrInsert(c.was)
		} else {
			tx.store.active.Delete(c.now)
		}
	}
}

// moveTo takes the transaction's changes out of the active overlay and makes
// fresh, holding only them, the active one.
func (tx *Tx) moveTo(fresh *overlay) {
	tx.undoKeys()
	for i := range tx.undo {
		c := &tx.undo[i]
		c.was, c.existed = fresh.ReplaceOrInsert(c.now)
	}
	tx.store.active = fresh
}

func (tx *Tx) rollback() {
	tx.undoKeys()
	for _, r := range tx.written {
		for i := range r.pages {
			tx.store.pages.giveBack(r.addr + i)
		}
	}
}
