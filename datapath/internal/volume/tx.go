package volume

import (
	"slices"
	"strings"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
)

// Tx is a transaction on a volume.
type Tx struct {
	*store.Tx
	// Seen lists the live files, directories aside, whose attributes or data the
	// transaction used or returned.
	Seen []vfs.Inode
	// Edits lists the files it changed.
	Edits []*Edit
	// JudgedOwner is set if a sticky directory made a file's owner matter.
	JudgedOwner bool
	// Use is its read or write of a live file's data, which share reservations may deny.
	Use Use

	volume    *Volume
	snapshots []uint32
	live      content.Image
}

// Use is one caller's read or write. The zero value is none.
type Use struct {
	Inode  vfs.Inode
	Who    vfs.Cred
	Access vfs.Access
}

// Edit is one file's change.
type Edit struct {
	Before  *Inode // nil if the file is new
	After   Inode
	Removed bool
	Moved   bool // by a rename
	Stream  bool // one of its alternate data streams was written
}

// Change returns the edit as a client sees it.
func (e *Edit) Change() vfs.Change {
	change := vfs.Change{After: e.After.Attr}
	if e.Before != nil {
		change.Before = &e.Before.Attr
	}
	return change
}

func (tx *Tx) now() vfs.Time { return vfs.Time(tx.volume.clock.Now().UnixNano()) }

// EditOf returns the transaction's change to a file, or nil.
func (tx *Tx) EditOf(inode vfs.Inode) *Edit {
	for _, e := range tx.Edits {
		if e.After.ID.Inode == inode {
			return e
		}
	}
	return nil
}

// Peek returns a live file's record, or nil, without counting it as seen.
func (tx *Tx) Peek(inode vfs.Inode) *Inode {
	switch e := tx.EditOf(inode); {
	case e == nil:
		return store.Load[Inode](tx.Tx, inodeKey(inode))
	case e.Removed:
		return nil
	default:
		return &e.After
	}
}

// Inode returns a file's record.
func (tx *Tx) Inode(id vfs.FileID) (*Inode, error) {
	if id.Snapshot != 0 {
		return tx.snapshotInode(id)
	}
	in := tx.Peek(id.Inode)
	if in == nil {
		return nil, vfs.ErrStale
	}
	if in.Type != vfs.Directory {
		tx.Seen = append(tx.Seen, id.Inode)
	}
	return in, nil
}

// writable returns a file's record if it is in the live volume.
func (tx *Tx) writable(id vfs.FileID) (*Inode, error) {
	if id.Snapshot != 0 {
		return nil, vfs.ErrReadOnly
	}
	return tx.Inode(id)
}

// edit begins, or returns, the change to a file whose record is in.
func (tx *Tx) edit(in *Inode) *Edit {
	e := tx.EditOf(in.ID.Inode)
	if e == nil {
		e = &Edit{Before: in, After: *in}
		tx.Edits = append(tx.Edits, e)
	}
	return e
}

func (tx *Tx) saveEdits() {
	for _, e := range tx.Edits {
		if e.Removed {
			tx.live.Delete(inodeKey(e.After.ID.Inode))
		} else {
			tx.live.Put(inodeKey(e.After.ID.Inode), codec.Encode(&e.After))
		}
	}
}

// Files returns the number of files in the live volume.
func (tx *Tx) Files() uint64 { return store.Uint(tx.Get(filesKey)) }

// maxRoute bounds the depth at which a file's route is still worked out.
const maxRoute = 2048

// Step is one name on the way from the root to a file.
type Step struct {
	_     struct{} `cbor:",toarray"`
	Name  string
	Inode vfs.Inode
}

// Route is the way from the root to a file.
type Route []Step

// Path returns the route as a path from the volume's root.
func (r Route) Path() string {
	names := make([]string, len(r))
	for i, step := range r {
		names[i] = step.Name
	}
	return "/" + strings.Join(names, "/")
}

// Route returns the way to a live file. It is false if the file is gone or too deep.
func (tx *Tx) Route(inode vfs.Inode) (Route, bool) { return routeBy(inode, tx.Peek) }

func routeBy(inode vfs.Inode, find func(vfs.Inode) *Inode) (route Route, ok bool) {
	for inode != vfs.RootInode {
		in := find(inode)
		if in == nil || len(route) == maxRoute {
			return nil, false
		}
		route = append(route, Step{Name: in.Name, Inode: inode})
		inode = in.Parent
	}
	slices.Reverse(route)
	return route, true
}
