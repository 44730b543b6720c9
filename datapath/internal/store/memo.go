package store

import "sync/atomic"

// memoSlots bounds a Memo, at about 15 MB for records of a few hundred bytes.
const memoSlots = 1 << 15

// Memo is a table of records keyed by a number, which spares read-only transactions
// from finding and decoding one again. Every change to the table must go through it.
// It is safe for concurrent use.
//
// Only transactions that cannot write fill it, and none of those runs beside one that
// can, so it never holds a value that is out of date or not committed.
type Memo[T any] struct {
	Table string
	slots atomic.Pointer[[memoSlots]atomic.Pointer[memoized[T]]]
}

type memoized[T any] struct {
	number uint64
	record T
}

// Load returns a record, or nil. In a read-only transaction it is shared, and must not be changed.
func (m *Memo[T]) Load(tx *Tx, number uint64) *T {
	if tx.writable || tx.past != nil {
		return Load[T](tx, Key(m.Table, number))
	}
	if m.slots.Load() == nil {
		m.slots.CompareAndSwap(nil, new([memoSlots]atomic.Pointer[memoized[T]]))
	}
	slot := &m.slots.Load()[number%memoSlots]
	if known := slot.Load(); known != nil && known.number == number {
		return &known.record
	}
	record := Load[T](tx, Key(m.Table, number))
	if record != nil && tx.err == nil {
		slot.Store(&memoized[T]{number, *record})
	}
	return record
}

// Save puts a record.
func (m *Memo[T]) Save(tx *Tx, number uint64, record *T) {
	Save(tx, Key(m.Table, number), record)
	m.forget(number)
}

// Delete removes a record.
func (m *Memo[T]) Delete(tx *Tx, number uint64) {
	tx.Delete(Key(m.Table, number))
	m.forget(number)
}

func (m *Memo[T]) forget(number uint64) {
	if slots := m.slots.Load(); slots != nil {
		slots[number%memoSlots].Store(nil)
	}
}
