package disk

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func TestPowerLossKeepsWhatWasSyncedAndLosesOrTearsTheRest(t *testing.T) {
	const size = 8 * sectorSize
	synced, outcomes := append(bytes.Repeat([]byte{'s'}, size/2), make([]byte, size/2)...), map[int]bool{}
	for seed := range uint64(30) {
		path, v := filepath.Join(t.TempDir(), "data"), &Volatile{}
		must := func(_ int, err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		must(0, os.WriteFile(path, nil, 0o600))
		f, err := v.Open(path)
		must(0, err)
		must(f.WriteAt(synced[:size/2], 0))
		must(0, f.Sync())
		must(f.WriteAt(bytes.Repeat([]byte{'1'}, size-100), 100))
		must(f.WriteAt(bytes.Repeat([]byte{'2'}, size), 0))
		must(0, v.LosePower(rand.New(rand.NewPCG(seed, 0))))
		if err := f.Sync(); !errors.Is(err, ErrPowerLost) {
			t.Fatalf("a sync after the loss gave %v", err)
		}
		must(0, f.Close())
		got, err := os.ReadFile(path)
		must(0, err)
		kept := 0
		for at := 0; at < size; at += sectorSize {
			if sector := got[at : at+sectorSize]; bytes.Count(sector, []byte{'2'}) == sectorSize {
				kept++
			} else if !bytes.Equal(sector, synced[at:at+sectorSize]) {
				t.Fatalf("seed %d: the sector at %d is neither as synced nor as last written", seed, at)
			}
		}
		outcomes[kept] = true
	}
	if !outcomes[0] || !outcomes[size/sectorSize] || len(outcomes) < 3 {
		t.Errorf("the numbers of sectors kept were %v; want none, some and all", outcomes)
	}
}
