package wire

import (
	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
)

// LockReport tells the origin what a cache's clients hold on a file, in place
// of all earlier reports. One travels with every delegation that the cache gives
// up, so that the locks granted under it stay in force; renewals carry the rest.
type LockReport struct {
	Inode vfs.Inode `cbor:"1,keyasint"`
	// Stamp is the cache's, and puts the file's reports in order.
	Stamp uint64          `cbor:"2,keyasint"`
	Held  locks.Footprint `cbor:"3,keyasint,omitzero"`
	// Asked is a lock whose answer the cache awaits. If it was granted, it stays.
	Asked *vfs.Lock `cbor:"4,keyasint,omitempty"`
}

// Lock asks for a lock on the file of the request's report. If nothing is in
// its way the reply has the file's item too.
type Lock struct {
	Lock vfs.Lock `cbor:"1,keyasint"`
	Test bool     `cbor:"2,keyasint,omitempty"`
}

// Verdict answers a Lock, or a renewal's report that did not simply stand.
type Verdict struct {
	Inode vfs.Inode `cbor:"1,keyasint"`
	// Late says that the report was overtaken, and nothing was done.
	Late bool `cbor:"2,keyasint,omitempty"`
	// Kept is set if the origin has revoked the rest of what was reported as held.
	Kept *locks.Footprint `cbor:"3,keyasint,omitempty"`
	// Conflict refuses the lock asked for.
	Conflict *vfs.Lock `cbor:"4,keyasint,omitempty"`

	// Delegated lets the cache grant byte-range locks up to that kind, until a
	// callback later than Stamp or its next Hello: ReadLock is an SLD, and WriteLock
	// an XLD that keeps no writes. Epoch is set instead if it holds the file's XLD.
	Delegated vfs.LockKind `cbor:"5,keyasint,omitempty"`
	Stamp     uint64       `cbor:"6,keyasint,omitempty"`
	Epoch     uint64       `cbor:"7,keyasint,omitempty"`
	// Others covers what other sites hold that such a grant could conflict with.
	Others locks.Footprint `cbor:"8,keyasint,omitzero"`
}
