package volume

import (
	"slices"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
)

// image returns the image that holds a file whose record has been found.
func (tx *Tx) image(id vfs.FileID) content.Image {
	if i, ok := slices.BinarySearch(tx.snapshots, id.Snapshot); ok {
		return content.At(tx.Tx, tx.snapshots, i)
	}
	return tx.live
}

// snapshotInode returns the record of a file in a snapshot, or makes up that of a .snapshot directory.
func (tx *Tx) snapshotInode(id vfs.FileID) (*Inode, error) {
	if _, ok := slices.BinarySearch(tx.snapshots, id.Snapshot); !ok && id.Snapshot != snapdirImage {
		return nil, vfs.ErrStale
	}
	in := store.Decode[Inode](tx.Tx, tx.image(id).Get(inodeKey(id.Inode)))
	if in == nil || id.Snapshot == snapdirImage && in.Type != vfs.Directory {
		return nil, vfs.ErrStale
	}
	in.ID = id
	if id.Snapshot == snapdirImage {
		changed := tx.snapdir().Changed
		in.Mode, in.Links, in.Mtime, in.Ctime = in.Mode&0o555, 2, changed, changed
	}
	return in, nil
}

// ParentOf returns what ".." means in a directory.
func ParentOf(dir *Inode) vfs.FileID {
	switch {
	case dir.ID.Snapshot == snapdirImage:
		return vfs.FileID{Inode: dir.ID.Inode}
	case dir.ID.Snapshot != 0 && dir.ID.Inode == vfs.RootInode:
		return vfs.FileID{Inode: vfs.RootInode, Snapshot: snapdirImage}
	}
	return vfs.FileID{Inode: dir.Parent, Snapshot: dir.ID.Snapshot}
}

// snapdirEntries lists the snapshots that have a directory.
func (tx *Tx) snapdirEntries(dir vfs.Inode, cookie uint64, limit int) (entries []vfs.Entry, eof bool) {
	for _, number := range tx.snapshots {
		e := vfs.Entry{File: vfs.FileID{Inode: dir, Snapshot: number}, Cookie: vfs.FirstCookie + uint64(number)}
		if e.Cookie <= cookie || tx.image(e.File).Get(inodeKey(dir)) == nil {
			continue
		}
		if len(entries) >= limit {
			return entries, false
		}
		e.Name = tx.snapshot(number).Name
		entries = append(entries, e)
	}
	return entries, true
}

func (tx *Tx) snapdirEntry(dir vfs.Inode, name string) (vfs.Entry, bool) {
	for _, number := range tx.snapshots {
		if tx.snapshot(number).Name == name {
			e := vfs.Entry{Name: name, File: vfs.FileID{Inode: dir, Snapshot: number}}
			return e, tx.image(e.File).Get(inodeKey(dir)) != nil
		}
	}
	return vfs.Entry{Name: name}, false
}
