package volume

import (
	"fmt"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
)

// dirent is a directory entry, stored once by name and once by cookie.
type dirent struct {
	_      struct{} `cbor:",toarray"`
	Name   string
	Inode  vfs.Inode
	Cookie uint64
}

func nameKey(dir vfs.Inode, name string) string { return store.Key(nameTable, uint64(dir)) + name }

func cookieKey(dir vfs.Inode, cookie uint64) string {
	return store.Key(cookieTable, uint64(dir), cookie)
}

func linkKey(file, dir vfs.Inode, name string) string {
	return store.Key(linkTable, uint64(file), uint64(dir)) + name
}

func (d *dirent) entry(snapshot uint32) vfs.Entry {
	return vfs.Entry{Name: d.Name, File: vfs.FileID{Inode: d.Inode, Snapshot: snapshot}, Cookie: d.Cookie}
}

// Entry returns a directory's entry for name, without seeing the file.
func (tx *Tx) Entry(dir vfs.FileID, name string) (vfs.Entry, bool) {
	if dir.Snapshot == snapdirImage {
		return tx.snapdirEntry(dir.Inode, name)
	}
	d := store.Decode[dirent](tx.Tx, tx.image(dir).Get(nameKey(dir.Inode, name)))
	if d == nil {
		return vfs.Entry{Name: name}, false
	}
	return d.entry(dir.Snapshot), true
}

// Entries returns up to limit entries after cookie, without seeing the files.
func (tx *Tx) Entries(dir vfs.FileID, cookie uint64, limit int) (entries []vfs.Entry, eof bool) {
	if cookie >= vfs.LastCookie {
		return nil, true
	}
	if dir.Snapshot == snapdirImage {
		return tx.snapdirEntries(dir.Inode, cookie, limit)
	}
	for _, value := range tx.image(dir).Scan(store.Key(cookieTable, uint64(dir.Inode)), cookieKey(dir.Inode, cookie+1)) {
		d := store.Decode[dirent](tx.Tx, value)
		if d == nil || len(entries) >= limit {
			return entries, false
		}
		entries = append(entries, d.entry(dir.Snapshot))
	}
	return entries, true
}

// Lookup returns the file that has a name in dir.
func (tx *Tx) Lookup(who vfs.Cred, dir vfs.FileID, name string) (*Inode, error) {
	in, err := tx.Inode(dir)
	if err != nil {
		return nil, err
	}
	if err := in.CheckDir(who, vfs.MayExec); err != nil {
		return nil, err
	}
	if err := vfs.CheckName(name); err != nil {
		return nil, err
	}
	switch {
	case name == ".":
		return in, nil
	case name == "..":
		return tx.Inode(ParentOf(in))
	case name == vfs.SnapshotDir && dir.Snapshot == 0:
		return tx.Inode(vfs.FileID{Inode: dir.Inode, Snapshot: snapdirImage})
	}
	e, ok := tx.Entry(dir, name)
	if !ok {
		return nil, vfs.ErrNotFound
	}
	return tx.named(e)
}

// named returns the file that an entry refers to, which must exist.
func (tx *Tx) named(e vfs.Entry) (*Inode, error) {
	in, err := tx.Inode(e.File)
	if err != nil {
		return nil, fmt.Errorf("%w: the name %q has no inode", store.ErrDamaged, e.Name)
	}
	return in, nil
}

// addName enters a file in a directory.
func (tx *Tx) addName(dir *Inode, name string, file *Inode) {
	dir.LastCookie = max(dir.LastCookie+1, vfs.FirstCookie)
	value := codec.Encode(&dirent{Name: name, Inode: file.ID.Inode, Cookie: dir.LastCookie})
	tx.live.Put(nameKey(dir.ID.Inode, name), value)
	tx.live.Put(cookieKey(dir.ID.Inode, dir.LastCookie), value)
	if file.Parent == 0 {
		file.Parent, file.Name = dir.ID.Inode, name
	} else {
		tx.live.Put(linkKey(file.ID.Inode, dir.ID.Inode, name), nil)
	}
	file.Links++
	if file.Type == vfs.Directory {
		dir.Links++
	}
	tx.namesChanged(dir, file)
}

// dropName takes a file out of a directory. If that was the file's own name,
// another takes its place.
func (tx *Tx) dropName(dir *Inode, e vfs.Entry, file *Inode) {
	tx.live.Delete(nameKey(dir.ID.Inode, e.Name))
	tx.live.Delete(cookieKey(dir.ID.Inode, e.Cookie))
	if file.Parent != dir.ID.Inode || file.Name != e.Name {
		tx.live.Delete(linkKey(file.ID.Inode, dir.ID.Inode, e.Name))
	} else {
		file.Parent, file.Name = 0, ""
		for key := range tx.Scan(store.Key(linkTable, uint64(file.ID.Inode)), "") {
			file.Parent, file.Name = vfs.Inode(store.Number(key, 1)), key[len(linkKey(0, 0, "")):]
			tx.live.Delete(key)
			break
		}
	}
	file.Links--
	if file.Type == vfs.Directory {
		dir.Links--
	}
	tx.namesChanged(dir, file)
}

func (tx *Tx) namesChanged(dir, file *Inode) {
	now := tx.now()
	dir.Modify(now)
	dir.Version = tx.Stamp()
	file.Touch(now)
}
