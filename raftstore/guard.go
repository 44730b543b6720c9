package raftstore

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// termKey is where Raft keeps its term.
	termKey    = "CurrentTerm"
	writeRetry = 200 * time.Millisecond
)

type durable interface {
	raft.LogStore
	raft.StableStore
}

// guarded keeps a full or failing disk from ending the process, and remembers it for operators.
type guarded struct {
	durable
	// open ends once the member can no longer be heard by any other.
	open    context.Context
	failure atomic.Pointer[error] // of the last write
}

func (g *guarded) write(do func() error) error {
	err := g.open.Err()
	if err == nil {
		err = do()
	}
	g.failure.Store(&err)
	return err
}

func (g *guarded) StoreLog(entry *raft.Log) error { return g.StoreLogs([]*raft.Log{entry}) }

func (g *guarded) StoreLogs(entries []*raft.Log) error {
	return g.write(func() error { return g.durable.StoreLogs(entries) })
}

func (g *guarded) Set(key, value []byte) error {
	return g.write(func() error { return g.durable.Set(key, value) })
}

// SetUint64 waits until it can store a new term, since Raft panics if that fails.
// The member stands still meanwhile. If it is closed instead, the term is dropped,
// which is safe because nothing is sent or stored afterwards.
func (g *guarded) SetUint64(key []byte, value uint64) error {
	store := func() error { return g.durable.SetUint64(key, value) }
	if string(key) != termKey {
		return g.write(store)
	}
	if stored, err := g.GetUint64(key); err == nil && stored == value {
		return nil
	}
	for g.write(store) != nil && g.open.Err() == nil {
		time.Sleep(writeRetry)
	}
	return nil
}

// WriteFailure returns why the last write to this member's log failed, or nil.
func (s *Store) WriteFailure() error {
	if err := s.guarded.failure.Load(); err != nil && s.guarded.open.Err() == nil {
		return *err
	}
	return nil
}
