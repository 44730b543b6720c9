package vfs

import (
	"cmp"
	"strings"
)

// The rules in this file decide an operation from attributes alone, so that an
// origin and a cache that holds the file give the same answer.

// SnapshotDir is the hidden name under which each directory shows its snapshots.
const SnapshotDir = ".snapshot"

// IsDots reports whether name is "." or "..".
func IsDots(name string) bool { return name == "." || name == ".." }

// CheckName reports whether a directory could hold name.
func CheckName(name string) error {
	switch {
	case len(name) > MaxName:
		return ErrNameTooLong
	case name == "" || strings.ContainsAny(name, "/\x00"):
		return ErrInvalid
	}
	return nil
}

// CheckDir reports whether a is a directory in which who has the rights in want.
func (a *Attr) CheckDir(who Cred, want Right) error {
	switch {
	case a.Type != Directory:
		return ErrNotDir
	case !who.May(a, want):
		return ErrAccess
	}
	return nil
}

// CheckRegular reports whether a is a regular file.
func (a *Attr) CheckRegular() error {
	switch a.Type {
	case Regular:
		return nil
	case Directory:
		return ErrIsDir
	default:
		return ErrInvalid
	}
}

// checkData lets an owner past the mode: a stateless client cannot show that
// it opened the file before the mode changed.
func (a *Attr) checkData(who Cred, allowed bool) error {
	if err := a.CheckRegular(); err != nil {
		return err
	}
	if !allowed && !who.Owns(a) {
		return ErrAccess
	}
	return nil
}

// CheckRead reports whether who may read the file. To run a program, a client must read it.
func (a *Attr) CheckRead(who Cred) error {
	return a.checkData(who, who.May(a, MayRead) || who.May(a, MayExec))
}

// Readable returns how many of length bytes at offset lie within the file.
func (a *Attr) Readable(offset uint64, length int) int {
	return int(min(uint64(length), a.Size-min(offset, a.Size)))
}

// Touch records a change to the attributes.
func (a *Attr) Touch(now Time) { a.Ctime = max(now, a.Ctime+1) }

// Modify records a change to the contents.
func (a *Attr) Modify(now Time) {
	a.Touch(now)
	a.Mtime = a.Ctime
}

// ApplyWrite checks a write of length bytes at offset, and changes a to match.
func (a *Attr) ApplyWrite(who Cred, offset uint64, length int, now Time) error {
	if err := a.checkData(who, who.May(a, MayWrite)); err != nil {
		return err
	}
	if offset > MaxFileSize || offset+uint64(length) > MaxFileSize {
		return ErrTooBig
	}
	if length > 0 {
		a.Size = max(a.Size, offset+uint64(length))
		a.Modify(now)
		if !who.IsRoot() {
			a.dropSetID()
		}
	}
	return nil
}

func (a *Attr) dropSetID() {
	a.Mode &^= ModeSetUID
	if a.Mode&0o010 != 0 {
		a.Mode &^= ModeSetGID
	}
}

// ApplySetAttr checks a change of attributes and makes it in a.
func (a *Attr) ApplySetAttr(who Cred, set *SetAttr, now Time) error {
	if err := cmp.Or(a.checkSetAttr(who, set), a.checkExtended(who, set)); err != nil {
		return err
	}
	a.Touch(now)
	a.applyExtended(who, set)
	if set.Size != nil {
		a.Size, a.Mtime = *set.Size, a.Ctime
	}
	if set.UID != nil {
		a.UID = *set.UID
	}
	if set.GID != nil {
		a.GID = *set.GID
	}
	if a.Type == Regular && (set.UID != nil || set.GID != nil || set.Size != nil && !who.IsRoot()) {
		a.dropSetID()
	}
	if set.Mode != nil {
		a.Mode = *set.Mode & 0o7777
		if !who.IsRoot() && !who.InGroup(a.GID) {
			a.Mode &^= ModeSetGID
		}
	}
	set.Atime.apply(&a.Atime, a.Ctime)
	set.Mtime.apply(&a.Mtime, a.Ctime)
	return nil
}

func (t *SetTime) apply(field *Time, now Time) {
	switch {
	case t == nil:
	case t.Now:
		*field = now
	default:
		*field = t.At
	}
}

func (a *Attr) checkSetAttr(who Cred, set *SetAttr) error {
	if set.IfCtime != nil && *set.IfCtime != a.Ctime {
		return ErrNotSync
	}
	if set.Size != nil {
		if err := a.checkData(who, who.May(a, MayWrite)); err != nil {
			return err
		}
		if *set.Size > MaxFileSize {
			return ErrTooBig
		}
	}
	owner := who.Owns(a)
	switch {
	case who.IsRoot():
		return nil
	case set.UID != nil && *set.UID != a.UID,
		set.GID != nil && *set.GID != a.GID && !who.InGroup(*set.GID),
		!owner && (set.UID != nil || set.GID != nil),
		!owner && set.Mode != nil && !a.onlyDropsSetID(who, *set.Mode):
		return ErrPerm
	}
	for _, t := range []*SetTime{set.Atime, set.Mtime} {
		switch {
		case t == nil || owner:
		case !t.Now:
			return ErrPerm
		case !who.May(a, MayWrite):
			return ErrAccess
		}
	}
	return nil
}

// onlyDropsSetID reports whether a new mode is what a write by who would leave.
// Some clients ask for that before they write.
func (a *Attr) onlyDropsSetID(who Cred, mode uint32) bool {
	written := *a
	written.dropSetID()
	return who.May(a, MayWrite) && written.Mode != a.Mode && mode&0o7777 == written.Mode
}
