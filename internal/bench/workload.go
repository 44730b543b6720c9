package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/internal/nfs3"
)

// Workload is how a client writes a file.
type Workload struct {
	FileBytes    uint64
	RequestBytes int
	// InFlight is how many unstable writes a buffered client has under way before it
	// commits them all. Zero is a client that sends stable writes, one at a time.
	InFlight int
}

// contents makes the requests of one file. No 4 KiB of them compresses or equals
// another, in any file, and making them takes next to no time.
type contents struct {
	file uint64
	buf  []byte
}

func newContents(name string, requestBytes int) contents {
	c := contents{buf: make([]byte, requestBytes)}
	for _, b := range []byte(name) {
		c.file = 257*c.file + uint64(b)
	}
	_, _ = rand.NewChaCha8([32]byte{}).Read(c.buf) // it neither fails nor reads short
	return c
}

// at returns the request at an offset of a file of some size. It is valid until the next call.
func (c contents) at(offset, size uint64) []byte {
	for i := 0; i+16 <= len(c.buf); i += 4096 {
		binary.LittleEndian.PutUint64(c.buf[i:], c.file)
		binary.LittleEndian.PutUint64(c.buf[i+8:], offset+uint64(i))
	}
	return c.buf[:min(uint64(len(c.buf)), size-offset)]
}

// Writing is one file's writes, ready to be timed.
type Writing struct {
	Workload
	name    string
	streams []contents // one for each request in flight
}

// Prepare does what a file's writing needs that should not be timed.
func (w Workload) Prepare(name string) *Writing {
	ready := &Writing{Workload: w, name: name}
	for range max(w.InFlight, 1) {
		ready.streams = append(ready.streams, newContents(name, w.RequestBytes))
	}
	return ready
}

// Create makes the file and fills it.
func (w *Writing) Create(ctx context.Context, in Folder) error {
	file, err := in.Create(ctx, w.name, w.InFlight == 0)
	if err != nil {
		return fmt.Errorf("cannot create %s: %w", w.name, err)
	}
	return w.Fill(ctx, file)
}

// Fill writes all of a file, and closes it.
func (w *Writing) Fill(ctx context.Context, file File) error {
	var requests atomic.Uint64
	next := func() uint64 { return (requests.Add(1) - 1) * uint64(w.RequestBytes) }
	err := Together(ctx, len(w.streams), func(ctx context.Context, i int) (err error) {
		for offset := next(); offset < w.FileBytes && err == nil; offset = next() {
			err = file.WriteAt(ctx, w.streams[i].at(offset, w.FileBytes), offset)
		}
		return err
	})
	if closeErr := file.Close(ctx); err == nil {
		err = closeErr
	}
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", w.name, err)
	}
	return nil
}

// Together runs n tasks at once. The first to fail stops the others.
func Together(ctx context.Context, n int, task func(ctx context.Context, i int) error) error {
	if n == 1 {
		return task(ctx, 0)
	}
	group, ctx := errgroup.WithContext(ctx)
	for i := range n {
		group.Go(func() error { return task(ctx, i) })
	}
	return group.Wait()
}

// Seconds returns how long some work takes.
func Seconds(work func() error) (float64, error) {
	start := time.Now()
	err := work()
	return time.Since(start).Seconds(), err
}

// FileName returns the name of one writer's file.
func FileName(stem string, writer int) string { return fmt.Sprintf("%s.%d", stem, writer) }

// Write has each writer create a file of its own, and returns the seconds until all are durable.
func (w Workload) Write(ctx context.Context, stem string, writers ...Folder) (float64, error) {
	var files []*Writing
	for i := range writers {
		files = append(files, w.Prepare(FileName(stem, i)))
	}
	return Seconds(func() error {
		return Together(ctx, len(writers), func(ctx context.Context, i int) error { return files[i].Create(ctx, writers[i]) })
	})
}

// RemoveFiles removes what Write made, or the part that it got to.
func RemoveFiles(ctx context.Context, stem string, writers ...Folder) error {
	return Together(ctx, len(writers), func(ctx context.Context, i int) error {
		if err := writers[i].Remove(ctx, FileName(stem, i)); err != nil && !errors.Is(err, nfs3.ErrNotFound) {
			return fmt.Errorf("cannot remove %s: %w", FileName(stem, i), err)
		}
		return nil
	})
}

// Verify fails unless a file holds what the workload wrote to it.
func (w Workload) Verify(ctx context.Context, in NFSFolder, name string) error {
	c := &comparison{Workload: w, contents: newContents(name, w.RequestBytes)}
	n, err := in.Read(ctx, name, MaxRequest, c)
	if err == nil && uint64(n) != w.FileBytes {
		err = fmt.Errorf("it has %d bytes of %d", n, w.FileBytes)
	}
	if err != nil {
		return fmt.Errorf("%s does not read back as it was written: %w", name, err)
	}
	return nil
}

// comparison is a writer that takes only a workload's bytes.
type comparison struct {
	Workload
	contents
	offset   uint64
	expected []byte // the rest of the request at offset
}

func (c *comparison) Write(data []byte) (int, error) {
	for rest := data; len(rest) > 0; {
		if len(c.expected) == 0 {
			c.expected = c.at(c.offset, c.FileBytes)
		}
		n := min(len(rest), len(c.expected))
		if n == 0 || !bytes.Equal(rest[:n], c.expected[:n]) {
			return 0, fmt.Errorf("it differs near offset %d", c.offset)
		}
		rest, c.expected, c.offset = rest[n:], c.expected[n:], c.offset+uint64(n)
	}
	return len(data), nil
}
