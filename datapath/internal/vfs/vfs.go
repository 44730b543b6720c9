// Package vfs is the one file system interface that origins and caches
// present and that protocol servers adapt. It holds no coherence logic.
package vfs

import "context"

// Limits of every volume.
const (
	MaxName     = 255     // bytes in a name
	MaxTarget   = 4096    // bytes in a symbolic link's target
	MaxIO       = 1 << 20 // bytes in one read or write
	MaxFileSize = 1 << 47 // 128 TiB
	MaxLinks    = 100000  // hard links to one file
)

// FS is one volume. Every method is safe for concurrent use and checks its
// caller's permissions itself.
//
// A call may wait for another site. If ctx ends first it returns a *WaitError
// and has changed nothing, so the caller may repeat it. A change that has been
// sent to an origin outlives ctx: the call returns once the outcome is known.
// Other errors are an Errno, or wrap one; anything else means ErrIO.
//
// Every change but an unstable Write is durable when it returns.
type FS interface {
	GetAttr(ctx context.Context, file FileID) (Attr, error)
	SetAttr(ctx context.Context, who Cred, file FileID, set SetAttr) (Change, error)
	// Lookup accepts "." and ".."; the root is its own parent.
	Lookup(ctx context.Context, who Cred, dir FileID, name string) (Attr, error)
	// ReadDir lists up to limit entries after cookie, without "." and "..".
	ReadDir(ctx context.Context, who Cred, dir FileID, cookie uint64, limit int, withAttrs bool) (Listing, error)
	ReadLink(ctx context.Context, file FileID) (string, error)
	// Xattrs returns the extended attributes in name order. SetAttr changes them.
	Xattrs(ctx context.Context, file FileID) ([]Xattr, error)
	// Read fills buf, or as much of it as lies before the end of the file.
	Read(ctx context.Context, who Cred, file FileID, offset uint64, buf []byte) (int, Attr, error)
	// Write stores all of data or none, and does not keep the slice.
	Write(ctx context.Context, who Cred, file FileID, offset uint64, data []byte, stable bool) (Written, error)
	// Commit makes the file's unstable writes durable and returns the write verifier.
	Commit(ctx context.Context, file FileID) (uint64, error)
	// Create makes a file of any type. It returns the file and the change to dir.
	Create(ctx context.Context, who Cred, dir FileID, name string, file NewFile) (Attr, Change, error)
	// Link returns the linked file and the change to dir.
	Link(ctx context.Context, who Cred, file, dir FileID, name string) (Attr, Change, error)
	// Remove removes an empty directory if isDir is set, and otherwise anything else.
	Remove(ctx context.Context, who Cred, dir FileID, name string, isDir bool) (Change, error)
	// Rename returns the changes to fromDir and toDir.
	Rename(ctx context.Context, who Cred, fromDir FileID, fromName string, toDir FileID, toName string) (Change, Change, error)
	Space(ctx context.Context) (Space, error)
	// Lock takes, changes or gives up a lock on a regular file, for all sites. It
	// does not wait for a lock in its way, but returns a *ConflictError. Giving up
	// needs no other site, and closing a file starts its flush. Repeating a call
	// changes nothing more. A plain open is the one lock that a power loss may undo.
	Lock(ctx context.Context, file FileID, lock Lock, intent LockIntent) error
	// Release gives up all that some clients hold in the volume.
	Release(ctx context.Context, clients Clients) error
}

// Inode numbers a file within its volume, and is the same at the origin and
// at every cache. Numbers are never reused, so a file needs no generation.
type Inode uint64

// RootInode is the root directory of every volume.
const RootInode Inode = 1

// FileID names a file in the live volume (Snapshot 0) or in one of its snapshots.
type FileID struct {
	Inode    Inode  `cbor:"1,keyasint"`
	Snapshot uint32 `cbor:"2,keyasint,omitempty"`
}

// Root is the live root directory.
func Root() FileID { return FileID{Inode: RootInode} }

// Cookies order a directory's entries and stay valid while it changes. Those
// of real entries lie in [FirstCookie, LastCookie]; the rest are free for
// adapters to give to ".", ".." and junctions.
const (
	FirstCookie = 3
	LastCookie  = 1<<62 - 1
)

// Entry is one name in a directory.
type Entry struct {
	Name   string `cbor:"1,keyasint"`
	File   FileID `cbor:"2,keyasint"`
	Cookie uint64 `cbor:"3,keyasint"`
	Attr   *Attr  `cbor:"4,keyasint,omitempty"` // nil unless asked for and at hand; may be shared, so never changed
}

// Listing is one page of a directory, in cookie order.
type Listing struct {
	Dir     Attr    `cbor:"1,keyasint"`
	Parent  FileID  `cbor:"2,keyasint"`
	Entries []Entry `cbor:"3,keyasint,omitempty"`
	EOF     bool    `cbor:"4,keyasint,omitempty"`
}

// Change holds a file's attributes around one change. Before is nil unless
// nothing else happened to the file between the two.
type Change struct {
	Before *Attr `cbor:"1,keyasint,omitempty"`
	After  Attr  `cbor:"2,keyasint"`
}

// Written is the result of a Write.
type Written struct {
	Change
	Stable bool // true if the data is durable, whatever was asked
	// Verifier changes whenever unstable writes may have been lost.
	Verifier uint64
}

// Space is a volume's capacity.
type Space struct {
	TotalBytes uint64 `cbor:"1,keyasint"`
	FreeBytes  uint64 `cbor:"2,keyasint"`
	TotalFiles uint64 `cbor:"3,keyasint"`
	FreeFiles  uint64 `cbor:"4,keyasint"`
}
