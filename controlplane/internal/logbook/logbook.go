// Package logbook keeps a node's latest records of one kind, as lines of JSON.
package logbook

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
)

// Kept is the fewest records that a full book holds. It holds at most twice as many.
const Kept = 10000

// pageBytes is about the size of a page. A full book can be too large for one message between nodes.
const pageBytes = 1 << 20

// Book is a file of records and its predecessor. Records survive a killed
// process; the latest may be lost with the host's power.
type Book[T any] struct {
	path  string
	mu    sync.Mutex
	file  io.WriteCloser
	lines int
	// torn says that the file may end within a record.
	torn bool
	// dropped counts the bytes given up since Open, so that a position outlasts a change of files.
	dropped int64
}

// Open opens a book, or begins one.
func Open[T any](path string) (*Book[T], error) {
	b := &Book[T]{path: path}
	data, err := os.ReadFile(path)
	if b.lines = bytes.Count(data, []byte("\n")); err == nil || errors.Is(err, fs.ErrNotExist) {
		b.file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	}
	b.torn = len(data) > 0 && data[len(data)-1] != '\n'
	return b, err
}

// Add appends a record.
func (b *Book[T]) Add(record T) error {
	line, err := json.Marshal(record)
	if err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.lines >= Kept {
		if err := b.rotate(); err != nil {
			return err
		}
	}
	if b.torn {
		line = append([]byte("\n"), line...)
	}
	_, err = b.file.Write(append(line, '\n'))
	if b.torn = err != nil; !b.torn {
		b.lines++
	}
	return err
}

func (b *Book[T]) rotate() error {
	old, oldErr := os.Stat(b.path + ".old")
	if err := os.Rename(b.path, b.path+".old"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	} else if err == nil && oldErr == nil {
		b.dropped += old.Size()
	}
	fresh, err := os.OpenFile(b.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	b.file.Close()
	b.file, b.lines, b.torn = fresh, 0, false
	return nil
}

// Page is some of a book's records, oldest first, without any that is torn.
type Page[T any] struct {
	Records []T
	// Next is the position of the next page, or zero after the last.
	Next int64
}

// Page returns the page at a position. The first is at zero.
func (b *Book[T]) Page(at int64) (Page[T], error) {
	lines, next, err := b.linesAt(at)
	page := Page[T]{Next: next}
	for line := range bytes.Lines(lines) {
		var record T
		if json.Unmarshal(line, &record) == nil {
			page.Records = append(page.Records, record)
		}
	}
	return page, err
}

func (b *Book[T]) linesAt(at int64) (lines []byte, next int64, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	start := b.dropped
	for _, path := range []string{b.path + ".old", b.path} {
		info, err := os.Stat(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, 0, err
		}
		end := start + info.Size()
		if at = max(at, start); at < end {
			lines, err = readLines(path, at-start)
			if next = at + int64(len(lines)); path == b.path && next >= end {
				next = 0
			}
			return lines, next, err
		}
		start = end
	}
	return nil, 0, nil
}

// readLines reads pageBytes of a file, and the rest of the last line.
func readLines(path string, offset int64) (lines []byte, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	_, err = file.Seek(offset, io.SeekStart)
	for r := bufio.NewReader(file); err == nil && len(lines) < pageBytes; {
		var line []byte
		line, err = r.ReadBytes('\n')
		lines = append(lines, line...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return lines, err
}

// Collect returns the records of a book's pages, as far as the first error.
func Collect[T any](pageAt func(at int64) (Page[T], error)) (records []T, err error) {
	for at := int64(0); ; {
		page, err := pageAt(at)
		if records, at = append(records, page.Records...), page.Next; err != nil || at == 0 {
			return records, err
		}
	}
}

// Close closes the book.
func (b *Book[T]) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.file.Close()
}
