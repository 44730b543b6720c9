// Package raftstore replicates a log of opaque entries with hashicorp/raft, on
// raft-boltdb and over connections that its caller secures.
package raftstore

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

const (
	// timeout is long enough that a busy machine does not lose its leader.
	timeout   = 2 * time.Second
	ioTimeout = 10 * time.Second
)

// Machine is what the log is applied to. Apply must be deterministic.
type Machine interface {
	Apply(entry []byte)
	// Snapshot captures the present state, which the result writes later, while Apply goes on.
	Snapshot() func(io.Writer) error
	Restore(io.Reader) error
}

// Options describe one member.
type Options struct {
	Dir     string // as Init prepared it
	Self    Member
	Machine Machine
	// Listener and Dial give connections that only members can make.
	Listener net.Listener
	Dial     func(ctx context.Context, addr string) (net.Conn, error)
	Log      *slog.Logger
}

// Store is one member of a group.
type Store struct {
	raft *raft.Raft
	files
	guarded   *guarded
	shut      context.CancelFunc // ends guarded.open
	transport *raft.NetworkTransport
	// settledTerm is the last term in which this node, leading, applied all earlier entries.
	settledTerm atomic.Uint64
}

// Open starts a member. It owns the listener from then on.
func Open(o Options) (*Store, error) {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Level: hclog.Off})
	logger.RegisterSink(logSink{o.Log.With("part", "raft")})
	s := &Store{transport: raft.NewNetworkTransportWithLogger(stream{o.Listener, o.Self.Addr, o.Dial}, 3, ioTimeout, logger)}
	var err error
	if s.files, err = openFiles(o.Dir, false, logger); err != nil {
		return nil, errors.Join(err, s.transport.Close())
	}
	if err := s.start(o, logger); err != nil {
		return nil, errors.Join(err, s.transport.Close(), s.logs.Close())
	}
	return s, nil
}

func (s *Store) start(o Options, logger hclog.Logger) (err error) {
	config := raft.DefaultConfig()
	config.LocalID, config.Logger = raft.ServerID(o.Self.ID), logger
	// The heartbeat starts a little long so that Campaign can shorten it.
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = timeout+1, timeout+1, timeout
	config.CommitTimeout = 200 * time.Millisecond
	config.SnapshotInterval, config.SnapshotThreshold, config.TrailingLogs = 30*time.Second, 1024, 1024
	s.guarded = &guarded{durable: s.logs}
	s.guarded.open, s.shut = context.WithCancel(context.Background())
	s.raft, err = raft.NewRaft(config, machine{o.Machine}, s.guarded, s.guarded, s.snapshots, s.transport)
	return err
}

// Campaign calls an election now if no leader has been heard from, instead of
// after a timeout. Raft looks at once whenever its heartbeat is shortened.
func (s *Store) Campaign() error {
	config := s.raft.ReloadableConfig()
	config.HeartbeatTimeout = timeout
	return s.raft.ReloadConfig(config)
}

// Close stops the member.
func (s *Store) Close() error {
	err := s.transport.Close()
	s.shut()
	return errors.Join(err, s.raft.Shutdown().Error(), s.logs.Close())
}

// Leader returns the ID of the member thought to lead, or "".
func (s *Store) Leader() string {
	_, id := s.raft.LeaderWithID()
	return string(id)
}

// LeadershipChanges signals when this member gains or loses the lead. Only one reader may use it.
func (s *Store) LeadershipChanges() <-chan bool { return s.raft.LeaderCh() }

// Apply commits an entry, and returns once the leader's machine has it. After an error it may yet be committed.
func (s *Store) Apply(entry []byte) error { return s.await(s.raft.Apply(entry, ioTimeout)) }

// Verify returns nil if this member leads and its machine has every committed entry.
func (s *Store) Verify() error {
	// A new leader knows that it leads before it has applied what its predecessors committed.
	term := s.raft.CurrentTerm()
	if s.settledTerm.Load() != term {
		if err := s.await(s.raft.Barrier(ioTimeout)); err != nil {
			return err
		}
		s.settledTerm.Store(term)
	}
	if err := s.await(s.raft.VerifyLeader()); err != nil || s.raft.CurrentTerm() == term {
		return err
	}
	return raft.ErrNotLeader
}

// Snapshot compacts the log now.
func (s *Store) Snapshot() error { return s.await(s.raft.Snapshot()) }

// await returns a request's outcome. Raft never answers one that is in its queues when it stops.
func (s *Store) await(request raft.Future) error {
	outcome := make(chan error, 1)
	go func() { outcome <- request.Error() }()
	select {
	case err := <-outcome:
		return err
	case <-s.guarded.open.Done():
		return raft.ErrRaftShutdown
	}
}
