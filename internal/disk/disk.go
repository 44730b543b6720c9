// Package disk is the seam between a volume and the storage under it.
package disk

import (
	"io"
	"os"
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

// SyncDir makes the creation, removal and renaming of a directory's entries durable.
func SyncDir(path string) error {
	d, err := os.Open(path)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}
