// Package disk is the seam between a volume and the storage under it.
package disk

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"flexsh/internal/nowait"
)

// File is a volume's data file. Only what Sync has covered survives a power loss.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Sync() error
}

// Disk opens data files.
type Disk interface {
	// Open opens an existing file for reading and writing.
	Open(path string) (File, error)
}

// Host is the machine's own file system.
type Host struct{}

// Open implements Disk.
func (Host) Open(path string) (File, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return hostFile{f}, nil
}

type hostFile struct{ *os.File }

func (f hostFile) ReadAt(buf []byte, offset int64) (int, error) {
	return nowait.ReadAt(f.File, buf, offset)
}

// SyncDir makes the creation, removal and renaming of a directory's entries durable.
func SyncDir(path string) error {
	d, err := os.Open(path)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}

// MkdirAll makes a directory for its owner alone, and any above it, durably.
func MkdirAll(path string) error {
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	if parent := filepath.Dir(path); parent != path { // "." cannot be read in a directory that the user cannot enter
		if err := MkdirAll(parent); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// Replace durably gives a file, readable by its owner alone, new contents. A crash leaves the old or the new.
func Replace(path string, data []byte) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = f.Sync()
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}
