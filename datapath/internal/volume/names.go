package volume

import (
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
)

// place is a name in a directory that a caller may change.
type place struct {
	dir   *Inode
	entry vfs.Entry
	file  *Inode // nil if the name is free
}

// find checks that who may search dir, and returns what has the name there.
// A reserved name fails with the error given.
func (tx *Tx) find(who vfs.Cred, dir vfs.FileID, name string, reserved vfs.Errno) (p place, err error) {
	if p.dir, err = tx.writable(dir); err != nil {
		return p, err
	}
	if err := p.dir.CheckDir(who, vfs.MayExec); err != nil {
		return p, err
	}
	if err := vfs.CheckName(name); err != nil {
		return p, err
	}
	if vfs.IsDots(name) || name == vfs.SnapshotDir {
		return p, reserved
	}
	var exists bool
	if p.entry, exists = tx.Entry(dir, name); exists {
		p.file, err = tx.named(p.entry)
	}
	return p, err
}

// Create makes a file, or returns the existing one where file.How allows that.
func (tx *Tx) Create(who vfs.Cred, dir vfs.FileID, name string, file *vfs.NewFile) (*Inode, error) {
	p, err := tx.find(who, dir, name, vfs.ErrExist)
	if err != nil {
		return nil, err
	}
	if p.file != nil {
		return tx.reopen(who, p.file, file)
	}
	if err := p.dir.CheckDir(who, vfs.MayWrite); err != nil {
		return nil, err
	}
	in, err := tx.newInode(who, p.dir, file)
	if err != nil {
		return nil, err
	}
	e := &Edit{After: *in}
	tx.Edits = append(tx.Edits, e)
	tx.addName(&tx.edit(p.dir).After, name, &e.After)
	tx.Put(nextInodeKey, store.UintValue(uint64(in.ID.Inode)+1))
	tx.live.Put(filesKey, store.UintValue(tx.Files()+1))
	return &e.After, nil
}

func (tx *Tx) reopen(who vfs.Cred, in *Inode, file *vfs.NewFile) (*Inode, error) {
	switch {
	case in.Type != vfs.Regular || file.Type != vfs.Regular || file.How == vfs.Guarded,
		file.How == vfs.Exclusive && (in.Verifier != file.Verifier || in.Verifier == 0):
		return nil, vfs.ErrExist
	case file.How == vfs.Unchecked && file.Set.Size != nil:
		e, err := tx.SetAttr(who, in.ID, &vfs.SetAttr{Size: file.Set.Size})
		if err != nil {
			return nil, err
		}
		return &e.After, nil
	}
	return in, nil
}

func (tx *Tx) newInode(who vfs.Cred, dir *Inode, file *vfs.NewFile) (*Inode, error) {
	now := tx.now()
	in := &Inode{Version: tx.Stamp(), Attr: vfs.Attr{
		ID: vfs.FileID{Inode: vfs.Inode(store.Uint(tx.Get(nextInodeKey)))}, Type: file.Type,
		Mode: 0o644, UID: who.UID, GID: who.GID, Atime: now, Mtime: now, Birth: now,
	}}
	switch file.Type {
	case vfs.Regular:
		in.DOS = vfs.DOSArchive
		if file.How == vfs.Exclusive {
			in.Verifier, in.Mode = file.Verifier, 0o600
		}
	case vfs.Directory:
		in.Mode, in.Links, in.Size, in.Used = 0o755, 1, dirSize, dirSize
	case vfs.Symlink:
		if len(file.Target) > vfs.MaxTarget {
			return nil, vfs.ErrNameTooLong
		}
		in.Mode, in.Target, in.Size = 0o777, file.Target, uint64(len(file.Target))
	case vfs.BlockDevice, vfs.CharDevice:
		if !who.IsRoot() {
			return nil, vfs.ErrPerm
		}
		in.Device = file.Device
	case vfs.Socket, vfs.FIFO:
	default:
		return nil, vfs.ErrInvalid
	}
	inherit := dir.Mode&vfs.ModeSetGID != 0
	if inherit {
		in.GID = dir.GID
	}
	set := file.Set
	set.IfCtime = nil
	if file.Type != vfs.Regular {
		set.Size = nil
	}
	if err := in.ApplySetAttr(who, &set, now); err != nil {
		return nil, err
	}
	if inherit && file.Type == vfs.Directory {
		in.Mode |= vfs.ModeSetGID
	}
	return in, nil
}

// Link gives a file another name.
func (tx *Tx) Link(who vfs.Cred, file, dir vfs.FileID, name string) (*Inode, error) {
	p, err := tx.find(who, dir, name, vfs.ErrExist)
	if err != nil {
		return nil, err
	}
	if file.Snapshot != 0 {
		return nil, vfs.ErrCrossVolume
	}
	in, err := tx.Inode(file)
	switch {
	case err != nil:
		return nil, err
	case p.file != nil:
		return nil, vfs.ErrExist
	case !who.May(&p.dir.Attr, vfs.MayWrite):
		return nil, vfs.ErrAccess
	case in.Type == vfs.Directory:
		return nil, vfs.ErrPerm
	case in.Links >= vfs.MaxLinks:
		return nil, vfs.ErrManyLinks
	}
	in = &tx.edit(in).After
	tx.addName(&tx.edit(p.dir).After, name, in)
	return in, nil
}

// Remove removes a name, and the file with its last name.
func (tx *Tx) Remove(who vfs.Cred, dir vfs.FileID, name string, isDir bool) error {
	p, err := tx.find(who, dir, name, vfs.ErrInvalid)
	if err != nil {
		return err
	}
	if p.file == nil {
		return vfs.ErrNotFound
	}
	return tx.unlink(who, p, isDir)
}

func (tx *Tx) mayTakeOut(who vfs.Cred, p place) error {
	if err := p.dir.CheckDir(who, vfs.MayWrite); err != nil {
		return err
	}
	if p.dir.Mode&vfs.ModeSticky != 0 && !who.Owns(&p.dir.Attr) {
		tx.JudgedOwner = true
		if !who.Owns(&p.file.Attr) {
			return vfs.ErrPerm
		}
	}
	return nil
}

func (tx *Tx) unlink(who vfs.Cred, p place, isDir bool) error {
	if err := tx.mayTakeOut(who, p); err != nil {
		return err
	}
	switch {
	case isDir && p.file.Type != vfs.Directory:
		return vfs.ErrNotDir
	case !isDir && p.file.Type == vfs.Directory:
		return vfs.ErrIsDir
	case isDir:
		if _, empty := tx.Entries(p.file.ID, 0, 0); !empty {
			return vfs.ErrNotEmpty
		}
	}
	e := tx.edit(p.file)
	tx.dropName(&tx.edit(p.dir).After, p.entry, &e.After)
	if e.Removed = e.After.Parent == 0; e.Removed {
		tx.data(p.file.ID).Punch(content.From(0))
		tx.dropXattrs(&e.After)
		tx.live.Put(filesKey, store.UintValue(tx.Files()-1))
	}
	return nil
}

// Rename moves a name, replacing whatever had the new one.
func (tx *Tx) Rename(who vfs.Cred, fromDir vfs.FileID, fromName string, toDir vfs.FileID, toName string) error {
	from, err := tx.find(who, fromDir, fromName, vfs.ErrInvalid)
	if err != nil {
		return err
	}
	to, err := tx.find(who, toDir, toName, vfs.ErrInvalid)
	switch {
	case err != nil:
		return err
	case from.file == nil:
		return vfs.ErrNotFound
	case to.file != nil && to.file.ID == from.file.ID:
		return nil
	}
	if err := tx.mayMove(who, from, to); err != nil {
		return err
	}
	if to.file != nil {
		if err := tx.unlink(who, to, from.file.Type == vfs.Directory); err != nil {
			return err
		}
	}
	e := tx.edit(from.file)
	e.Moved = true
	tx.dropName(&tx.edit(from.dir).After, from.entry, &e.After)
	tx.addName(&tx.edit(to.dir).After, toName, &e.After)
	return nil
}

func (tx *Tx) mayMove(who vfs.Cred, from, to place) error {
	if err := tx.mayTakeOut(who, from); err != nil {
		return err
	}
	if err := to.dir.CheckDir(who, vfs.MayWrite); err != nil {
		return err
	}
	if from.file.Type != vfs.Directory || from.dir.ID == to.dir.ID {
		return nil
	}
	for above := to.dir; above != nil && above.ID != vfs.Root(); above = tx.Peek(above.Parent) {
		if above.ID == from.file.ID {
			return vfs.ErrInvalid
		}
	}
	return from.file.CheckDir(who, vfs.MayWrite) // its ".." changes
}
