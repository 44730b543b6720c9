// Package volume is a POSIX file system with snapshots, kept in a store. It
// knows nothing of caches: each transaction only reports which files it saw
// and changed, and the origin decides from that whether it may commit.
package volume

import (
	"errors"
	"sync/atomic"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

// Tables of this package. Snapshots cover the first five.
const (
	inodeTable  = "i" // inode: Inode
	nameTable   = "n" // directory, name: dirent
	cookieTable = "c" // directory, cookie: dirent
	linkTable   = "l" // inode, directory, name: a name other than the inode's own
	filesKey    = "F" // the number of inodes

	nextInodeKey  = "N"
	snapshotTable = "s" // number: snapshot
	snapdirKey    = "S" // snapdir
)

// inodeGap is skipped at each opening. A client may have seen the number of a
// file whose creation a crash then undid, and that number must not come back.
// The gap exceeds the creations that can be waiting for one sync.
const inodeGap = 1 << 14

// dirSize is the size that a directory reports.
const dirSize = 4096

// Inode is a file's stored record.
type Inode struct {
	vfs.Attr `cbor:"1,keyasint"`
	// Version is the stamp of the last change to the data or the entries. Equal
	// versions mean equal contents.
	Version uint64 `cbor:"2,keyasint"`
	// Parent and Name are one of the file's names. The root is its own parent.
	Parent vfs.Inode `cbor:"3,keyasint"`
	Name   string    `cbor:"4,keyasint,omitempty"`

	Target     string `cbor:"5,keyasint,omitempty"`  // of a symbolic link
	LastCookie uint64 `cbor:"6,keyasint,omitempty"`  // of a directory
	Verifier   uint64 `cbor:"7,keyasint,omitempty"`  // of an exclusive create
	CutAt      uint64 `cbor:"8,keyasint,omitempty"`  // the last version that shrank the file
	RestoredAt uint64 `cbor:"9,keyasint,omitempty"`  // the last version that a snapshot restored
	XattrBytes uint64 `cbor:"10,keyasint,omitempty"` // the size of the encoded extended attributes
}

// Volume is an open file system.
type Volume struct {
	store *store.Store
	clock *clock.Clock
	ahead content.Ahead
	// snapshots lists their numbers, oldest first. It changes only on commit.
	snapshots atomic.Pointer[[]uint32]
}

// Format creates an empty volume in dir, unless one is there.
func Format(dir string, owner spec.RootOwner, c *clock.Clock) error {
	now := vfs.Time(c.Now().UnixNano())
	root := Inode{Version: store.FirstStamp, Parent: vfs.RootInode, Attr: vfs.Attr{
		ID: vfs.Root(), Type: vfs.Directory, Mode: owner.Mode & 0o7777, UID: owner.UID, GID: owner.GID,
		Links: 2, Size: dirSize, Used: dirSize, Atime: now, Mtime: now, Ctime: now, Birth: now,
	}}
	return store.Format(dir, func(put func(string, []byte)) {
		put(inodeKey(vfs.RootInode), codec.Encode(&root))
		put(filesKey, store.UintValue(1))
	})
}

// Open returns the volume in a store.
func Open(s *store.Store, c *clock.Clock) (*Volume, error) {
	v := &Volume{store: s, clock: c, ahead: content.Ahead{Store: s}}
	var numbers []uint32
	err := s.Update(func(tx *store.Tx) error {
		for key := range tx.Scan(snapshotTable, "") {
			numbers = append(numbers, uint32(store.Number(key, 0)))
		}
		next := uint64(vfs.RootInode) + 1
		if last := tx.Get(nextInodeKey); last != nil {
			next = store.Uint(last) + inodeGap
		}
		tx.Put(nextInodeKey, store.UintValue(next))
		return nil
	})
	v.snapshots.Store(&numbers)
	return v, errors.Join(err, s.Sync())
}

// View runs a transaction that only reads.
func (v *Volume) View(fn func(*Tx) error) error {
	return v.store.View(func(tx *store.Tx) error { return fn(v.begin(tx)) })
}

// Update runs a transaction that may write. It is durable after the store's Sync.
func (v *Volume) Update(fn func(*Tx) error) error {
	return v.store.Update(func(stx *store.Tx) error {
		tx := v.begin(stx)
		if err := fn(tx); err != nil {
			return err
		}
		tx.saveEdits()
		return nil
	})
}

func (v *Volume) begin(tx *store.Tx) *Tx {
	snapshots := *v.snapshots.Load()
	return &Tx{Tx: tx, volume: v, snapshots: snapshots, live: content.Live(tx, snapshots)}
}

func inodeKey(inode vfs.Inode) string { return store.Key(inodeTable, uint64(inode)) }
