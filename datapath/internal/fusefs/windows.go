package fusefs

import (
	"encoding/binary"
	"time"

	"flexsh/datapath/internal/vfs"
)

// This file reads and writes the two values in which Samba keeps what Windows
// knows of a file. Both are little-endian NDR.

// dosValue is version 5 of the value of user.DOSATTRIB.
type dosValue struct {
	_              [2]byte // an empty string, and padding
	Version, Level uint16
	_              [2]byte
	Valid, Flags   uint32
	Birth          uint64 // in ticks since 1601
}

const (
	dosVersion             = 5
	validFlags, validBirth = 0x01, 0x10
	// Samba works these two out from the file's type and the other flags.
	dosDirectory, dosNormal = 0x10, 0x80

	tick        = 100 * time.Nanosecond
	ticksTo1970 = 116444736000000000
)

func ticksOf(t vfs.Time) uint64 { return uint64(t)/uint64(tick) + ticksTo1970 }

func encodeDOS(a *vfs.Attr) []byte {
	v := dosValue{Version: dosVersion, Level: dosVersion, Valid: validFlags, Flags: a.DOS}
	if a.Birth != 0 {
		v.Valid, v.Birth = v.Valid|validBirth, ticksOf(a.Birth)
	}
	return appendFixed(nil, v)
}

// decodeDOS returns the change that makes a file's attributes agree with a value.
func decodeDOS(value []byte, a *vfs.Attr) (set vfs.SetAttr, err error) {
	var v dosValue
	if _, err := binary.Decode(value, binary.LittleEndian, &v); err != nil || v.Version != dosVersion || v.Level != dosVersion {
		return set, vfs.ErrInvalid
	}
	if flags := v.Flags &^ (dosDirectory | dosNormal); v.Valid&validFlags != 0 && flags != a.DOS {
		set.DOS = &flags
	}
	if v.Valid&validBirth != 0 && v.Birth != 0 && v.Birth != ticksOf(a.Birth) {
		const perSecond = uint64(time.Second / tick)
		since1970 := max(v.Birth, ticksTo1970) - ticksTo1970
		set.Birth = new(timeOf(time.Unix(int64(since1970/perSecond), int64(since1970%perSecond)*int64(tick))))
	}
	return set, nil
}

// Access masks, from MS-SMB2 2.2.13.1.
const (
	maskStat        = 0x120080
	maskRead        = 0x120089
	maskWrite       = 0x120116
	maskExecute     = 0x1200a0
	maskDeleteChild = 0x000040
	maskOwner       = 0x0c0100 // the ACL, the owner and the times
)

// sid encodes a security identifier.
func sid(authority byte, subs ...uint32) []byte {
	return appendFixed([]byte{1, byte(len(subs)), 0, 0, 0, 0, 0, authority}, subs)
}

func maskOf(a *vfs.Attr, rights vfs.Right) uint32 {
	mask := uint32(maskStat)
	if rights&vfs.MayRead != 0 {
		mask |= maskRead
	}
	// Windows has no way to mark a program, so whoever may read a file may run it.
	if rights&vfs.MayExec != 0 || rights&vfs.MayRead != 0 && a.Type != vfs.Directory {
		mask |= maskExecute
	}
	if rights&vfs.MayWrite != 0 {
		// As on Unix, the directory decides who may delete. Samba applies the sticky bit itself.
		mask |= maskWrite | maskDeleteChild
	}
	return mask
}

// encodeACL returns the value of security.NTACL: the file's NT ACL, or else one that says what its mode does.
// ownerSID is nil if the owner is not one of the server's users.
func encodeACL(a *vfs.Attr, ownerSID []uint32) []byte {
	if a.ACL != "" {
		return []byte(a.ACL)
	}
	const worldAuthority, ntAuthority, unixAuthority = 1, 5, 22
	owner, group := sid(unixAuthority, 1, a.UID), sid(unixAuthority, 2, a.GID)
	if ownerSID != nil {
		owner = sid(ntAuthority, ownerSID...)
	}
	var entries []byte
	allow := func(who []byte, mask uint32) {
		entries = append(appendFixed(entries, struct {
			Type, Flags uint8
			Size        uint16
			Mask        uint32
		}{Size: uint16(8 + len(who)), Mask: mask}), who...)
	}
	allow(owner, maskOf(a, vfs.Right(a.Mode>>6))|maskOwner)
	allow(group, maskOf(a, vfs.Right(a.Mode>>3)))
	allow(sid(worldAuthority, 0), maskOf(a, vfs.Right(a.Mode)))

	// A security descriptor (MS-DTYP 2.4.6) in Samba's wrapper of version 1, from whose start its offsets count.
	const headBytes, selfRelativeWithDACL = 28, 0x8004
	value := appendFixed(nil, struct {
		Version, Level           uint16
		Pointer                  uint32
		Revision, Control        uint16
		Owner, Group, SACL, DACL uint32
	}{
		Version: 1, Level: 1, Pointer: 0x20000, Revision: 1, Control: selfRelativeWithDACL,
		Owner: headBytes, Group: uint32(headBytes + len(owner)), DACL: uint32(headBytes + len(owner) + len(group)),
	})
	value = appendFixed(append(append(value, owner...), group...), struct {
		Revision, Size uint16
		Count          uint32
	}{2, uint16(8 + len(entries)), 3})
	return append(value, entries...)
}

func appendFixed[T any](to []byte, v T) []byte {
	to, err := binary.Append(to, binary.LittleEndian, v)
	if err != nil {
		panic("fusefs: " + err.Error()) // only a type without a fixed size fails
	}
	return to
}
