package disk

import (
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
)

const sectorSize = 512

// ErrPowerLost is returned by files that were open when the power failed.
var ErrPowerLost = errors.New("the disk has lost power")

// Volatile is the host's file system with a write cache that a power failure
// empties. Its syncs only mark what is to survive: they do not reach the host's disk.
type Volatile struct {
	mu    sync.Mutex
	files []*volatileFile
	fault error
}

type volatileFile struct {
	File
	disk *Volatile
	dead bool
	// synced holds the last synced contents of each sector written since.
	synced map[int64][]byte
}

// Open implements Disk.
func (v *Volatile) Open(path string) (File, error) {
	file, err := Host{}.Open(path)
	if err != nil {
		return nil, err
	}
	f := &volatileFile{File: file, disk: v, synced: map[int64][]byte{}}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.files = append(v.files, f)
	return f, nil
}

// FailWrites makes every write fail with err, until it is called with nil.
func (v *Volatile) FailWrites(err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.fault = err
}

// LosePower undoes a random share of the sectors that were not synced, from
// none to all, and fails every open file. Files opened afterwards work.
func (v *Volatile) LosePower(rng *rand.Rand) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	lost := []float64{0, 0.01, 0.5, 1, 1}[rng.IntN(5)]
	var err error
	for _, f := range v.files {
		f.dead = true
		for _, sector := range slices.Sorted(maps.Keys(f.synced)) {
			if rng.Float64() < lost {
				_, writeErr := f.File.WriteAt(f.synced[sector], sector*sectorSize)
				err = errors.Join(err, writeErr)
			}
		}
	}
	v.files = nil
	return err
}

func (f *volatileFile) WriteAt(data []byte, offset int64) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.dead {
		return 0, ErrPowerLost
	}
	if f.disk.fault != nil {
		return 0, f.disk.fault
	}
	first, end := offset/sectorSize, (offset+int64(len(data))+sectorSize-1)/sectorSize
	old := make([]byte, (end-first)*sectorSize)
	if _, err := f.File.ReadAt(old, first*sectorSize); err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	for sector := first; sector < end; sector++ {
		if f.synced[sector] == nil {
			f.synced[sector] = old[(sector-first)*sectorSize:][:sectorSize]
		}
	}
	return f.File.WriteAt(data, offset)
}

func (f *volatileFile) ReadAt(buf []byte, offset int64) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.dead {
		return 0, ErrPowerLost
	}
	return f.File.ReadAt(buf, offset)
}

func (f *volatileFile) Sync() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.dead {
		return ErrPowerLost
	}
	clear(f.synced)
	return nil
}

func (f *volatileFile) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	f.disk.files = slices.DeleteFunc(f.disk.files, func(other *volatileFile) bool { return other == f })
	return f.File.Close()
}
