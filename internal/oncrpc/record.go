package oncrpc

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"math/bits"
	"sync"
)

const (
	// MaxRecord is the size of the largest call or reply: 1 MiB of data and its headers.
	MaxRecord = 1<<20 + headroom

	headroom     = 2 << 10
	lastFragment = 1 << 31
	maxFragments = 4096
	// Reads larger than the read buffer bypass it, so bulk data is not copied.
	readBufferBytes = 8 << 10
)

// buffer is a pooled byte slice.
type buffer struct {
	bytes []byte
	class int
}

// bufferPool holds buffers whose sizes are powers of two, from 1 KiB to 1 MiB,
// plus headroom, so that a usual transfer size and its headers just fit.
type bufferPool [11]sync.Pool

// get returns a buffer of at least n bytes, which is at most MaxRecord.
func (p *bufferPool) get(n int) *buffer {
	class := bits.Len(uint(max(n-headroom-1, 0)) >> 10)
	if b, ok := p[class].Get().(*buffer); ok {
		return b
	}
	return &buffer{bytes: make([]byte, 1<<(10+class)+headroom), class: class}
}

func (p *bufferPool) put(b *buffer) { p[b.class].Put(b) }

// grow returns a buffer of at least n bytes that starts with kept, in exchange for b.
func (p *bufferPool) grow(b *buffer, kept []byte, n int) *buffer {
	larger := p.get(n)
	copy(larger.bytes, kept)
	p.put(b)
	return larger
}

// readRecord joins one record's fragments, and returns them and their length.
func readRecord(r *bufio.Reader, pool *bufferPool) (*buffer, int, error) {
	b, size := pool.get(0), 0
	for range maxFragments {
		head, err := r.Peek(4)
		if err != nil {
			return nil, 0, err
		}
		mark := binary.BigEndian.Uint32(head)
		_, _ = r.Discard(4) // cannot fail after Peek
		n := int(mark &^ lastFragment)
		if n > MaxRecord-size {
			return nil, 0, fmt.Errorf("an RPC record is larger than %d bytes", MaxRecord)
		}
		if size+n > len(b.bytes) {
			b = pool.grow(b, b.bytes[:size], size+n)
		}
		if _, err := io.ReadFull(r, b.bytes[size:size+n]); err != nil {
			return nil, 0, err
		}
		size += n
		if mark&lastFragment != 0 {
			return b, size, nil
		}
	}
	return nil, 0, fmt.Errorf("an RPC record has more than %d fragments", maxFragments)
}

// seal fills in the mark of a record that goes on for extra bytes after head.
func seal(head []byte, extra int) {
	binary.BigEndian.PutUint32(head, lastFragment|uint32(len(head)-4+extra))
}
