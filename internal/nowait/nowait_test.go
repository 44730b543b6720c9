package nowait_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"flexsh/internal/nowait"
	"flexsh/internal/testutil"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func pair(t *testing.T) (near, far net.Conn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	near, err = net.Dial("tcp", l.Addr().String())
	must(t, err)
	far, err = l.Accept()
	must(t, err)
	t.Cleanup(func() { near.Close(); far.Close() })
	return nowait.Conn(near), nowait.Conn(far)
}

func TestAConnectionCarriesMoreThanItsBuffersAndThenEnds(t *testing.T) {
	near, far := pair(t)
	data, sent := noise(16<<20), make(chan error, 1)
	go func() {
		_, err := near.Write(data)
		sent <- errors.Join(err, near.Close())
	}()
	got, err := io.ReadAll(far)
	if must(t, errors.Join(err, <-sent)); !bytes.Equal(got, data) {
		t.Errorf("%d bytes arrived, and they are not those sent", len(got))
	}
	testutil.Eventually(t, "a write to the closed end fails", func() bool {
		_, err := far.Write([]byte("x"))
		return err != nil
	})
}

func TestDeadlinesAndClosingEndAConnectionsWaits(t *testing.T) {
	near, _ := pair(t)
	must(t, near.SetDeadline(time.Now().Add(10*time.Millisecond)))
	if n, err := near.Write(make([]byte, 64<<20)); n == 64<<20 || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a write that nobody reads gave %d, %v", n, err)
	}
	if n, err := near.Read(make([]byte, 1)); n != 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a late read gave %d, %v", n, err)
	}
	must(t, near.Close())
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
		t.Errorf("a read after closing gave %v", err)
	}
}

func TestReadAtAgreesWithTheFilesOwn(t *testing.T) {
	const far = 5 << 30
	f, err := os.Create(filepath.Join(t.TempDir(), "file"))
	must(t, err)
	defer f.Close()
	for _, offset := range []int64{0, far} {
		_, err := f.WriteAt(noise(10000), offset)
		must(t, err)
	}
	for _, offset := range []int64{-1, 0, 1, 9000, far - 5000, far + 9000, far + 10000, 2 * far} {
		for _, size := range []int{0, 1, 20000} {
			got, want := make([]byte, size), make([]byte, size)
			n, err := nowait.ReadAt(f, got, offset)
			wantN, wantErr := f.ReadAt(want, offset)
			if n != wantN || (err == nil) != (wantErr == nil) || errors.Is(err, io.EOF) != errors.Is(wantErr, io.EOF) || !bytes.Equal(got, want) {
				t.Errorf("%d bytes at %d gave %d, %v; want %d, %v", size, offset, n, err, wantN, wantErr)
			}
		}
	}
}
