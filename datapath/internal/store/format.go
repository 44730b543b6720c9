package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"flexsh/internal/build"
	"flexsh/internal/disk"
)

// The data file is a header page, two journal halves, and then the pages.
const (
	dataFile    = "data"
	indexFile   = "index"
	draftSuffix = ".new"

	magic = "flexsh volume\n"
	// formatVersion covers both files and every record kept in them.
	formatVersion = 1

	// PageSize is the unit of allocation and of checksums.
	PageSize     = 4096
	journalStart = PageSize
	halfSize     = 2<<20 - PageSize
	// pagesStart is round, so that the host can cache each word of the page map in one piece.
	pagesStart = 4 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// Format creates a store in dir holding the keys that fill puts, whole or not
// at all. It leaves an existing store as it is.
func Format(dir string, fill func(put func(key string, value []byte))) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	draft := dir + draftSuffix
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if err := os.MkdirAll(draft, 0o700); err != nil {
		return err
	}
	if err := writeHeader(filepath.Join(draft, dataFile)); err != nil {
		return err
	}
	first := newOverlay()
	fill(func(key string, value []byte) { first.ReplaceOrInsert(entry{key, value}) })
	if err := createIndex(filepath.Join(draft, indexFile), first); err != nil {
		return err
	}
	if err := disk.SyncDir(draft); err != nil {
		return err
	}
	if err := os.Rename(draft, dir); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(dir))
}

// Destroy deletes the closed store in dir, or what an interrupted Format left of it.
func Destroy(dir string) error { return errors.Join(os.RemoveAll(dir), os.RemoveAll(dir+draftSuffix)) }

func writeHeader(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = f.Write(binary.BigEndian.AppendUint32([]byte(magic), formatVersion)); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

func checkHeader(file disk.File) error {
	header := make([]byte, len(magic)+4)
	if err := readAt(file, header, 0); err != nil {
		return err
	}
	if string(header[:len(magic)]) != magic {
		return fmt.Errorf("%w: the data file does not begin as a volume's does", ErrDamaged)
	}
	if version := binary.BigEndian.Uint32(header[len(magic):]); version != formatVersion {
		return build.FormatError("the volume", int(version), formatVersion)
	}
	return nil
}

// readAt reads zeros beyond the end of the file, as it does in a hole.
func readAt(file disk.File, buf []byte, offset int64) error {
	n, err := file.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		clear(buf[n:])
		return nil
	}
	return err
}
