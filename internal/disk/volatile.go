package disk

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	sectorSize = 512
	// cacheSize is how much of a file may be unsynced. Older writes count as having reached the disk.
	cacheSize = 32 << 20
)

// ErrPowerLost is returned by files that were open when the power failed.
var ErrPowerLost = errors.New("the disk has lost power")

// Volatile is the host's file system with a write cache that a power failure empties.
type Volatile struct {
	// Durable passes syncs on to the host. Without it they only mark what is to survive LosePower.
	Durable bool
	// Blank leaves zeros where a write is lost, instead of what was there, which spares reading before
	// each write. A volume cannot tell: it never overwrites anything that it may still need.
	Blank bool

	mu    sync.Mutex
	files []*volatileFile
	// writeFault and syncFault are nil while the disk works.
	writeFault, syncFault atomic.Pointer[error]
}

type volatileFile struct {
	File
	disk *Volatile
	dead atomic.Bool

	mu sync.Mutex
	// unsynced undoes the writes that no sync has covered, oldest first. Settled
	// counts the writes before those, and bytes is the length of those there are.
	unsynced       []undo
	settled, bytes int
}

// undo is what a write replaced. Beyond old, up to length, that counts as zeros.
type undo struct {
	offset int64
	length int
	old    []byte
}

// Open implements Disk.
func (v *Volatile) Open(path string) (File, error) {
	file, err := Host{}.Open(path)
	if err != nil {
		return nil, err
	}
	f := &volatileFile{File: file, disk: v}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.files = append(v.files, f)
	return f, nil
}

// FailWrites makes every write fail with err, until it is called with nil.
func (v *Volatile) FailWrites(err error) { v.writeFault.Store(&err) }

// FailSyncs does the same for syncs.
func (v *Volatile) FailSyncs(err error) { v.syncFault.Store(&err) }

// LosePower undoes a random share of the sectors that were not synced, from
// none to all, and fails every open file. Files opened afterwards work.
func (v *Volatile) LosePower(rng *rand.Rand) (err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, f := range v.files {
		f.dead.Store(true)
	}
	share := []float64{0, 0.01, 0.5, 1, 1}[rng.IntN(5)]
	for _, f := range v.files {
		err = errors.Join(err, f.lose(func() bool { return rng.Float64() < share }))
	}
	v.files = nil
	return err
}

// lose undoes the unsynced writes to the chosen sectors.
func (f *volatileFile) lose(choose func() bool) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	lost := map[int64]bool{}
	for _, u := range slices.Backward(f.unsynced) {
		old := append(u.old, make([]byte, u.length-len(u.old))...) //nolint:gocritic // the record is not used again
		for at := u.offset; len(old) > 0; {
			sector, n := at/sectorSize, min(int(sectorSize-at%sectorSize), len(old))
			if _, decided := lost[sector]; !decided {
				lost[sector] = choose()
			}
			if lost[sector] {
				_, writeErr := f.File.WriteAt(old[:n], at)
				err = errors.Join(err, writeErr)
			}
			at, old = at+int64(n), old[n:]
		}
	}
	return err
}

func (f *volatileFile) failure(fault *atomic.Pointer[error]) error {
	if f.dead.Load() {
		return ErrPowerLost
	}
	if err := fault.Load(); err != nil {
		return *err
	}
	return nil
}

func (f *volatileFile) WriteAt(data []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.failure(&f.disk.writeFault); err != nil {
		return 0, err
	}
	var old []byte
	if !f.disk.Blank {
		old = make([]byte, len(data))
		if _, err := f.File.ReadAt(old, offset); err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
	}
	for f.unsynced, f.bytes = append(f.unsynced, undo{offset, len(data), old}), f.bytes+len(data); f.bytes > cacheSize; {
		f.settle(f.settled + 1)
	}
	return f.File.WriteAt(data, offset)
}

// settle makes the file's first n writes safe.
func (f *volatileFile) settle(n int) {
	for ; f.settled < n; f.settled++ {
		f.bytes -= f.unsynced[0].length
		f.unsynced[0], f.unsynced = undo{}, f.unsynced[1:]
	}
}

func (f *volatileFile) ReadAt(buf []byte, offset int64) (int, error) {
	if f.dead.Load() {
		return 0, ErrPowerLost
	}
	return f.File.ReadAt(buf, offset)
}

func (f *volatileFile) Sync() (err error) {
	f.mu.Lock()
	covered := f.settled + len(f.unsynced)
	f.mu.Unlock()
	if f.disk.Durable {
		err = f.File.Sync()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err = errors.Join(err, f.failure(&f.disk.syncFault)); err == nil {
		f.settle(covered)
	}
	return err
}

func (f *volatileFile) Close() error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	f.disk.files = slices.DeleteFunc(f.disk.files, func(other *volatileFile) bool { return other == f })
	return f.File.Close()
}
