package locks

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/disk"
)

const file vfs.Inode = 7

type fixture struct {
	*testing.T
	store *store.Store
	table *Table
}

func newFixture(t *testing.T) *fixture {
	dir := filepath.Join(t.TempDir(), "volume")
	f := &fixture{T: t}
	f.ok(store.Format(dir, func(func(string, []byte)) {}))
	s, err := store.Open(dir, disk.Host{})
	f.ok(err)
	t.Cleanup(func() { f.ok(s.Close()) })
	f.store = s
	f.reload()
	return f
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) fails(want, err error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Fatalf("got %v, want %v", err, want)
	}
}

func (f *fixture) reload() {
	f.ok(f.store.View(func(tx *store.Tx) error { f.table = Load(tx); return nil }))
}

func (f *fixture) lock(l vfs.Lock, intent vfs.LockIntent) error {
	return f.store.Update(func(tx *store.Tx) (err error) {
		if _, err = f.table.Check(file, &l, intent); err == nil {
			_, err = f.table.Set(tx, file, l, intent)
		}
		return err
	})
}

func owner(id string, epoch uint64) vfs.Owner {
	return vfs.Owner{Client: vfs.Client{Protocol: spec.LockNFS41, ID: id, Epoch: epoch}, Name: "process"}
}

// The model's last byte stands for all that follow.
const modelBytes = 12

func TestRangesBehaveLikeALockOnEachByte(t *testing.T) {
	f, rng := newFixture(t), rand.New(rand.NewPCG(1, 1))
	var model [3][modelBytes]vfs.LockKind
	for step := range 3000 {
		who, kind, first := rng.IntN(len(model)), vfs.Unlocked+vfs.LockKind(rng.IntN(3)), rng.IntN(modelBytes)
		last := first + rng.IntN(modelBytes-first)
		l := vfs.Lock{Owner: owner(fmt.Sprint(who), 1), Kind: kind, First: uint64(first), Last: uint64(last)}
		if last == modelBytes-1 {
			l.Last = vfs.EndOfFile
		}
		blocked := false
		for other := range model {
			for _, held := range model[other][first : last+1] {
				blocked = blocked || other != who && min(held, kind) >= vfs.ReadLock && max(held, kind) == vfs.WriteLock
			}
		}
		if err := f.lock(l, vfs.Take); errors.Is(err, vfs.ErrLocked) != blocked || err != nil && !blocked {
			t.Fatalf("step %d: %+v gave %v with %v", step, l, err, model)
		}
		for i := first; i <= last && !blocked; i++ {
			model[who][i] = kind
		}
		if step%100 == 0 {
			f.reload()
		}
		footprint := Footprint{}.With(f.table.Footprint(file).Locks()...)
		for i := range uint64(modelBytes) {
			strongest := max(model[0][i], model[1][i], model[2][i])
			for _, kind := range []vfs.LockKind{vfs.ReadLock, vfs.WriteLock} {
				probe := &vfs.Lock{Kind: kind, First: i, Last: i}
				conflict := strongest >= vfs.ReadLock && max(strongest, kind) == vfs.WriteLock
				if footprint.Covers(probe) != (strongest >= kind) || (footprint.Conflict(probe) != nil) != conflict || conflict && footprint.Outline().Conflict(probe) == nil {
					t.Fatalf("step %d: %+v misjudges %+v with %v", step, footprint, probe, model)
				}
			}
		}
	}
}

func TestOnlyWhatAnEarlierEpochHeldCanBeReclaimed(t *testing.T) {
	f := newFixture(t)
	span := func(o vfs.Owner, kind vfs.LockKind, first, last uint64) vfs.Lock {
		return vfs.Lock{Owner: o, Kind: kind, First: first, Last: last}
	}
	f.ok(f.lock(span(owner("a", 1), vfs.WriteLock, 0, 9), vfs.Take))
	f.fails(vfs.ErrLocked, f.lock(span(owner("b", 2), vfs.WriteLock, 0, 9), vfs.Reclaim))
	f.fails(vfs.ErrLockLost, f.lock(span(owner("a", 2), vfs.WriteLock, 0, 10), vfs.Reclaim))
	f.ok(f.lock(span(owner("a", 2), vfs.WriteLock, 0, 4), vfs.Reclaim))
	f.ok(f.lock(span(owner("a", 2), vfs.Unlocked, 0, 4), vfs.Take))
	f.ok(f.lock(span(owner("b", 2), vfs.WriteLock, 0, 4), vfs.Take))
	f.fails(vfs.ErrLocked, f.lock(span(owner("b", 2), vfs.WriteLock, 5, 5), vfs.Take))
	f.ok(f.store.Update(func(tx *store.Tx) error {
		if files := f.table.Release(tx, &vfs.Clients{Protocol: spec.LockNFS41, Before: 2}); !slices.Equal(files, []vfs.Inode{file}) {
			t.Errorf("released on %v", files)
		}
		return nil
	}))
	f.ok(f.lock(span(owner("b", 2), vfs.WriteLock, 5, 5), vfs.Take))
}

func TestAFileHasALimitedNumberOfLocks(t *testing.T) {
	f := newFixture(t)
	full := &holding{Owner: owner("a", 1)}
	for i := range uint64(vfs.MaxFileLocks) {
		full.Locks = append(full.Locks, vfs.Lock{Kind: vfs.ReadLock, First: 2 * i, Last: 2 * i})
	}
	f.ok(f.store.Update(func(tx *store.Tx) error { f.table.save(tx, file, full); return nil }))
	f.fails(vfs.ErrManyLocks, f.lock(vfs.Lock{Owner: owner("b", 1), Kind: vfs.ReadLock}, vfs.Take))
	f.ok(f.lock(vfs.Lock{Owner: full.Owner, Kind: vfs.Unlocked}, vfs.Take))
	f.ok(f.lock(vfs.Lock{Owner: owner("b", 1), Kind: vfs.ReadLock}, vfs.Take))
}
