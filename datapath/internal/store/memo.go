package store

import "sync/atomic"

// memoSlots bounds a Memo, at about 15 MB for records of a few hundred bytes.
const memoSlots = 1 << 15

// Memo is a table of records keyed by a number, which spares transactions from finding
// and decoding one again. Every change to the table must go through it. It is safe for
// concurrent use.
//
// It holds only committed values: a change empties the record's slot at once, and a slot is
// filled by a commit or by a transaction that only reads, which never runs beside a change.
type Memo[T any] struct {
	Table string
	// Clone returns a copy that shares nothing which either may change.
	Clone func(*T) *T

	slots atomic.Pointer[[memoSlots]atomic.Pointer[memoized[T]]]
}

type memoized[T any] struct {
	number uint64
	record *T
}

func (m *Memo[T]) slot(number uint64) *atomic.Pointer[memoized[T]] {
	if m.slots.Load() == nil {
		m.slots.CompareAndSwap(nil, new([memoSlots]atomic.Pointer[memoized[T]]))
	}
	return &m.slots.Load()[number%memoSlots]
}

// Load returns a record, or nil. In a read-only transaction it is shared, and must not be changed.
func (m *Memo[T]) Load(tx *Tx, number uint64) *T {
	tx.mustRun()
	slot := m.slot(number)
	switch known := slot.Load(); {
	case known == nil || known.number != number || tx.past != nil:
	case tx.writable:
		return m.Clone(known.record)
	default:
		return known.record
	}
	record := Load[T](tx, Key(m.Table, number))
	if record != nil && !tx.writable && tx.past == nil && !tx.Failed() {
		slot.Store(&memoized[T]{number, record})
	}
	return record
}

// Save puts a record.
func (m *Memo[T]) Save(tx *Tx, number uint64, record *T) {
	Save(tx, Key(m.Table, number), record)
	m.change(tx, number, &memoized[T]{number, m.Clone(record)})
}

// Delete removes a record.
func (m *Memo[T]) Delete(tx *Tx, number uint64) {
	tx.Delete(Key(m.Table, number))
	m.change(tx, number, nil)
}

func (m *Memo[T]) change(tx *Tx, number uint64, to *memoized[T]) {
	slot := m.slot(number)
	slot.Store(nil)
	tx.OnCommit(func() { slot.Store(to) })
}
