// Package logbook keeps a node's latest records of one kind, as lines of JSON.
package logbook

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"sync"
)

// Kept is the fewest records that a full book holds. It holds at most twice as many.
const Kept = 10000

// Book is a file of records and its predecessor. Records survive a killed
// process; the latest may be lost with the host's power.
type Book[T any] struct {
	path  string
	mu    sync.Mutex
	file  *os.File
	lines int
}

// Open opens a book, or begins one.
func Open[T any](path string) (*Book[T], error) {
	b := &Book[T]{path: path}
	data, err := readIfThere(path)
	if b.lines = bytes.Count(data, []byte("\n")); err == nil {
		b.file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	}
	if err == nil && len(data) > 0 && data[len(data)-1] != '\n' {
		_, err = b.file.WriteString("\n") // the last record was torn
	}
	return b, err
}

func readIfThere(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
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
		if err := os.Rename(b.path, b.path+".old"); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		fresh, err := os.OpenFile(b.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		b.file.Close()
		b.file, b.lines = fresh, 0
	}
	b.lines++
	_, err = b.file.Write(append(line, '\n'))
	return err
}

// All returns the records, oldest first, leaving out any that is torn.
func (b *Book[T]) All() (records []T, err error) {
	b.mu.Lock()
	older, olderErr := readIfThere(b.path + ".old")
	newer, newerErr := readIfThere(b.path)
	b.mu.Unlock()
	for line := range bytes.Lines(append(older, newer...)) {
		var record T
		if json.Unmarshal(line, &record) == nil {
			records = append(records, record)
		}
	}
	return records, errors.Join(olderErr, newerErr)
}

// Close closes the book.
func (b *Book[T]) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.file.Close()
}
