package content

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"flexsh/datapath/internal/store"
	"flexsh/internal/disk"
)

const modelSize = 3*blockSize + 100

// model is a file and its snapshots, kept both as plain bytes and in a store.
type model struct {
	rng       *rand.Rand
	live      []byte
	images    [][]byte
	snapshots []uint32
	version   uint64
}

func (m *model) span() Range {
	start := m.rng.Uint64N(modelSize)
	r := Span(start, 1+m.rng.IntN([]int{100, 3 * PageSize, modelSize}[m.rng.IntN(3)]))
	if m.rng.IntN(3) == 0 {
		r = r.Outer()
	}
	return r.Within(Range{End: modelSize})
}

func (m *model) step(tx *store.Tx) (err error) {
	m.version++
	f, r := File{Image: Live(tx, m.snapshots), ID: 7}, m.span()
	switch n, op := len(m.snapshots), m.rng.IntN(20); {
	case op < 10:
		copy(r.Of(m.live, 0), bytes.Repeat([]byte{byte(m.version), 1, 2}, int(r.Len())))
		_, err = f.Write(r.Start, r.Of(m.live, 0), m.version)
	case op < 12:
		clear(m.live[r.Start:])
		_, err = f.Cut(r.Start, m.version)
	case op < 14 && !r.Inner().Empty():
		clear(r.Inner().Of(m.live, 0))
		f.Punch(r)
	case op < 17 && n < 5:
		m.snapshots, m.images = append(m.snapshots, uint32(m.version)), append(m.images, bytes.Clone(m.live))
	case op < 19 && n > 0:
		i := m.rng.IntN(n)
		DropSnapshot(tx, m.snapshots, i)
		m.snapshots, m.images = slices.Delete(m.snapshots, i, i+1), slices.Delete(m.images, i, i+1)
	case n > 0:
		Restore(tx, m.snapshots[n-1], "i")
		copy(m.live, m.images[n-1])
	}
	return err
}

func (m *model) verify(tx *store.Tx) error {
	var held uint64
	for i, want := range append(slices.Clone(m.images), m.live) {
		r := m.span()
		got := bytes.Repeat([]byte{0xff}, int(r.Len()))
		if err := (File{Image: At(tx, m.snapshots, i), ID: 7}).Read(r.Start, got); err != nil {
			return err
		}
		if !bytes.Equal(got, r.Of(want, 0)) {
			return fmt.Errorf("image %d of %d differs within %v", i, len(m.images), r)
		}
		if i < len(m.snapshots) {
			held += SnapshotBytes(tx, m.snapshots, i)
		}
	}
	if held != HeldBytes(tx) {
		return fmt.Errorf("the snapshots add up to %d bytes, and the count says %d", held, HeldBytes(tx))
	}
	a := &Audit{}
	(&PageCheck{Audit: a, Tx: tx, Snapshots: m.snapshots, Path: func(file uint64, _ int) string { return fmt.Sprint(file) }}).Run()
	if len(a.Problems) > 0 {
		return fmt.Errorf("%v", a.Problems)
	}
	return nil
}

func openStore(t *testing.T) *store.Store {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "volume")
	if err := store.Format(dir, func(func(string, []byte)) {}); err != nil {
		t.Fatal(err)
	}
	s, err := store.Open(dir, &disk.Volatile{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestFilesAndSnapshotsAgreeWithPlainBytesAndLeakNoPage(t *testing.T) {
	for seed := range uint64(3) {
		s, m := openStore(t), &model{rng: rand.New(rand.NewPCG(seed, 3)), live: make([]byte, modelSize)}
		for step := range 250 {
			err := s.Update(m.step)
			if err == nil {
				err = s.View(m.verify)
			}
			if err != nil {
				t.Fatalf("seed %d, step %d: %v", seed, step, err)
			}
		}
	}
}

func TestChangedSinceNamesNewerPagesAndHolesAfterACut(t *testing.T) {
	err := openStore(t).Update(func(tx *store.Tx) error {
		f := File{Image: Live(tx, nil), ID: 7}
		for version, offset := range []uint64{0, blockSize, PageSize + 10} {
			if _, err := f.Write(offset, []byte("x"), uint64(version+1)); err != nil {
				return err
			}
		}
		if got, want := f.ChangedSince(From(0), 2, false), []Range{Span(PageSize, PageSize)}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		if got, want := f.ChangedSince(From(0), 2, true), []Range{{Start: PageSize, End: blockSize}, From(blockSize + PageSize)}; !slices.Equal(got, want) {
			t.Errorf("with holes: got %v, want %v", got, want)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func FuzzBlock(f *testing.F) {
	f.Add((&block{present: 5}).encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		var b, again block
		if b.decode(value) && (!again.decode(b.encode()) || again != b) {
			t.Error("a block changed when stored again")
		}
	})
}
