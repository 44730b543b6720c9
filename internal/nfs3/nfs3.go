// Package nfs3 holds the numbers and data types of NFS version 3 and its MOUNT
// protocol (RFC 1813), for the server and the client alike.
package nfs3

import "fmt"

// Programs, both at Version.
const (
	Program      = 100003
	MountProgram = 100005
	Version      = 3
)

// Limits of the protocols.
const (
	MaxHandle    = 64
	MaxMountPath = 1024
)

// NFS procedures.
const (
	ProcNull = iota
	ProcGetAttr
	ProcSetAttr
	ProcLookup
	ProcAccess
	ProcReadLink
	ProcRead
	ProcWrite
	ProcCreate
	ProcMkdir
	ProcSymlink
	ProcMknod
	ProcRemove
	ProcRmdir
	ProcRename
	ProcLink
	ProcReadDir
	ProcReadDirPlus
	ProcFSStat
	ProcFSInfo
	ProcPathConf
	ProcCommit
)

// MOUNT procedures.
const (
	MountNull = iota
	MountMnt
	MountDump
	MountUmnt
	MountUmntAll
	MountExport
)

// Access is a set of rights in an ACCESS call.
type Access uint32

// Rights.
const (
	AccessRead Access = 1 << iota
	AccessLookup
	AccessModify
	AccessExtend
	AccessDelete
	AccessExecute
)

// Stability says how much of a write is durable when it is acknowledged.
type Stability uint32

// Stabilities.
const (
	Unstable Stability = iota
	DataSync
	FileSync
)

// CreateMode says what CREATE does when the name exists.
type CreateMode uint32

// Create modes.
const (
	Unchecked CreateMode = iota
	Guarded
	Exclusive
)

// Status is a procedure's outcome. MOUNT uses a subset of the same numbers.
type Status uint32

// Statuses.
const (
	OK             Status = 0
	ErrPerm        Status = 1
	ErrNotFound    Status = 2
	ErrIO          Status = 5
	ErrAccess      Status = 13
	ErrExist       Status = 17
	ErrCrossDevice Status = 18
	ErrNotDir      Status = 20
	ErrIsDir       Status = 21
	ErrInvalid     Status = 22
	ErrTooBig      Status = 27
	ErrNoSpace     Status = 28
	ErrReadOnly    Status = 30
	ErrManyLinks   Status = 31
	ErrNameTooLong Status = 63
	ErrNotEmpty    Status = 66
	ErrStale       Status = 70
	ErrBadHandle   Status = 10001
	ErrNotSync     Status = 10002
	ErrTooSmall    Status = 10005
	ErrServerFault Status = 10006
	ErrBadType     Status = 10007
	ErrJukebox     Status = 10008
)

var statusText = map[Status]string{
	ErrPerm:        "operation not permitted",
	ErrNotFound:    "no such file or directory",
	ErrIO:          "input/output error",
	ErrAccess:      "permission denied",
	ErrExist:       "file exists",
	ErrCrossDevice: "the two names are in different volumes",
	ErrNotDir:      "not a directory",
	ErrIsDir:       "is a directory",
	ErrInvalid:     "invalid argument",
	ErrTooBig:      "file too large",
	ErrNoSpace:     "no space left on device",
	ErrReadOnly:    "read-only file system",
	ErrManyLinks:   "too many links",
	ErrNameTooLong: "file name too long",
	ErrNotEmpty:    "directory not empty",
	ErrStale:       "stale file handle",
	ErrBadHandle:   "malformed file handle",
	ErrNotSync:     "the file changed meanwhile",
	ErrTooSmall:    "the reply does not fit in the size asked for",
	ErrServerFault: "the server cannot answer",
	ErrBadType:     "this type of file cannot be made that way",
	ErrJukebox:     "the server is waiting and says to try again",
}

func (s Status) Error() string {
	if text, ok := statusText[s]; ok {
		return text
	}
	return fmt.Sprintf("NFS error %d", uint32(s))
}
