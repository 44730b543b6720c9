package coherence

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"flexsh/datapath/internal/vfs"
)

// A history treats the volume as registers: parts of files, their owners, and
// names. Each starts at zero, and every other value is written only once.
type register struct {
	file vfs.Inode // zero for a name
	part string
}

type verb string

const (
	reads      verb = "reads"
	findsTaken verb = "finds taken" // any value but zero
	writes     verb = "writes"
	creates    verb = "creates" // over zero only
	removes    verb = "removes" // writes zero over anything else
)

// tick orders the events of a history.
type tick int64

// never is when an operation with an unknown outcome returns: it may take effect at any time, or not at all.
const never tick = math.MaxInt64

// interval is where and when an operation ran.
type interval struct {
	site      *site
	life      *running // nil for what a snapshot holds
	call, end tick
	at        time.Duration // for people
	// lapsed says that the site was a write-around cache, cut off past its lease.
	lapsed bool
}

type operation struct {
	interval
	register
	verb  verb
	value uint64
}

func (op *operation) changes() bool { return op.verb != reads && op.verb != findsTaken }

// explains reports whether a read may have seen what op wrote.
func (op *operation) explains(read *operation) bool {
	return op.changes() && op.call < read.end && (read.verb == reads && op.value == read.value || read.verb == findsTaken && op.value != 0)
}

func (op *operation) String() string {
	end := fmt.Sprint(op.end)
	if op.end == never {
		end = "unknown"
	}
	return fmt.Sprintf("%v [%d, %s] %s %s %d", op.at, op.call, end, op.site.name, op.verb, op.value)
}

var registerModel = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		op, _ := input.(*operation)
		switch taken := state != uint64(0); {
		case op.verb == reads:
			return state == op.value, state
		case op.verb == findsTaken:
			return taken, state
		case op.verb == creates && taken, op.verb == removes && !taken:
			return op.end == never, state
		}
		return true, op.value
	},
}

// revocation is an XLD that an administrator broke while its holder was cut off.
type revocation struct {
	holder *site
	file   vfs.Inode
	// The origin broke it between began and ended, and surely did if certain.
	granted, began, ended tick
	certain               bool
	// The holder cannot have known before greeted, and knew by renewed.
	greeted, renewed tick
}

// covers reports whether an operation may have met the holder's own version of the file.
func (r *revocation) covers(op *operation) bool {
	return op.site == r.holder && op.file == r.file && op.end > r.granted && op.call < r.renewed
}

// history is what the clients of a schedule saw, and what excuses any of it.
type history struct {
	ticks atomic.Int64

	mu          sync.Mutex
	operations  map[register][]*operation
	revocations []*revocation
	powerLost   map[*running]interval
	counts      tally
}

// tally counts what happened, by name.
type tally map[string]int

func (t tally) String() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(t)) {
		parts = append(parts, fmt.Sprint(name, ": ", t[name]))
	}
	return strings.Join(parts, "; ")
}

// What a history counts, beside the faults.
const (
	countCompleted  = "operations completed"
	countLocks      = "locks granted"
	countUnknown    = "changes with an unknown outcome"
	countLapsed     = "reads excused by a lapsed lease"
	countRevoked    = "reads excused by a revoked XLD"
	countUnfinished = "reads of a change that a power loss cut short"
)

func (h *history) now() tick { return tick(h.ticks.Add(1)) }

func (h *history) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
}

func (h *history) count(what string) { h.locked(func() { h.counts[what]++ }) }

func (h *history) record(op operation) {
	h.locked(func() { h.operations[op.register] = append(h.operations[op.register], &op) })
}

// violations describes each register whose operations no single order explains.
func (h *history) violations() (found []string) {
	for r, all := range h.operations {
		var checked []porcupine.Operation
		for _, op := range h.binding(all) {
			checked = append(checked, porcupine.Operation{Input: op, Call: int64(op.call), Return: int64(op.end)})
		}
		if porcupine.CheckOperations(registerModel, checked) {
			continue
		}
		slices.SortFunc(checked, func(a, b porcupine.Operation) int { return int(a.Call - b.Call) })
		text := fmt.Sprintf("no order explains these operations on %+v:", r)
		for _, op := range checked {
			text += fmt.Sprint("\n\t", op.Input)
		}
		found = append(found, text)
	}
	return found
}

// binding returns the operations on a register that must fit in one order.
func (h *history) binding(all []*operation) (kept []*operation) {
	for _, op := range all {
		if op.changes() {
			continue
		}
		if excuse := h.excuse(op, all); excuse != "" {
			h.counts[excuse]++
		} else {
			kept = append(kept, op)
		}
	}
	observations := kept
	for _, op := range all {
		if !op.changes() {
			continue
		}
		// Leaving out a doubtful write that nobody saw changes no verdict, and keeps the search short.
		needless := op.file != 0 && op.value != 0 && !slices.ContainsFunc(observations, op.explains)
		bound, doubtful := *op, op.end == never
		for _, r := range h.revocations {
			switch {
			case !r.covers(op):
			case r.certain && op.call > r.ended && op.end < r.greeted:
				doubtful, needless = true, true // it must never reach the file
			case op.value == 0 || !r.certain:
				doubtful, bound.end = true, never
			default:
				doubtful, bound.end = true, max(bound.end, r.ended)
			}
		}
		if !doubtful || !needless {
			kept = append(kept, &bound)
		}
	}
	return kept
}

// excuse says why a read need not fit in the order, if so. Even then it must have seen something that was written.
func (h *history) excuse(read *operation, all []*operation) string {
	written := func(by func(*operation) bool) bool {
		return slices.ContainsFunc(all, func(op *operation) bool { return op.explains(read) && by(op) })
	}
	// As on any file server, a change is visible while it is being made durable.
	if lost, ok := h.powerLost[read.life]; ok && lost.at-read.at < 2*failingFor+burstEvery && written(func(op *operation) bool {
		return op.end > lost.call && (op.life == read.life || read.site.link == nil && op.site.link != nil)
	}) {
		return countUnfinished
	}
	existed := read.verb == reads && read.value == 0 || written(func(*operation) bool { return true })
	if read.lapsed && existed {
		return countLapsed
	}
	for _, r := range h.revocations {
		if r.covers(read) && (read.end > r.began && existed || written(r.covers)) {
			return countRevoked
		}
	}
	return ""
}
