//go:build !linux || race

package nowait

import (
	"net"
	"os"
)

// The race detector learns from ordinary reads and writes what happened before what.

func readCached(*os.File, []byte, int64) int { return 0 }

func wrap(c net.Conn) net.Conn { return c }
