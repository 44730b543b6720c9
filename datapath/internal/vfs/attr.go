package vfs

// Type is a file's type. The values are stored, and equal NFS's.
type Type uint8

// File types.
const (
	Regular Type = iota + 1
	Directory
	BlockDevice
	CharDevice
	Symlink
	Socket
	FIFO
)

// Time counts nanoseconds since 1970.
type Time int64

// Device numbers a device file.
type Device struct {
	_            struct{} `cbor:",toarray"`
	Major, Minor uint32
}

// Attr holds a file's attributes. Ctime grows with every change.
type Attr struct {
	ID     FileID `cbor:"1,keyasint"`
	Type   Type   `cbor:"2,keyasint"`
	Mode   uint32 `cbor:"3,keyasint"` // the low twelve bits
	Links  uint32 `cbor:"4,keyasint"`
	UID    uint32 `cbor:"5,keyasint,omitempty"`
	GID    uint32 `cbor:"6,keyasint,omitempty"`
	Size   uint64 `cbor:"7,keyasint,omitempty"`
	Used   uint64 `cbor:"8,keyasint,omitempty"` // bytes of storage; holes take none
	Device Device `cbor:"9,keyasint,omitzero"`
	Atime  Time   `cbor:"10,keyasint"`
	Mtime  Time   `cbor:"11,keyasint"`
	Ctime  Time   `cbor:"12,keyasint"`
	Birth  Time   `cbor:"13,keyasint,omitempty"` // zero if unknown

	// DOS holds the attributes that Windows gives a file: hidden, system and so on.
	DOS uint32 `cbor:"14,keyasint,omitempty"`
	// ACL is the NT ACL as the SMB server encodes it, or empty if the mode decides.
	ACL string `cbor:"15,keyasint,omitempty"`
	// XattrVersion is zero without extended attributes. Equal versions mean equal ones.
	XattrVersion uint64 `cbor:"16,keyasint,omitempty"`
}

// SetTime is a new value for a time: the server's present time, or At.
type SetTime struct {
	Now bool `cbor:"1,keyasint,omitempty"`
	At  Time `cbor:"2,keyasint,omitempty"`
}

// SetAttr lists attributes to change; nil leaves one as it is.
type SetAttr struct {
	Mode  *uint32  `cbor:"1,keyasint,omitempty"`
	UID   *uint32  `cbor:"2,keyasint,omitempty"`
	GID   *uint32  `cbor:"3,keyasint,omitempty"`
	Size  *uint64  `cbor:"4,keyasint,omitempty"`
	Atime *SetTime `cbor:"5,keyasint,omitempty"`
	Mtime *SetTime `cbor:"6,keyasint,omitempty"`
	// IfCtime makes the change fail with ErrNotSync unless Ctime equals it.
	IfCtime *Time `cbor:"7,keyasint,omitempty"`

	Birth *Time   `cbor:"8,keyasint,omitempty"`
	ACL   *string `cbor:"9,keyasint,omitempty"`
	// DOS and Xattr cannot go with Size, nor Xattr with a new file.
	DOS   *uint32      `cbor:"10,keyasint,omitempty"`
	Xattr *XattrChange `cbor:"11,keyasint,omitempty"`
}

// CreateMode says what creating a regular file does when the name exists.
type CreateMode uint8

// Create modes.
const (
	Guarded   CreateMode = iota // fail with ErrExist
	Unchecked                   // return the existing file, with Set.Size applied
	Exclusive                   // return it only if the same Verifier made it
)

// NewFile describes a file to create.
type NewFile struct {
	Type     Type       `cbor:"1,keyasint"`
	Set      SetAttr    `cbor:"2,keyasint"`
	How      CreateMode `cbor:"3,keyasint,omitempty"`
	Verifier uint64     `cbor:"4,keyasint,omitempty"`
	Target   string     `cbor:"5,keyasint,omitempty"` // of a Symlink
	Device   Device     `cbor:"6,keyasint,omitzero"`
}
