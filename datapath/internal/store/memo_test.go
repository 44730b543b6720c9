package store

import (
	"errors"
	"maps"
	"math/rand/v2"
	"testing"

	"flexsh/internal/disk"
)

func TestAMemoAgreesWithWhatWasCommitted(t *testing.T) {
	s, rng := open(t, newDir(t), &disk.Volatile{}), rand.New(rand.NewPCG(1, 1))
	memo, committed := &Memo[int]{Table: "m", Clone: func(n *int) *int { return new(*n) }}, map[uint64]int{}
	numbers, errUndo := []uint64{1, 2, 1 + memoSlots}, errors.New("undo")
	agree := func(tx *Tx, want map[uint64]int) {
		number := numbers[rng.IntN(len(numbers))]
		got := memo.Load(tx, number)
		if value, stored := want[number]; stored != (got != nil) || stored && *got != value {
			t.Fatalf("record %d is %v, want it as in %v", number, got, want)
		}
		if got != nil && tx.Writable() {
			*got = -1 // and never saved
		}
	}
	for step := range 2000 {
		next := maps.Clone(committed)
		err := s.Update(func(tx *Tx) error {
			for range 3 {
				if number, value := numbers[rng.IntN(len(numbers))], step; rng.IntN(4) > 0 {
					memo.Save(tx, number, &value)
					next[number], value = value, -2
				} else {
					memo.Delete(tx, number)
					delete(next, number)
				}
				agree(tx, next)
			}
			return []error{nil, errUndo}[rng.IntN(2)]
		})
		if !errors.Is(err, errUndo) {
			must(t, err)
			committed = next
		}
		must(t, s.View(func(tx *Tx) error { agree(tx, committed); return nil }))
	}
}
