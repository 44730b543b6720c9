package disk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ErrLocked reports that another process has a directory.
var ErrLocked = errors.New("another process is using the directory")

// Lock takes a directory for this process, through a file in it, until the
// result is closed or the process ends. It makes the directory if need be.
func Lock(dir, name string) (f *os.File, err error) {
	if err = MkdirAll(dir); err == nil {
		f, err = os.OpenFile(filepath.Join(dir, name), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; choose another directory with --dir", err)
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, ErrLocked
		}
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	return f, nil
}
