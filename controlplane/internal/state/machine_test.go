package state

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
)

var (
	testSchema = Schema{}
	numbers    = NewTable[int](testSchema, "number")
)

func contents(m *Machine) map[string]int {
	s, _ := m.Now()
	return maps.Collect(numbers.Under(s, ""))
}

func image(t testing.TB, m *Machine) []byte {
	var out bytes.Buffer
	if err := m.Snapshot()(&out); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

// randomLog has changes that are repeated, and some that lost the race for their version.
func randomLog(t testing.TB, rng *rand.Rand) (log [][]byte, want map[string]int) {
	leader, want := NewMachine(testSchema), map[string]int{}
	propose := func(model map[string]int) []byte {
		tx := leader.Begin()
		for range 1 + rng.IntN(3) {
			if key, n := fmt.Sprint(rng.IntN(8)), rng.IntN(100); n < 30 {
				numbers.Delete(tx, key)
				delete(model, key)
			} else {
				numbers.Put(tx, key, n)
				model[key] = n
			}
		}
		entry, err := json.Marshal(tx.Change(fmt.Sprint(rng.Uint64())))
		if err != nil {
			t.Fatal(err)
		}
		return entry
	}
	for range 40 {
		winner, loser := propose(want), propose(map[string]int{})
		leader.Apply(winner)
		log = append(log, winner, loser)
		log = append(log, log[rng.IntN(len(log))])
	}
	return log, want
}

func TestReplayEqualsAnySnapshotPlusItsTail(t *testing.T) {
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		log, want := randomLog(t, rng)
		whole, resumed, cut := NewMachine(testSchema), NewMachine(testSchema), rng.IntN(len(log))
		for i, entry := range log {
			if i == cut {
				if err := resumed.Restore(bytes.NewReader(image(t, whole))); err != nil {
					t.Fatal(err)
				}
			}
			whole.Apply(entry)
		}
		// A snapshot may be ahead of the index that Raft gives it, so the tail may overlap it.
		for _, entry := range log[rng.IntN(cut+1):] {
			resumed.Apply(entry)
		}
		if got := contents(whole); !maps.Equal(got, want) || !bytes.Equal(image(t, whole), image(t, resumed)) {
			t.Fatalf("seed %d: replay gives %v and the snapshot %v, want %v", seed, got, contents(resumed), want)
		}
	}
}

func TestAnEntryFromALaterReleaseStopsTheMachine(t *testing.T) {
	for entry, want := range map[string]string{
		`{"format":2,"id":"a","base":0}`:                                    "format version 2",
		`{"format":1,"id":"a","base":0,"rows":[{"key":"new/x","value":1}]}`: `table "new"`,
	} {
		m := NewMachine(testSchema)
		m.Apply([]byte(entry))
		m.Apply([]byte(`{"format":1,"id":"b","base":0,"rows":[{"key":"number/x","value":1}]}`))
		if err := m.Err(); err == nil || !strings.Contains(err.Error(), want) || len(contents(m)) > 0 || m.Snapshot()(io.Discard) == nil {
			t.Errorf("after %s the machine has %v and says %v, want %q", entry, contents(m), err, want)
		}
	}
}

func FuzzStoredState(f *testing.F) {
	log, _ := randomLog(f, rand.New(rand.NewPCG(1, 0)))
	f.Add(log[0])
	f.Add([]byte(`{"format":1,"version":3,"rows":[{"key":"number/x","value":1}]}`))
	f.Fuzz(func(t *testing.T, stored []byte) {
		m, again := NewMachine(testSchema), NewMachine(testSchema)
		m.Apply(stored)
		if _ = m.Restore(bytes.NewReader(stored)); m.Err() != nil {
			return
		}
		if err := again.Restore(bytes.NewReader(image(t, m))); err != nil || !maps.Equal(contents(m), contents(again)) {
			t.Fatalf("%v is restored as %v (%v)", contents(m), contents(again), err)
		}
	})
}
