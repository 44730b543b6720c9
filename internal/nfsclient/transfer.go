package nfsclient

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"flexsh/internal/nfs3"
)

const (
	maxRequest     = 1 << 20
	defaultRequest = 256 << 10
)

var (
	// ErrUnstableLost reports that the server restarted before unstable writes were committed.
	ErrUnstableLost = errors.New("the server may have lost writes that were not yet committed: write the file again")

	errNoProgress = errors.New("the server answers but transfers nothing")
)

// Transfer says how to move a file. The zero value is one stable request of 256 KiB at a time.
type Transfer struct {
	RequestBytes int // at most 1 MiB
	// InFlight and Unstable apply to uploads. Unstable writes end with a COMMIT.
	InFlight int
	Unstable bool
}

func (t Transfer) requestBytes() int { return min(cmp.Or(t.RequestBytes, defaultRequest), maxRequest) }

// WriteAt stores all of data with stable writes, one at a time.
func (c *Client) WriteAt(ctx context.Context, file Handle, offset uint64, data []byte) error {
	return c.writeAll(ctx, file, offset, data, nfs3.FileSync, func(Written) error { return nil })
}

func (c *Client) writeAll(ctx context.Context, file Handle, offset uint64, data []byte, how nfs3.Stability, each func(Written) error) error {
	for len(data) > 0 {
		w, err := c.Write(ctx, file, offset, data[:min(len(data), maxRequest)], how)
		switch {
		case err != nil:
			return err
		case w.Count == 0:
			return errNoProgress
		case w.Stability < how:
			return errors.New("the server did not make a stable write durable")
		}
		if err := each(w); err != nil {
			return err
		}
		offset, data = offset+uint64(w.Count), data[w.Count:]
	}
	return nil
}

// Upload writes r to a file from its start, and returns how many bytes the
// server acknowledged. Without an error they are all durable.
func (c *Client) Upload(ctx context.Context, file Handle, r io.Reader, t Transfer) (int64, error) {
	how := nfs3.FileSync
	if t.Unstable {
		how = nfs3.Unstable
	}
	var acknowledged atomic.Int64
	var verifier atomic.Pointer[uint64] // of the first write that awaits the COMMIT
	record := func(w Written) error {
		acknowledged.Add(int64(w.Count))
		if w.Stability == nfs3.Unstable && !verifier.CompareAndSwap(nil, &w.Verifier) && *verifier.Load() != w.Verifier {
			return ErrUnstableLost
		}
		return nil
	}

	// Holding a buffer is the right to have a request in flight.
	buffers := make(chan []byte, max(t.InFlight, 1))
	for range cap(buffers) {
		buffers <- make([]byte, t.requestBytes())
	}
	var writes errgroup.Group
	var failed atomic.Bool
	var readErr error
	for offset := uint64(0); readErr == nil; {
		buf := <-buffers
		if failed.Load() {
			break
		}
		var n int
		n, readErr = io.ReadFull(r, buf)
		at := offset
		offset += uint64(n)
		writes.Go(func() error {
			err := c.writeAll(ctx, file, at, buf[:n], how, record)
			failed.CompareAndSwap(false, err != nil)
			buffers <- buf
			return err
		})
	}
	err := writes.Wait()
	if err == nil && !errors.Is(readErr, io.EOF) && !errors.Is(readErr, io.ErrUnexpectedEOF) {
		err = readErr
	}
	if want := verifier.Load(); err == nil && want != nil {
		var got uint64
		if got, err = c.Commit(ctx, file); err == nil && got != *want {
			err = ErrUnstableLost
		}
	}
	return acknowledged.Load(), err
}

// Download copies a file to w, one request at a time, and returns the bytes copied.
func (c *Client) Download(ctx context.Context, file Handle, w io.Writer, t Transfer) (int64, error) {
	buf := make([]byte, t.requestBytes())
	for total := int64(0); ; {
		n, eof, err := c.Read(ctx, file, uint64(total), buf)
		if err != nil {
			return total, err
		}
		if n == 0 && !eof {
			return total, errNoProgress
		}
		n, err = w.Write(buf[:n])
		total += int64(n)
		if eof || err != nil {
			return total, err
		}
	}
}
