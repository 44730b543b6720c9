package store

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"flexsh/internal/disk"
)

func TestAScanMergesEveryLayerWhileItsLoopChangesKeys(t *testing.T) {
	const keys = 8 * maxBatch
	s, rng, want := open(t, newDir(t), &disk.Volatile{}), rand.New(rand.NewPCG(1, 1)), map[string]uint64{}
	change := func(tx *Tx, key string) {
		if rng.IntN(4) == 0 {
			tx.Delete(key)
			delete(want, key)
		} else {
			want[key] = rng.Uint64()
			tx.Put(key, UintValue(want[key]))
		}
	}
	anyKey := func(tables ...string) string { return Key(tables[rng.IntN(len(tables))], rng.Uint64N(keys)) }
	// The keys end up in the index, in a checkpoint's overlay and in the active one.
	for _, then := range []func(){
		func() { must(t, s.checkpointNow()) },
		func() {
			s.frozen, s.active = &checkpoint{changes: s.active, done: make(chan struct{})}, newOverlay()
			close(s.frozen.done)
		},
		func() {},
	} {
		must(t, s.Update(func(tx *Tx) error {
			for range 3 * keys {
				change(tx, anyKey("j", "k", "l"))
			}
			return nil
		}))
		then()
	}
	for range 10 {
		from := anyKey("j", "k")
		rest := slices.DeleteFunc(slices.Sorted(maps.Keys(want)), func(key string) bool { return key[0] != 'k' || key < from })
		must(t, s.Update(func(tx *Tx) error {
			for key, value := range tx.Scan("k", from) {
				if len(rest) == 0 || key != rest[0] || Uint(value) != want[key] {
					t.Fatalf("got %x = %d, want the first of %x", key, Uint(value), rest[:min(len(rest), 3)])
				}
				rest = rest[1:]
				change(tx, key)
				change(tx, min(key, anyKey("k")))
				change(tx, anyKey("j", "l"))
			}
			return nil
		}))
		if len(rest) > 0 {
			t.Fatalf("the scan left out %d keys", len(rest))
		}
	}
}
