package logbook

import (
	"io"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T) *Book[[]int] {
	b, err := Open[[]int](filepath.Join(t.TempDir(), "book"))
	must(t, err)
	t.Cleanup(func() { must(t, b.Close()) })
	return b
}

// filling is a disk with room for half a record.
type filling struct{ io.WriteCloser }

func (f filling) Write(p []byte) (int, error) {
	n, _ := f.WriteCloser.Write(p[:len(p)/2])
	return n, syscall.ENOSPC
}

func TestAPartialWriteCostsOnlyItsOwnRecord(t *testing.T) {
	b := open(t)
	sound := b.file
	if b.file = (filling{sound}); b.Add([]int{1, 1}) == nil {
		t.Fatal("the failure was not reported")
	}
	b.file = sound
	must(t, b.Add([]int{2}))
	all, err := Collect(b.Page)
	if must(t, err); len(all) != 1 || !slices.Equal(all[0], []int{2}) {
		t.Errorf("the book has %v", all)
	}
}

func TestPagesAreSmallAndMissNothingWhenTheFilesChange(t *testing.T) {
	b, added := open(t), 0
	add := func(records int) {
		for range records {
			must(t, b.Add(append(make([]int, 60), added)))
			added++
		}
	}
	add(2 * Kept)
	pages := 0
	all, err := Collect(func(at int64) (Page[[]int], error) {
		if pages++; pages == 4 { // within the newer file, which now becomes the older
			add(1)
		}
		return b.Page(at)
	})
	if must(t, err); pages != 5 || len(all) != added {
		t.Fatalf("%d pages have %d records of %d", pages, len(all), added)
	}
	for i, record := range all {
		if record[60] != i {
			t.Fatalf("record %d is in place %d", record[60], i)
		}
	}
}
