package store

import "sync/atomic"

// memoSlots bounds a Memo, at about 15 MB for records of a few hundred bytes.
const memoSlots = 1 << 15

// Memo spares read-only transactions from decoding a record again. It knows a
// record by the very bytes that are stored, so it is never out of date. Its zero
// value is ready for use, and it is safe for concurrent use.
type Memo[T any] struct {
	slots atomic.Pointer[[memoSlots]atomic.Pointer[memoized[T]]]
}

type memoized[T any] struct {
	value  string
	record T
}

// Load returns the record of a table that has a number as its key, or nil. In a
// read-only transaction, what the record points to is shared and must not be changed.
func (m *Memo[T]) Load(tx *Tx, table string, number uint64) *T {
	value := tx.Get(Key(table, number))
	if value == nil || tx.writable {
		return Decode[T](tx, value)
	}
	if m.slots.Load() == nil {
		m.slots.CompareAndSwap(nil, new([memoSlots]atomic.Pointer[memoized[T]]))
	}
	slot := &m.slots.Load()[number%memoSlots]
	if known := slot.Load(); known != nil && known.value == string(value) {
		return new(known.record)
	}
	record := Decode[T](tx, value)
	if record != nil {
		slot.Store(&memoized[T]{string(value), *record})
	}
	return record
}
