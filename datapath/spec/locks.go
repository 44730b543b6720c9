package spec

// LockProtocol is the protocol by which a lock was taken, as an operator sees it.
type LockProtocol string

// Lock protocols.
const (
	LockNLM       LockProtocol = "nlm"
	LockNFS4      LockProtocol = "nfsv4"
	LockNFS41     LockProtocol = "nfsv4.1"
	LockCIFS      LockProtocol = "cifs"
	LockFUSE      LockProtocol = "fuse"
	LockFlexCache LockProtocol = "flexcache" // a cache's, as its origin sees it
)

// LockType is the kind of a FileLock.
type LockType string

// Lock types.
const (
	ShareLock LockType = "share-level"
	RangeLock LockType = "byte-range"
	SLD       LockType = "sld"
	XLD       LockType = "xld"
)

// FileLock is a client's lock, or at an origin what a cache has told of its
// clients' locks, or a delegation that lets a cache grant locks but keep no writes.
type FileLock struct {
	Path     string // from the volume's root
	Inode    uint64
	Protocol LockProtocol
	Type     LockType
	// Client is a client's address. For LockFlexCache, Holder and Connected are set instead.
	Client    string
	Holder    Endpoint
	Connected bool
	// Revoked marks a broken lock that its client has not yet given up.
	Revoked bool

	Mode        string // of a share reservation, such as "read_write-deny_none"
	First, Last uint64 // bytes of a range
	Exclusive   bool
}

// LockBreak selects locks on one file. Empty fields select all.
type LockBreak struct {
	Inode    uint64
	Protocol LockProtocol
	Client   string
}

// Selects reports whether locks of a protocol and a client's address are among those chosen.
func (b LockBreak) Selects(protocol LockProtocol, client string) bool {
	return (b.Protocol == "" || b.Protocol == protocol) && (b.Client == "" || b.Client == client)
}
