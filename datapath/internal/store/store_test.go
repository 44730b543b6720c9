package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"flexsh/internal/disk"
	"flexsh/internal/testutil"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func newDir(tb testing.TB) string {
	tb.Helper()
	dir := filepath.Join(tb.TempDir(), "volume")
	must(tb, Format(dir, func(func(string, []byte)) {}))
	return dir
}

func open(tb testing.TB, dir string, d disk.Disk) *Store {
	tb.Helper()
	s, err := Open(dir, d)
	must(tb, err)
	tb.Cleanup(func() { _ = s.Close() })
	return s
}

// putPage stores a page filled with text under key, with pad bytes of padding in the value.
func putPage(tx *Tx, key, text string, pad int) error {
	dropPage(tx, key)
	page := make([]byte, PageSize)
	for at := 0; at < PageSize; at += 64 {
		copy(page[at:], text)
	}
	pages, err := tx.WritePages(nil, page)
	if err != nil {
		return err
	}
	value := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, pages[0].Addr), pages[0].Sum)
	tx.Put(key, append(value, make([]byte, pad)...))
	return nil
}

func pageIn(value []byte) Page {
	return Page{Addr: binary.BigEndian.Uint64(value), Sum: binary.BigEndian.Uint32(value[8:])}
}

func dropPage(tx *Tx, key string) {
	if value := tx.Get(key); value != nil {
		tx.FreePage(pageIn(value))
		tx.Delete(key)
	}
}

// contents returns the text of every key's page.
func contents(s *Store) (map[string]string, error) {
	all := map[string]string{}
	return all, s.View(func(tx *Tx) error {
		for key, value := range tx.Scan("k", "") {
			page := make([]byte, PageSize)
			if err := tx.ReadPages([]Page{pageIn(value)}, page); err != nil {
				return err
			}
			all[key] = strings.TrimRight(string(page[:64]), "\x00")
		}
		if used := tx.UsedBytes(); used != uint64(len(all))*PageSize {
			return fmt.Errorf("%d keys use %d bytes", len(all), used)
		}
		return nil
	})
}

func TestAPowerLossKeepsEverySyncedTransactionAndNoPartOfAnother(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng, dir, d := rand.New(rand.NewPCG(seed, 1)), newDir(t), &disk.Volatile{Blank: seed%2 == 1}
			// Any of these may survive: the state at the last sync, or a later one.
			states := []map[string]string{{}}
			var lastStamp uint64
			for life := range 12 {
				s := open(t, dir, d)
				got, err := contents(s)
				must(t, err)
				if !slices.ContainsFunc(states, func(m map[string]string) bool { return maps.Equal(m, got) }) {
					t.Fatalf("life %d began in none of the %d states since the last sync", life, len(states))
				}
				if stamp := s.Stamp(); stamp <= lastStamp {
					t.Fatalf("stamp %d follows %d", stamp, lastStamp)
				}
				states = []map[string]string{got}
				for step := range 1 + rng.IntN(150) {
					next := randomUpdate(t, s, rng, states[len(states)-1], fmt.Sprint(life, ".", step))
					if states = append(states, next); rng.IntN(6) == 0 {
						must(t, s.Sync())
						states = states[len(states)-1:]
					}
				}
				got, err = contents(s)
				if err != nil || !maps.Equal(got, states[len(states)-1]) {
					t.Fatalf("life %d does not show its own changes (%v)", life, err)
				}
				lastStamp = s.Stamp()
				must(t, d.LosePower(rng))
				_ = s.Close()
			}
		})
	}
}

// randomUpdate runs a transaction, sometimes undone, and returns the state after it.
// Its values are padded so that the journal turns often and now and then overflows.
func randomUpdate(t *testing.T, s *Store, rng *rand.Rand, state map[string]string, text string) map[string]string {
	t.Helper()
	next, undone := maps.Clone(state), errors.New("undone")
	err := s.Update(func(tx *Tx) error {
		for range 1 + rng.IntN(4) {
			key, pad := fmt.Sprint("k", rng.IntN(30)), rng.IntN(50<<10)
			if rng.IntN(500) == 0 {
				pad = halfSize
			}
			if rng.IntN(4) == 0 {
				dropPage(tx, key)
				delete(next, key)
			} else {
				next[key] = text
				must(t, putPage(tx, key, text, pad))
			}
		}
		if rng.IntN(10) == 0 {
			return undone
		}
		return nil
	})
	if errors.Is(err, undone) {
		return state
	}
	must(t, err)
	return next
}

func TestOverwritingReusesSpace(t *testing.T) {
	dir := newDir(t)
	s := open(t, dir, &disk.Volatile{})
	for i := range 5000 {
		must(t, s.Update(func(tx *Tx) error { return putPage(tx, fmt.Sprint("k", i%10), "text", 0) }))
		must(t, s.Sync())
	}
	info, err := os.Stat(filepath.Join(dir, dataFile))
	must(t, err)
	if pages := (info.Size() - pagesStart) / PageSize; pages > chunkPages {
		t.Errorf("10 live pages take %d on disk", pages)
	}
}

func TestAFullDiskFailsTheTransactionAndNothingElse(t *testing.T) {
	d := &disk.Volatile{}
	s := open(t, newDir(t), d)
	must(t, s.Update(func(tx *Tx) error { return putPage(tx, "k1", "before", 0) }))
	d.FailWrites(syscall.ENOSPC)
	for _, change := range []func(*Tx) error{
		func(tx *Tx) error { return putPage(tx, "k1", "lost", 0) },
		func(tx *Tx) error { dropPage(tx, "k1"); return nil },
	} {
		if err := s.Update(change); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("got %v, want ENOSPC", err)
		}
	}
	d.FailWrites(nil)
	must(t, s.Update(func(tx *Tx) error { return putPage(tx, "k2", "after", 0) }))
	if got, err := contents(s); err != nil || !maps.Equal(got, map[string]string{"k1": "before", "k2": "after"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func flipBit(t *testing.T, path string, offset int64, bit int) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	var b [1]byte
	_, err = f.ReadAt(b[:], offset)
	must(t, err)
	b[0] ^= 1 << bit
	_, err = f.WriteAt(b[:], offset)
	must(t, errors.Join(err, f.Close()))
}

func fill(t testing.TB, s *Store, keys int) map[string]string {
	t.Helper()
	want := map[string]string{}
	for i := range keys {
		key := fmt.Sprint("k", i)
		want[key] = "text of " + key
		must(t, s.Update(func(tx *Tx) error { return putPage(tx, key, want[key], 20) }))
		must(t, s.Sync())
	}
	return want
}

func TestAFlippedBitInAPageIsNeverServed(t *testing.T) {
	dir := newDir(t)
	s := open(t, dir, &disk.Volatile{})
	fill(t, s, 3)
	flipBit(t, filepath.Join(dir, dataFile), pageOffset(1)+100, 3)
	if _, err := contents(s); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v, want damage", err)
	}
}

func TestAFlippedBitInTheIndexIsRefusedOrHarmless(t *testing.T) {
	dir := newDir(t)
	s := open(t, dir, &disk.Volatile{})
	want := fill(t, s, 150)
	must(t, s.Close())
	path := filepath.Join(dir, indexFile)
	intact, err := os.ReadFile(path)
	must(t, err)
	var targets []int64
	for i, b := range intact {
		if b != 0 {
			targets = append(targets, int64(i))
		}
	}
	rng, refused := rand.New(rand.NewPCG(1, 2)), 0
	for range 40 {
		// A damaged index that bbolt panics over stays locked, so each trial gets a new file.
		must(t, errors.Join(os.Remove(path), os.WriteFile(path, intact, 0o600)))
		offset := targets[rng.IntN(len(targets))]
		flipBit(t, path, offset, rng.IntN(8))
		s, err := Open(dir, &disk.Volatile{})
		if err != nil {
			refused++
			continue
		}
		if got, err := contents(s); err == nil && !maps.Equal(got, want) {
			t.Errorf("a flip at %d changed the contents unnoticed", offset)
		}
		_ = s.Close()
	}
	if refused == 0 {
		t.Error("no flip was noticed")
	}
}

func TestDamageWithinTheJournalIsNotTakenForItsEnd(t *testing.T) {
	dir, d := newDir(t), &disk.Volatile{}
	s := open(t, dir, d)
	fill(t, s, 5)
	must(t, d.LosePower(rand.New(rand.NewPCG(1, 1))))
	_ = s.Close()
	flipBit(t, filepath.Join(dir, dataFile), journalStart+headerSize+3, 0)
	if _, err := Open(dir, d); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v, want damage", err)
	}
}

func TestDamageToTheLastSyncedPageIsNotTakenForATornWrite(t *testing.T) {
	dir, d := newDir(t), &disk.Volatile{}
	s := open(t, dir, d)
	fill(t, s, 2)
	testutil.Eventually(t, "the idle store has proven its last change", func() bool { return s.unproven() == 0 })
	must(t, d.LosePower(rand.New(rand.NewPCG(1, 1))))
	_ = s.Close()
	flipBit(t, filepath.Join(dir, dataFile), pageOffset(1), 0)
	s = open(t, dir, d)
	if got, err := contents(s); !errors.Is(err, ErrDamaged) || s.Undone() != "" {
		t.Errorf("got %v, %v and %q; want damage", got, err, s.Undone())
	}
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	dir := newDir(t)
	flipBit(t, filepath.Join(dir, dataFile), int64(len(magic)+3), 1)
	read := func() []byte {
		data, err := os.ReadFile(filepath.Join(dir, dataFile))
		index, indexErr := os.ReadFile(filepath.Join(dir, indexFile))
		must(t, errors.Join(err, indexErr))
		return append(data, index...)
	}
	before := read()
	if _, err := Open(dir, disk.Host{}); err == nil || !strings.Contains(err.Error(), "format version 3") {
		t.Errorf("got %v", err)
	}
	if !bytes.Equal(before, read()) {
		t.Error("the files were changed")
	}
}

func TestALostIndexIsNotAnEmptyVolume(t *testing.T) {
	dir := newDir(t)
	must(t, os.Remove(filepath.Join(dir, indexFile)))
	if _, err := Open(dir, disk.Host{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func FuzzJournal(f *testing.F) {
	j := journal{salt: 7}
	f.Add(j.encode(&Tx{written: []run{{1, 2, 3}}, undo: []change{{now: entry{"k", []byte("v")}}}}, 0))
	f.Fuzz(func(t *testing.T, area []byte) {
		findRecords(area, 7)
		if _, entries, ok := decodeBody(area); ok && len(entries) > len(area) {
			t.Errorf("%d bytes gave %d entries", len(area), len(entries))
		}
	})
}
