package store

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"flexsh/internal/disk"
)

// closedStore returns a store whose index has a branch page and free pages.
func closedStore(tb testing.TB) (dir string, index []byte, want map[string]string) {
	tb.Helper()
	dir = newDir(tb)
	s := open(tb, dir, &disk.Volatile{})
	want = fill(tb, s, 150)
	must(tb, s.Close())
	index, err := os.ReadFile(filepath.Join(dir, indexFile))
	must(tb, err)
	return dir, index, want
}

func TestAnIndexWhosePagesDoNotFitTogetherIsRefused(t *testing.T) {
	dir, intact, _ := closedStore(t)
	size := os.Getpagesize()
	for name, damage := range map[string]struct {
		kind   uint64
		change func(page []byte)
	}{
		"a page is its own child":      {boltBranch, func(page []byte) { copy(page[boltHeader+8:], page[:8]) }},
		"a page in use counts as free": {boltFreelist, func(page []byte) { copy(page[boltHeader:], page[:8]) }},
		"a page goes on for ever":      {boltLeaf, func(page []byte) { page[14] = 0x7f }},
	} {
		index := append([]byte(nil), intact...)
		for at := boltMetaPages * size; at < len(index); at += size {
			if native(index[at:], 8, 2) == damage.kind {
				damage.change(index[at:])
			}
		}
		must(t, os.WriteFile(filepath.Join(dir, indexFile), index, 0o600))
		if _, err := Open(dir, &disk.Volatile{}); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAKeyDamagedWhileTheIndexIsOpenIsNotTakenForAbsent(t *testing.T) {
	dir, _, want := closedStore(t)
	s, path := open(t, dir, &disk.Volatile{}), filepath.Join(dir, indexFile)
	index, err := os.ReadFile(path)
	must(t, err)
	refused := 0
	// Every key begins with k, in leaves and in branches.
	for at := range len(index) - 1 {
		if index[at] != 'k' || index[at+1] < '0' || index[at+1] > '9' {
			continue
		}
		flipBit(t, path, int64(at+at%2), at%8)
		for key := range want {
			err := s.View(func(tx *Tx) error {
				if tx.Get(key) == nil {
					return errors.New("it is absent")
				}
				return nil
			})
			if errors.Is(err, ErrDamaged) {
				refused++
			} else if err != nil {
				t.Fatalf("%s, with a flip at %d: %v", key, at, err)
			}
		}
		flipBit(t, path, int64(at+at%2), at%8)
	}
	if refused < len(want) {
		t.Errorf("only %d reads were refused", refused)
	}
}

// FuzzIndex overwrites a few bytes of an index. The store must refuse it or be whole.
func FuzzIndex(f *testing.F) {
	dir, intact, want := closedStore(f)
	for page := range len(intact) / os.Getpagesize() {
		f.Add(uint8(page), uint16(boltHeader+8), []byte{3})
	}
	f.Fuzz(func(t *testing.T, page uint8, offset uint16, patch []byte) {
		index, at := append([]byte(nil), intact...), (int(page)*os.Getpagesize()+int(offset))%len(intact)
		copy(index[at:], patch[:min(len(patch), 16)])
		must(t, os.WriteFile(filepath.Join(dir, indexFile), index, 0o600))
		s, err := Open(dir, &disk.Volatile{})
		if err != nil {
			return
		}
		defer s.Close()
		if got, err := contents(s); err != nil || !maps.Equal(got, want) {
			t.Errorf("the store opened with %d of its %d keys: %v", len(got), len(want), err)
		}
	})
}
