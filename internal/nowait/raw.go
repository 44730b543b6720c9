//go:build linux && !race

package nowait

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// readCached reads as much as the host has in memory, which may be nothing.
func readCached(f *os.File, buf []byte, offset int64) (n int) {
	raw, err := f.SyscallConn()
	if err != nil {
		return 0
	}
	// Whatever fails here, the ordinary read that follows reports.
	_ = raw.Control(func(fd uintptr) {
		part := unix.Iovec{Base: unsafe.SliceData(buf)}
		part.SetLen(len(buf))
		got, _, errno := unix.RawSyscall6(unix.SYS_PREADV2, fd, uintptr(unsafe.Pointer(&part)), 1, uintptr(offset), uintptr(offset>>32), unix.RWF_NOWAIT)
		if errno == 0 {
			n = int(got)
		}
	})
	return n
}

type socket struct {
	net.Conn
	raw syscall.RawConn
}

func wrap(c net.Conn) net.Conn {
	if host, ok := c.(syscall.Conn); ok {
		if raw, err := host.SyscallConn(); err == nil {
			return socket{c, raw}
		}
	}
	return c
}

func transfer(call, fd uintptr, data []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

func (s socket) Read(buf []byte) (n int, err error) {
	var errno syscall.Errno
	err = s.raw.Read(func(fd uintptr) bool {
		n, errno = transfer(syscall.SYS_READ, fd, buf)
		return errno != syscall.EAGAIN
	})
	switch {
	case err == nil && errno != 0:
		err = os.NewSyscallError("read", errno)
	case err == nil && n == 0 && len(buf) > 0:
		err = io.EOF
	}
	return n, err
}

func (s socket) Write(data []byte) (written int, err error) {
	var errno syscall.Errno
	err = s.raw.Write(func(fd uintptr) bool {
		for errno = 0; errno == 0 && written < len(data); {
			var n int
			n, errno = transfer(syscall.SYS_WRITE, fd, data[written:])
			written += n
		}
		return errno != syscall.EAGAIN
	})
	if err == nil && errno != 0 {
		err = os.NewSyscallError("write", errno)
	}
	return written, err
}
