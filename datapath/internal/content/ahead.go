package content

import (
	"context"
	"slices"
	"sync"
	"weak"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
)

const (
	// aheadFiles is how many files of a volume are followed at once.
	aheadFiles = 8
	// leastAhead is the smallest read that takes longer to fetch and verify than to copy.
	leastAhead = 32 << 10
)

// Ahead speeds a client that reads a file in order, one request at a time: while the
// client takes one reply, the next is fetched and verified. That is served only if no
// transaction has changed the store since, so it is just what a read would find.
type Ahead struct {
	Store *store.Store

	mu sync.Mutex
	// Weak, so that an idle volume holds no memory.
	streams [aheadFiles]weak.Pointer[stream]
}

// stream is where the last read of a file ended, and what follows if that has been fetched.
type stream struct {
	mu           sync.Mutex // taken within a transaction
	file, offset uint64
	data         []byte
	changes      uint64 // the store's, when data was read
}

func (a *Ahead) stream(file uint64) *stream {
	a.mu.Lock()
	defer a.mu.Unlock()
	slot := &a.streams[file%aheadFiles]
	s := slot.Value()
	if s == nil {
		s = new(stream)
		*slot = weak.Make(s)
	}
	return s
}

// Read is f.Read for a client. Size is the file's.
func (a *Ahead) Read(ctx context.Context, f File, offset uint64, buf []byte, size uint64) error {
	later := vfs.Later(ctx)
	if later == nil || len(buf) < leastAhead || len(f.layers) > 0 || f.Tx.Writable() {
		return f.Read(offset, buf)
	}
	s := a.stream(f.ID)
	s.mu.Lock()
	defer s.mu.Unlock()
	inOrder := s.file == f.ID && s.offset == offset
	if inOrder && s.changes == f.Tx.Changes() && len(buf) <= len(s.data) {
		copy(buf, s.data)
	} else if err := f.Read(offset, buf); err != nil {
		return err
	}
	s.file, s.offset, s.data = f.ID, offset+uint64(len(buf)), s.data[:0]
	if next := Span(s.offset, len(buf)).Within(Range{End: size}).Len(); inOrder && next >= leastAhead {
		*later = func() { s.fetch(a.Store, int(next)) }
	}
	return nil
}

// fetch leaves any failure for the client's own read to meet.
func (s *stream) fetch(from *store.Store, length int) {
	_ = from.View(func(tx *store.Tx) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.data, s.changes = slices.Grow(s.data[:0], length)[:length], tx.Changes()
		if err := (File{Image: Live(tx, nil), ID: s.file}).Read(s.offset, s.data); err != nil || tx.Failed() {
			s.data = s.data[:0]
		}
		return nil
	})
}
