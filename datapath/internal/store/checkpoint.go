package store

import "errors"

// FirstStamp is below every stamp a store returns.
const FirstStamp = 1

// stampRoom is how many stamps may be taken between two checkpoints.
const stampRoom = 1 << 40

// mark says how much of the journal the index holds.
type mark struct {
	Salt         uint64 `cbor:"1,keyasint"` // of the records that may follow
	Seq          uint64 `cbor:"2,keyasint"` // the last record included
	StampCeiling uint64 `cbor:"3,keyasint"` // the next run's stamps start here
	Digest       uint64 `cbor:"4,keyasint"` // the sum of all entries' checksums
}

// checkpoint is one journal half's changes on their way into the index.
type checkpoint struct {
	changes *overlay
	mark    mark
	done    chan struct{}
	err     error // set before done is closed
}

func (s *Store) mark() mark {
	return mark{Salt: s.journal.salt, Seq: s.journal.seq, StampCeiling: s.stamp.Load() + stampRoom}
}

// rotate turns to the journal's other half and starts to checkpoint the full
// one. The changes of tx, which is not yet in the journal, stay behind.
func (s *Store) rotate(tx *Tx) error {
	if err := s.finishCheckpoint(); err != nil {
		return err
	}
	c := &checkpoint{changes: s.active, mark: s.mark(), done: make(chan struct{})}
	tx.moveTo(newOverlay())
	s.frozen = c
	s.journal.turn()
	s.background.Go(func() {
		c.err = s.writeCheckpoint(c)
		close(c.done)
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.frozen == c && c.err == nil {
			s.frozen = nil
		}
	})
	return nil
}

func (s *Store) writeCheckpoint(c *checkpoint) error {
	if err := s.Sync(); err != nil {
		return err
	}
	return s.writeIndex(c.mark, c.changes)
}

// writeIndex stops the store if the index may be neither as it was nor durable.
func (s *Store) writeIndex(m mark, changes *overlay) error {
	err := s.index.write(m, changes)
	if errors.Is(err, errIndexUnsynced) {
		s.durability.fail(err)
		return s.durability.failure()
	}
	return err
}

// finishCheckpoint waits for the running checkpoint, and repeats it if it failed.
func (s *Store) finishCheckpoint() error {
	c := s.frozen
	if c == nil {
		return nil
	}
	<-c.done
	if c.err != nil {
		if err := s.writeCheckpoint(c); err != nil {
			return err
		}
	}
	s.frozen = nil
	return nil
}

// checkpointNow moves everything in the overlay, journalled or not, into the index.
func (s *Store) checkpointNow() error {
	if err := s.finishCheckpoint(); err != nil {
		return err
	}
	if err := s.durability.syncPages(); err != nil {
		return err
	}
	if err := s.writeIndex(s.mark(), s.active); err != nil {
		s.failUnlessFull(err)
		return err
	}
	s.active = newOverlay()
	s.durability.checkpointed(s.journal.seq)
	return nil
}
