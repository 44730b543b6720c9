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

// Writer writes to one file, from any number of goroutines.
type Writer struct {
	client       *Client
	file         Handle
	how          nfs3.Stability
	acknowledged atomic.Int64
	verifier     atomic.Pointer[uint64] // of the first write that awaits the COMMIT
}

// NewWriter returns a writer whose writes are stable, or else durable only after Commit.
func (c *Client) NewWriter(file Handle, stable bool) *Writer {
	if stable {
		return &Writer{client: c, file: file, how: nfs3.FileSync}
	}
	return &Writer{client: c, file: file, how: nfs3.Unstable}
}

// Write stores all of data, one request at a time.
func (w *Writer) Write(ctx context.Context, offset uint64, data []byte) error {
	for len(data) > 0 {
		done, err := w.client.Write(ctx, w.file, offset, data[:min(len(data), maxRequest)], w.how)
		switch {
		case err != nil:
			return err
		case done.Count == 0:
			return errNoProgress
		case done.Stability < w.how:
			return errors.New("the server did not make a stable write durable")
		}
		w.acknowledged.Add(int64(done.Count))
		if done.Stability == nfs3.Unstable && !w.verifier.CompareAndSwap(nil, &done.Verifier) && *w.verifier.Load() != done.Verifier {
			return ErrUnstableLost
		}
		offset, data = offset+uint64(done.Count), data[done.Count:]
	}
	return nil
}

// Commit makes the writes that have returned durable, if any is not.
func (w *Writer) Commit(ctx context.Context) error {
	want := w.verifier.Load()
	if want == nil {
		return nil
	}
	got, err := w.client.Commit(ctx, w.file)
	if err == nil && got != *want {
		return ErrUnstableLost
	}
	return err
}

// WriteAt stores all of data with stable writes, one at a time.
func (c *Client) WriteAt(ctx context.Context, file Handle, offset uint64, data []byte) error {
	return c.NewWriter(file, true).Write(ctx, offset, data)
}

// Upload writes r to a file from its start, and returns how many bytes the
// server acknowledged. Without an error they are all durable.
func (c *Client) Upload(ctx context.Context, file Handle, r io.Reader, t Transfer) (int64, error) {
	w := c.NewWriter(file, !t.Unstable)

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
			err := w.Write(ctx, at, buf[:n])
			failed.CompareAndSwap(false, err != nil)
			buffers <- buf
			return err
		})
	}
	err := writes.Wait()
	if err == nil && !errors.Is(readErr, io.EOF) && !errors.Is(readErr, io.ErrUnexpectedEOF) {
		err = readErr
	}
	if err == nil {
		err = w.Commit(ctx)
	}
	return w.acknowledged.Load(), err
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
