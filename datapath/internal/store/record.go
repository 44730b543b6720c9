package store

import (
	"encoding/binary"
	"fmt"
	"iter"

	"flexsh/datapath/internal/codec"
)

// Key builds a key from a table's one-byte prefix and numbers, which sort in order.
func Key(table string, numbers ...uint64) string {
	key := append(make([]byte, 0, 32), table...)
	for _, n := range numbers {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return string(key)
}

// Number returns the i-th number of a key that Key built.
func Number(key string, i int) uint64 { return binary.BigEndian.Uint64([]byte(key[1+8*i:][:8])) }

// Decode returns the record in a value, or nil for a nil value. A value that
// is no such record fails the transaction.
func Decode[T any](tx *Tx, value []byte) *T {
	if value == nil {
		return nil
	}
	record, err := codec.Decode[T](value)
	if err != nil {
		tx.Fail(fmt.Errorf("%w: %w", ErrDamaged, err))
	}
	return record
}

// Load returns the record at a key, or nil if there is none.
func Load[T any](tx *Tx, key string) *T { return Decode[T](tx, tx.Get(key)) }

// Save puts a record at a key.
func Save[T any](tx *Tx, key string, record *T) { tx.Put(key, codec.Encode(record)) }

// Records is Scan for keys that hold records.
func Records[T any](tx *Tx, prefix, from string) iter.Seq2[string, *T] {
	return func(yield func(string, *T) bool) {
		for key, value := range tx.Scan(prefix, from) {
			if record := Decode[T](tx, value); record == nil || !yield(key, record) {
				return
			}
		}
	}
}

// Uint returns the number in a value that UintValue made; a nil value is zero.
func Uint(value []byte) uint64 {
	n, _ := binary.Uvarint(value)
	return n
}

// CutUint returns the number that a value begins with, and the rest.
func CutUint(value []byte) (n uint64, rest []byte) {
	n, size := binary.Uvarint(value)
	return n, value[max(size, 0):]
}

// UintValue returns a value that holds n.
func UintValue(n uint64) []byte { return binary.AppendUvarint(nil, n) }
