// Package store keeps one volume on disk: ordered keys for metadata and
// checksummed pages for file data, changed together in atomic transactions.
//
// A store is two files. "data" holds a header, the journal and the pages;
// "index" is a bbolt database. A transaction writes its pages to free space,
// appends its key changes to the journal and applies them to an in-memory
// overlay, so one sync of the data file makes all of it durable. A checkpoint
// later moves the overlay into the index, in the background.
//
// Invariants:
//   - Transactions survive a crash in order: if one does, all before it do.
//   - A page is never overwritten while anything that recovery could see refers to it.
//   - Nothing read from disk is used before its checksum is verified.
//   - Soon after a transaction is durable, something durable says so (see prove).
package store

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"

	"flexsh/datapath/internal/vfs"
	"flexsh/internal/disk"
)

var (
	// ErrDamaged marks stored bytes that fail their checksum or make no sense.
	ErrDamaged = errors.New("stored data is damaged")
	// ErrClosed is returned by a store that has been closed. Clients try again,
	// since the volume's node is likely to be restarting.
	ErrClosed error = &vfs.WaitError{For: "the volume to be opened again"}
)

// writeBehindPages of unsynced data start a background sync. That bounds the
// work of a later Sync or recovery, and lets freed pages be used again.
const writeBehindPages = 16 << 20 / PageSize

// Store is an open volume store. It is safe for concurrent use.
type Store struct {
	file  disk.File
	index *index
	stamp atomic.Uint64
	// undone counts the intact journal records that recovery left out.
	undone int
	isNew  bool

	// mu is held for the whole of a transaction, and guards the fields below.
	mu            sync.RWMutex
	closed        bool
	active        *overlay    // changes since the last checkpoint began
	frozen        *checkpoint // changes on their way into the index, or nil
	journal       journal
	pages         allocator
	unsyncedPages int
	changes       uint64
	undo          [16]change // room for a small transaction's
	pasts         []*past    // being inspected

	durability durability
	lastChange atomic.Uint64 // the last record that is not empty
	proving    atomic.Bool   // whether a proof is due
	background sync.WaitGroup
}

// Open opens the store in dir, recovering it if it was not closed.
func Open(dir string, d disk.Disk) (*Store, error) {
	file, err := d.Open(filepath.Join(dir, dataFile))
	if err != nil {
		return nil, err
	}
	s := &Store{file: file, active: newOverlay()}
	s.durability.init(file)
	if err = checkHeader(file); err == nil {
		s.index, err = openIndex(filepath.Join(dir, indexFile))
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if err := s.recover(); err != nil {
		return nil, errors.Join(err, s.index.close(), file.Close())
	}
	return s, nil
}

// recover replays the journal into the index and begins an empty one. The new
// salt keeps records of earlier runs from ever being replayed again.
func (s *Store) recover() error {
	last, err := s.index.verify()
	if err != nil {
		return err
	}
	seq, undone, err := replay(s.file, last, s.active)
	if err != nil {
		return err
	}
	s.undone, s.isNew = undone, last.StampCeiling == FirstStamp
	// After a killed process, replayed pages may be in the host's cache only.
	if err := s.file.Sync(); err != nil {
		return err
	}
	var salt [8]byte
	if _, err := rand.Read(salt[:]); err != nil {
		return err
	}
	s.journal = journal{salt: binary.BigEndian.Uint64(salt[:]), seq: seq}
	s.durability.checkpointed(seq)
	s.stamp.Store(last.StampCeiling)
	if err := s.index.write(s.mark(), s.active); err != nil {
		return err
	}
	s.active = newOverlay()
	return s.View(s.pages.load)
}

// Close checkpoints the store and releases it.
func (s *Store) Close() error {
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return nil
	}
	s.closed = true
	err := s.checkpointNow()
	s.mu.Unlock()
	s.background.Wait()
	return errors.Join(err, s.index.close(), s.file.Close())
}

// IsNew reports whether this is the first time that the store has been opened.
func (s *Store) IsNew() bool { return s.isNew }

// Stamp returns a number above every one this store has returned, in this run
// or an earlier one.
func (s *Store) Stamp() uint64 { return s.stamp.Add(1) }

// View runs a transaction that only reads. Views run together.
func (s *Store) View(fn func(*Tx) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if err := s.usable(); err != nil {
		return err
	}
	tx := Tx{store: s}
	return tx.run(fn)
}

// Update runs a transaction that may write, alone. If fn returns an error
// nothing changes. The changes are visible at once and durable after Sync.
func (s *Store) Update(fn func(*Tx) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.usable(); err != nil {
		return err
	}
	if len(s.pasts) == 0 {
		s.pages.release(s.durability.provenSeq())
	}
	tx := Tx{store: s, writable: true, undo: s.undo[:0]}
	defer clear(s.undo[:])
	err := tx.run(func(tx *Tx) error {
		if err := fn(tx); err != nil {
			return err
		}
		s.pages.record(tx)
		for _, p := range s.pasts {
			p.save(tx)
		}
		return nil
	})
	if err == nil {
		err = s.commit(&tx)
	}
	if err != nil {
		tx.rollback()
		return err
	}
	for _, done := range tx.onCommit {
		done()
	}
	return nil
}

// Sync makes every transaction that has returned durable. Concurrent callers
// share one sync, and with nothing to do it costs none.
func (s *Store) Sync() error {
	err := s.durability.sync()
	if err == nil {
		s.proveSoon()
	}
	return err
}

func (s *Store) usable() error {
	if s.closed {
		return ErrClosed
	}
	return s.durability.failure()
}

// failUnlessFull stops the store after a write whose effect is unknown. Only a
// full disk is sure to have left things as they were.
func (s *Store) failUnlessFull(err error) {
	if !errors.Is(err, syscall.ENOSPC) {
		s.durability.fail(err)
	}
}

func (s *Store) commit(tx *Tx) error {
	if len(tx.undo) == 0 {
		return nil
	}
	synced := s.durability.syncedSeq()
	record := s.journal.encode(tx, synced)
	if len(record) > halfSize {
		// Too large for the journal, so it goes to the index in one step.
		s.journal.buf = nil
		if err := s.checkpointNow(); err != nil {
			return err
		}
	} else if err := s.append(tx, record, synced); err != nil {
		return err
	}
	s.changes++
	s.lastChange.Store(s.journal.seq)
	s.pages.commit(tx, s.journal.seq)
	if s.unsyncedPages += tx.allocated; s.unsyncedPages >= writeBehindPages {
		s.unsyncedPages = 0
		// A failure is kept, and fails the next transaction.
		s.background.Go(func() { _ = s.Sync() })
	}
	return nil
}

func (s *Store) append(tx *Tx, record []byte, synced uint64) error {
	if !s.journal.fits(record) {
		if err := s.rotate(tx); err != nil {
			return err
		}
	}
	if err := s.journal.append(s.file, record); err != nil {
		s.failUnlessFull(err)
		return fmt.Errorf("write the journal: %w", err)
	}
	s.durability.wrote(s.journal.seq, synced)
	return nil
}
