package raftstore

import (
	"context"
	"errors"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"flexsh/internal/testutil"
)

// fullDisk refuses even to overwrite, as a full copy-on-write file system does.
type fullDisk struct {
	*raft.InmemStore
	full atomic.Bool
}

func (d *fullDisk) SetUint64(key []byte, value uint64) error {
	if d.full.Load() {
		return syscall.ENOSPC
	}
	return d.InmemStore.SetUint64(key, value)
}

func TestAnElectionOnAFullDiskWaitsForSpaceOrTheClose(t *testing.T) {
	for _, spaceReturns := range []bool{true, false} {
		disk, snapshots := &fullDisk{InmemStore: raft.NewInmemStore()}, raft.NewInmemSnapshotStore()
		addr, transport := raft.NewInmemTransport("")
		config := raft.DefaultConfig()
		config.LocalID, config.Logger = "only", hclog.NewNullLogger()
		config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = writeRetry, writeRetry, writeRetry
		check(t, raft.BootstrapCluster(config, disk, disk, snapshots, transport, raft.Configuration{Servers: []raft.Server{{ID: "only", Address: addr}}}))
		disk.full.Store(true)

		open, shut := context.WithCancel(t.Context())
		s := &Store{guarded: &guarded{durable: disk, open: open}}
		var err error
		s.raft, err = raft.NewRaft(config, machine{new(text)}, s.guarded, s.guarded, snapshots, transport)
		check(t, err)
		testutil.Eventually(t, "the member knows why it stands still", func() bool { return errors.Is(s.WriteFailure(), syscall.ENOSPC) })
		if disk.full.Store(!spaceReturns); spaceReturns {
			testutil.Eventually(t, "it takes entries", func() bool { return s.Apply([]byte("entry")) == nil })
			check(t, s.WriteFailure())
		}
		shut()
		check(t, s.raft.Shutdown().Error())
	}
}
