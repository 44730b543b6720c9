// Package nowait makes system calls that do not wait, without announcing them to the
// scheduler. Announcing one wakes the runtime's monitor thread in an idle process, and that
// costs a client which waits for each reply about a tenth of its rate.
//
// A read that misses the host's cache does not wait for the disk, but may start it, which
// keeps the thread for some hundreds of microseconds.
package nowait

import (
	"net"
	"os"
)

// Conn returns a connection that behaves as c does. If c is a socket, its own Read and Write go unused.
func Conn(c net.Conn) net.Conn { return wrap(c) }

// ReadAt is f.ReadAt.
func ReadAt(f *os.File, buf []byte, offset int64) (int, error) {
	cached := 0
	if offset >= 0 { // -1 would mean the file's position
		cached = readCached(f, buf, offset)
	}
	rest, err := f.ReadAt(buf[cached:], offset+int64(cached))
	return cached + rest, err
}
