package vfs

import "slices"

// Cred is a caller's identity, after the export policy has mapped it.
type Cred struct {
	UID    uint32   `cbor:"1,keyasint,omitempty"`
	GID    uint32   `cbor:"2,keyasint,omitempty"`
	Groups []uint32 `cbor:"3,keyasint,omitempty"`
	// Opener is set if the caller's client has the file open for what it does.
	// Without it, share reservations that deny a read or a write fail it with
	// ErrLocked. With it, ErrLockLost says that a lock of that client was broken.
	Opener *Client `cbor:"8,keyasint,omitempty"`
	// SMB marks a caller whose server checks NT ACLs itself.
	SMB bool `cbor:"4,keyasint,omitempty"`
}

// Right is a set of permission bits, as in one digit of a mode.
type Right uint32

// Rights.
const (
	MayExec Right = 1 << iota
	MayWrite
	MayRead
)

// Mode bits above the permissions.
const (
	ModeSticky = 0o1000
	ModeSetGID = 0o2000
	ModeSetUID = 0o4000
)

// IsRoot reports whether the caller is the superuser.
func (c Cred) IsRoot() bool { return c.UID == 0 }

// InGroup reports whether the caller belongs to a group.
func (c Cred) InGroup(gid uint32) bool { return c.GID == gid || slices.Contains(c.Groups, gid) }

// Owns reports whether the caller has an owner's powers over a file.
func (c Cred) Owns(a *Attr) bool { return c.IsRoot() || c.UID == a.UID || c.aclDecides(a) }

// May reports whether a file's mode gives the caller all the rights in want.
func (c Cred) May(a *Attr, want Right) bool {
	bits := a.Mode
	switch {
	case c.aclDecides(a):
		return true
	case c.IsRoot():
		return want&MayExec == 0 || a.Type == Directory || a.Mode&0o111 != 0
	case c.UID == a.UID:
		bits >>= 6
	case c.InGroup(a.GID):
		bits >>= 3
	}
	return Right(bits)&want == want
}
