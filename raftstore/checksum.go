package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

// checksummed stores each entry with a checksum, in its Extensions, which Raft never sees.
type checksummed struct{ *raftboltdb.BoltStore }

func checksum(entry *raft.Log) []byte {
	table := crc32.MakeTable(crc32.Castagnoli)
	header := append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, entry.Index), entry.Term), byte(entry.Type))
	return binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.Checksum(header, table), table, entry.Data))
}

func (c checksummed) StoreLog(entry *raft.Log) error { return c.StoreLogs([]*raft.Log{entry}) }

func (c checksummed) StoreLogs(entries []*raft.Log) error {
	stored := make([]*raft.Log, len(entries))
	for i, entry := range entries {
		stored[i] = new(*entry)
		stored[i].Extensions = checksum(entry)
	}
	return c.BoltStore.StoreLogs(stored)
}

func (c checksummed) GetLog(index uint64, entry *raft.Log) error {
	if err := c.BoltStore.GetLog(index, entry); err != nil {
		return err
	}
	if entry.Index != index || !bytes.Equal(entry.Extensions, checksum(entry)) {
		return errors.New("its checksum is wrong")
	}
	entry.Extensions = nil
	return nil
}

// verify reads the latest snapshot and every entry, since Raft panics at one that it cannot read.
func (f files) verify() error {
	covered, from, err := f.latestSnapshot()
	if err != nil {
		return err
	}
	if from != nil {
		from.Close()
	}
	first, firstErr := f.logs.FirstIndex()
	last, err := f.logs.LastIndex()
	for index := min(first, covered+1); index <= last; index++ {
		// A member that was sent a snapshot has a gap before it.
		if err := f.logs.GetLog(index, new(raft.Log)); err != nil && (index > covered || !errors.Is(err, raft.ErrLogNotFound)) {
			return fmt.Errorf("entry %d: %w", index, err)
		}
	}
	return errors.Join(firstErr, err)
}
