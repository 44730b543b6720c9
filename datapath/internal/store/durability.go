package store

import (
	"errors"
	"sync"

	"flexsh/internal/disk"
)

// durability tracks which journal records are on stable storage, and shares
// each sync among all who wait for it.
type durability struct {
	file disk.File

	mu      sync.Mutex
	changed sync.Cond
	syncing bool
	written uint64 // the last record in the file
	claimed uint64 // the synced record that it names
	synced  uint64 // the last record known to be durable
	// proven is the last record that recovery would know to be durable, because
	// a durable record or the index says so. Recovery checks the pages of later
	// records, so those pages must stay as they are even once freed.
	proven uint64
	// failed is final: after a failed sync the host may have dropped the data,
	// and a second sync would report success.
	failed error
}

func (d *durability) init(file disk.File) {
	d.file = file
	d.changed.L = &d.mu
}

func (d *durability) sync() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for want := d.written; d.failed == nil && d.synced < want; {
		if d.syncing {
			d.changed.Wait()
		} else {
			d.syncFile()
		}
	}
	return d.failed
}

// syncPages syncs the file even if the journal has nothing new.
func (d *durability) syncPages() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for d.syncing {
		d.changed.Wait()
	}
	if d.failed == nil {
		d.syncFile()
	}
	return d.failed
}

// syncFile is called with mu held, and releases it meanwhile.
func (d *durability) syncFile() {
	written, claimed := d.written, d.claimed
	d.syncing = true
	d.mu.Unlock()
	err := d.file.Sync()
	if err != nil {
		d.fail(err)
	}
	d.mu.Lock()
	d.syncing = false
	if err == nil {
		d.synced, d.proven = max(d.synced, written), max(d.proven, claimed)
	}
	d.changed.Broadcast()
}

func (d *durability) wrote(seq, claimed uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.written, d.claimed = seq, claimed
}

func (d *durability) checkpointed(seq uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.written, d.synced, d.proven = seq, seq, seq
}

// fail stops the store. It does not wrap err: ENOSPC would tell a client that nothing was done.
func (d *durability) fail(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failed == nil {
		d.failed = errors.New("the disk failed to make a write durable, so the volume is stopped until its node restarts: " + err.Error())
	}
}

func (d *durability) failure() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failed
}

func (d *durability) syncedSeq() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.synced
}

func (d *durability) provenSeq() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.proven
}
