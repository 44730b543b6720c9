package store

import (
	"fmt"
	"time"
)

// proofDelay is how long a synced transaction waits for a later one to prove it,
// which costs nothing, before it is proven with a sync of its own.
const proofDelay = 100 * time.Millisecond

// unproven returns the last change that is durable while recovery would not know
// so, or zero. Recovery would take damage to it for a torn write, and undo it.
func (s *Store) unproven() uint64 {
	if seq := min(s.durability.syncedSeq(), s.lastChange.Load()); seq > s.durability.provenSeq() {
		return seq
	}
	return 0
}

func (s *Store) proveSoon() {
	if seq := s.unproven(); seq != 0 && !s.proving.Swap(true) {
		time.AfterFunc(proofDelay, func() { s.prove(seq) })
	}
}

// prove appends and syncs an empty record, which names the last durable one,
// unless record seq has been proven meanwhile. After a failure the next Sync tries again.
func (s *Store) prove(seq uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.proving.Store(false)
	switch {
	case s.usable() != nil:
	case s.durability.provenSeq() >= seq:
		s.proveSoon()
	default:
		tx, synced := &Tx{store: s}, s.durability.syncedSeq()
		if s.append(tx, s.journal.encode(tx, synced), synced) == nil {
			s.background.Go(func() { _ = s.Sync() }) // a failure is kept, and fails the next transaction
		}
	}
}

// Undone describes, for an event, the transactions that opening the store undid
// although their journal records were intact. It is empty if there were none.
func (s *Store) Undone() string {
	if s.undone == 0 {
		return ""
	}
	return fmt.Sprintf("recovery undid the last %d changes, which were not whole on the disk. "+
		"That is usual after a power loss: they were not yet acknowledged as stable, unless the disk has also damaged them.", s.undone)
}
