package volume

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

const (
	maxSnapshots = 1023
	// snapdirImage, as a FileID's Snapshot, names the .snapshot directory of a live directory.
	snapdirImage = math.MaxUint32
)

// ErrNoSnapshot reports that the volume has no such snapshot.
var ErrNoSnapshot = errors.New(`the snapshot does not exist; "volume snapshot show" lists those that do`)

type snapshot struct {
	ID      string   `cbor:"1,keyasint"`
	Name    string   `cbor:"2,keyasint"`
	Comment string   `cbor:"3,keyasint,omitempty"`
	Label   string   `cbor:"4,keyasint,omitempty"`
	Created vfs.Time `cbor:"5,keyasint"`
}

// snapdir is what all .snapshot directories share.
type snapdir struct {
	LastNumber  uint32   `cbor:"1,keyasint"`
	Changed     vfs.Time `cbor:"2,keyasint"`
	LastRestore string   `cbor:"3,keyasint,omitempty"`
}

func snapshotKey(number uint32) string { return store.Key(snapshotTable, uint64(number)) }

func (tx *Tx) snapshot(number uint32) *snapshot {
	if s := store.Load[snapshot](tx.Tx, snapshotKey(number)); s != nil {
		return s
	}
	tx.Fail(fmt.Errorf("%w: snapshot %d has no record", store.ErrDamaged, number))
	return &snapshot{}
}

func (tx *Tx) snapdir() *snapdir {
	if d := store.Load[snapdir](tx.Tx, snapdirKey); d != nil {
		return d
	}
	return &snapdir{}
}

func (tx *Tx) indexOf(id string) int {
	return slices.IndexFunc(tx.snapshots, func(number uint32) bool { return tx.snapshot(number).ID == id })
}

// HasSnapshot reports whether the snapshot with an ID exists.
func (tx *Tx) HasSnapshot(id string) bool { return tx.indexOf(id) >= 0 }

// setSnapshots replaces the list of snapshots.
func (tx *Tx) setSnapshots(numbers []uint32) {
	d := tx.snapdir()
	d.Changed = max(tx.now(), d.Changed+1)
	if len(numbers) > 0 {
		d.LastNumber = max(d.LastNumber, numbers[len(numbers)-1])
	}
	store.Save(tx.Tx, snapdirKey, d)
	tx.snapshots, tx.live = numbers, content.Live(tx.Tx, numbers)
	tx.OnCommit(func() { tx.volume.snapshots.Store(&numbers) })
}

// CheckNewSnapshot reports whether a snapshot with this name could be made.
func (tx *Tx) CheckNewSnapshot(name string) error {
	if len(tx.snapshots) >= maxSnapshots {
		return fmt.Errorf("the volume has %d snapshots, which is the limit; delete one first", maxSnapshots)
	}
	return tx.checkSnapshotName(name)
}

func (tx *Tx) checkSnapshotName(name string) error {
	switch {
	case vfs.CheckName(name) != nil || vfs.IsDots(name):
		return fmt.Errorf("%q cannot name a snapshot; use at most %d characters and no slash", name, vfs.MaxName)
	case slices.ContainsFunc(tx.snapshots, func(n uint32) bool { return tx.snapshot(n).Name == name }):
		return fmt.Errorf("a snapshot named %q exists already; choose another name", name)
	}
	return nil
}

// CreateSnapshot takes a snapshot of the volume as it was when the transaction began.
func (tx *Tx) CreateSnapshot(s spec.Snapshot) error {
	if err := tx.CheckNewSnapshot(s.Name); err != nil {
		return err
	}
	number := tx.snapdir().LastNumber + 1
	store.Save(tx.Tx, snapshotKey(number), &snapshot{ID: s.ID, Name: s.Name, Comment: s.Comment, Label: s.Label, Created: tx.now()})
	tx.setSnapshots(append(slices.Clone(tx.snapshots), number))
	return nil
}

// ModifySnapshot gives the snapshot with s's ID its name, comment and label.
func (tx *Tx) ModifySnapshot(s spec.Snapshot) error {
	i := tx.indexOf(s.ID)
	if i < 0 {
		return ErrNoSnapshot
	}
	changed := *tx.snapshot(tx.snapshots[i])
	if err := tx.checkSnapshotName(s.Name); err != nil && s.Name != changed.Name {
		return err
	}
	changed.Name, changed.Comment, changed.Label = s.Name, s.Comment, s.Label
	store.Save(tx.Tx, snapshotKey(tx.snapshots[i]), &changed)
	tx.setSnapshots(tx.snapshots) // clients must list .snapshot again
	return nil
}

// DeleteSnapshot deletes a snapshot, if it exists.
func (tx *Tx) DeleteSnapshot(id string) {
	if i := tx.indexOf(id); i >= 0 {
		tx.dropSnapshot(i)
	}
}

func (tx *Tx) dropSnapshot(i int) {
	content.DropSnapshot(tx.Tx, tx.snapshots, i)
	tx.Delete(snapshotKey(tx.snapshots[i]))
	tx.setSnapshots(slices.Delete(slices.Clone(tx.snapshots), i, i+1))
}

// LastRestore returns the name that the last restore was given, or "".
func (tx *Tx) LastRestore() string { return tx.snapdir().LastRestore }

// RestoreSnapshot returns the live volume to a snapshot and deletes the newer ones.
func (tx *Tx) RestoreSnapshot(id, name string) error {
	i := tx.indexOf(id)
	if i < 0 {
		return ErrNoSnapshot
	}
	for len(tx.snapshots) > i+1 {
		tx.dropSnapshot(len(tx.snapshots) - 1)
	}
	d := tx.snapdir()
	d.LastRestore = name
	store.Save(tx.Tx, snapdirKey, d)
	now := tx.now()
	for _, key := range content.Restore(tx.Tx, tx.snapshots[i], inodeTable) {
		// Versions and change times only move forward, or caches and clients
		// would take their newer copies for current.
		if in := store.Load[Inode](tx.Tx, key); in != nil {
			in.Version = tx.Stamp()
			in.RestoredAt = in.Version
			in.Touch(now)
			tx.live.Put(key, codec.Encode(in))
		}
	}
	return nil
}

// Snapshots lists the snapshots, oldest first.
func (tx *Tx) Snapshots() []spec.Snapshot {
	list := make([]spec.Snapshot, len(tx.snapshots))
	for i, number := range tx.snapshots {
		s := tx.snapshot(number)
		list[i] = spec.Snapshot{
			ID: s.ID, Name: s.Name, Comment: s.Comment, Label: s.Label,
			Created: time.Unix(0, int64(s.Created)), Bytes: content.SnapshotBytes(tx.Tx, tx.snapshots, i),
		}
	}
	return list
}
