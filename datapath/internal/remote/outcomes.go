package remote

import (
	"maps"
	"sync"
	"time"
)

const (
	// keptOutcomes is twice the requests that one connection can have unanswered.
	keptOutcomes = 8192
	// keptBytes binds first only if the replies carry large NT ACLs.
	keptBytes = 16 << 20
)

// outcome is what became of a change.
type outcome struct {
	done  chan struct{}
	reply []byte // set before done is closed; nil if the change was shut out
}

// outcomes remembers each sender's changes: all that are running, and the last to end.
// A sender that is cut off adds none, so others cannot crowd out those it will ask for.
type outcomes struct {
	mu      sync.Mutex
	senders map[uint64]*history
}

type history struct {
	changes map[uint64]*outcome
	ended   []uint64 // oldest first
	bytes   int      // of their replies
	used    time.Time
}

// begin returns a change's outcome. If that is new, the caller must end it.
func (all *outcomes) begin(id changeID) (o *outcome, isNew bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	h := all.senders[id.Sender]
	if h == nil {
		if all.senders == nil {
			all.senders = map[uint64]*history{}
		}
		// The sender may well replace one of these, whose node has restarted.
		maps.DeleteFunc(all.senders, func(_ uint64, old *history) bool {
			return len(old.changes) == len(old.ended) && time.Since(old.used) > 2*outcomePatience
		})
		h = &history{changes: map[uint64]*outcome{}}
		all.senders[id.Sender] = h
	}
	if o = h.changes[id.Number]; o != nil {
		return o, false
	}
	o = &outcome{done: make(chan struct{})}
	h.changes[id.Number] = o
	return o, true
}

func (all *outcomes) end(id changeID, o *outcome, reply []byte) {
	o.reply = reply
	close(o.done)
	all.mu.Lock()
	defer all.mu.Unlock()
	h := all.senders[id.Sender]
	h.ended, h.bytes, h.used = append(h.ended, id.Number), h.bytes+len(reply), time.Now()
	for len(h.ended) > keptOutcomes || h.bytes > keptBytes {
		h.bytes -= len(h.changes[h.ended[0]].reply)
		delete(h.changes, h.ended[0])
		h.ended = h.ended[1:]
	}
}
