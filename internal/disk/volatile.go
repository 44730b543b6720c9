package disk

import (
	"errors"
	"io"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	sectorSize = 512
	// cacheSize is how much of a file may be unsynced. Older writes count as having reached the disk.
	cacheSize = 4 << 20
)

// ErrPowerLost is returned by files that were open when the power failed.
var ErrPowerLost = errors.New("the disk has lost power")

// Volatile is the host's file system with a write cache that a power failure empties.
type Volatile struct {
	// Durable passes syncs on to the host. Without it they only mark what is to survive LosePower.
	Durable bool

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
	// end is known to be at or beyond the end of the file, once it is not negative.
	end int64
}

// undo is what a write replaced. Beyond old, up to length, that was zeros.
type undo struct {
	offset int64
	length int
	old    []byte
	pooled *[]byte // the memory of old
}

// undoPools hold memory by the power of two of its size.
var undoPools [bits.UintSize]sync.Pool

func (u *undo) pool() *sync.Pool { return &undoPools[bits.Len(uint(max(u.length, 1)-1))] }

// allocate gives old the write's length, and any contents.
func (u *undo) allocate() {
	if u.pooled, _ = u.pool().Get().(*[]byte); u.pooled == nil || len(*u.pooled) < u.length {
		u.pooled = new(make([]byte, u.length))
	}
	u.old = (*u.pooled)[:u.length]
}

// Open implements Disk.
func (v *Volatile) Open(path string) (File, error) {
	file, err := Host{}.Open(path)
	if err != nil {
		return nil, err
	}
	f := &volatileFile{File: file, disk: v, end: -1}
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

// lose returns the chosen sectors to what they held at the last sync.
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
	u := undo{offset: offset, length: len(data)}
	if f.end < 0 || offset < f.end {
		u.allocate()
		n, err := f.File.ReadAt(u.old, offset)
		if errors.Is(err, io.EOF) {
			f.end, u.old = offset+int64(n), u.old[:n]
		} else if err != nil {
			return 0, err
		}
	}
	if f.end >= 0 {
		f.end = max(f.end, offset+int64(len(data)))
	}
	for f.unsynced, f.bytes = append(f.unsynced, u), f.bytes+u.length; f.bytes > cacheSize; {
		f.settle(f.settled + 1)
	}
	return f.File.WriteAt(data, offset)
}

// settle makes the file's first n writes safe.
func (f *volatileFile) settle(n int) {
	for ; f.settled < n; f.settled++ {
		u := &f.unsynced[0]
		if f.bytes -= u.length; u.pooled != nil {
			u.pool().Put(u.pooled)
		}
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
