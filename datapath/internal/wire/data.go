package wire

import (
	"math/bits"
	"sync"

	"flexsh/datapath/internal/vfs"
)

// pooledAbove is the size above which a message's data is worth using again.
const pooledAbove = 64 << 10

// dataPools hold slices of twice, four, eight and sixteen times pooledAbove. They
// serve flushes and reads, sent and received: what lies idle in a pool counts as
// live, so a pool for each would have the heap grow to twice their sum.
var dataPools [4]sync.Pool

// poolFor returns the pool for n bytes, or nil, and the capacity of its slices.
func poolFor(n int) (pool *sync.Pool, capacity int) {
	if n <= pooledAbove || n > vfs.MaxIO {
		return nil, n
	}
	class := bits.Len(uint(n-1)/pooledAbove) - 1
	return &dataPools[class], 2 * pooledAbove << class
}

// NewData returns n bytes for a message's data. They may hold another's, so the caller must fill them all.
func NewData(n int) []byte {
	pool, capacity := poolFor(n)
	if pool != nil {
		if data, ok := pool.Get().(*[]byte); ok {
			return (*data)[:n]
		}
	}
	return make([]byte, n, capacity)
}

// Recycle offers a message's data to NewData. Nothing may refer to it afterwards. Calling it is optional.
func Recycle(data []byte) {
	if pool, capacity := poolFor(cap(data)); pool != nil && capacity == cap(data) {
		pool.Put(new(data))
	}
}
