package raftstore

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"flexsh/internal/disk"
)

const (
	logFile       = "raft.db"
	keptSnapshots = 2
)

// files are a member's directory.
type files struct {
	logs      checksummed
	snapshots *raft.FileSnapshotStore
}

// openFiles creates the log only if told to: a member that has lost it has forgotten its votes, and must not run.
func openFiles(dir string, create bool, logger hclog.Logger) (f files, err error) {
	path := filepath.Join(dir, logFile)
	damaged := func(cause any) error { return fmt.Errorf("the Raft log in %s is damaged (%v)", dir, cause) }
	// bbolt trusts its pages, and panics or faults at one that is not what it should be.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged(cause)
		}
		if err != nil && f.logs.BoltStore != nil {
			_ = f.logs.Close() // nothing was written
		}
	}()
	if create {
		err = disk.MkdirAll(dir)
	} else {
		_, err = os.Stat(path)
	}
	if err == nil {
		f.snapshots, err = raft.NewFileSnapshotStoreWithLogger(dir, keptSnapshots, logger)
	}
	if err == nil {
		f.logs.BoltStore, err = raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: time.Second}})
	}
	if err != nil {
		return f, fmt.Errorf("cannot open the Raft log: %w", err)
	}
	if err := f.verify(); err != nil {
		return f, damaged(err)
	}
	return f, nil
}

// Init prepares a new member's directory. Founders are the voters of a new
// group, or nil for a member that a leader is to add.
func Init(dir string, founders []Member) error {
	f, err := openFiles(dir, true, hclog.NewNullLogger())
	if err != nil {
		return err
	}
	if founders != nil {
		var voters raft.Configuration
		for _, m := range founders {
			voters.Servers = append(voters.Servers, m.server())
		}
		config := raft.DefaultConfig()
		config.LocalID = voters.Servers[0].ID
		err = raft.BootstrapCluster(config, f.logs, f.logs, f.snapshots, nil, voters)
	}
	return errors.Join(err, f.logs.Close(), disk.SyncDir(dir))
}

// Salvage gives a machine all that a stopped member has: its latest snapshot and
// the entries after it, whether or not the group had committed them.
func Salvage(dir string, into Machine) (err error) {
	f, err := openFiles(dir, false, hclog.NewNullLogger())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.logs.Close()) }()
	return f.replay(into)
}

// Salvage is the function of that name, for a member that is running.
func (s *Store) Salvage(into Machine) error { return s.replay(into) }

func (f files) replay(into Machine) error {
	done, from, err := f.latestSnapshot()
	if from != nil {
		defer from.Close()
		err = into.Restore(from)
	}
	if err != nil {
		return err
	}
	last, err := f.logs.LastIndex()
	for index := done + 1; err == nil && index <= last; index++ {
		var entry raft.Log
		if err = f.logs.GetLog(index, &entry); err == nil && entry.Type == raft.LogCommand {
			into.Apply(entry.Data)
		}
	}
	return err
}

// latestSnapshot opens the latest snapshot, which checks its checksum, and returns the index that it reaches. Without one it returns nothing.
func (f files) latestSnapshot() (index uint64, from io.ReadCloser, err error) {
	newestFirst, err := f.snapshots.List()
	if err != nil || len(newestFirst) == 0 {
		return 0, nil, err
	}
	if _, from, err = f.snapshots.Open(newestFirst[0].ID); err != nil {
		return 0, nil, fmt.Errorf("snapshot %s: %w", newestFirst[0].ID, err)
	}
	return newestFirst[0].Index, from, nil
}
