package vfs

import (
	"fmt"
	"math"
	"strings"

	"flexsh/datapath/spec"
)

// Limits on the locks that one site's clients hold. Each open and each range counts as one.
const (
	MaxFileLocks   = 1 << 14
	MaxVolumeLocks = 1 << 18
)

// EndOfFile is the last byte of a lock that covers the file however it grows.
const EndOfFile = math.MaxUint64

// Client is a machine or a mount, whose locks all end when it does.
type Client struct {
	Protocol spec.LockProtocol `cbor:"1,keyasint"`
	// Node serves the client. It is empty if any node may.
	Node string `cbor:"2,keyasint,omitempty"`
	// ID stays the same when the client or its node restarts, and Epoch then grows.
	ID      string `cbor:"3,keyasint"`
	Epoch   uint64 `cbor:"4,keyasint,omitempty"`
	Address string `cbor:"5,keyasint,omitempty"`
}

// Succeeds reports whether c is a later epoch of earlier.
func (c *Client) Succeeds(earlier *Client) bool {
	return c.Protocol == earlier.Protocol && c.Node == earlier.Node && c.ID == earlier.ID && c.Epoch > earlier.Epoch
}

// Clients selects the clients of one protocol and node. Its other fields narrow that unless zero.
type Clients struct {
	Protocol spec.LockProtocol `cbor:"1,keyasint"`
	Node     string            `cbor:"2,keyasint,omitempty"`
	ID       string            `cbor:"3,keyasint,omitempty"`
	Address  string            `cbor:"4,keyasint,omitempty"`
	Before   uint64            `cbor:"5,keyasint,omitempty"` // an epoch
	// Host is an NLM client's name, of which only the part before any dot counts.
	Host string `cbor:"6,keyasint,omitempty"`
	// SpareBoot keeps the locks that were taken with that Lock.Boot.
	SpareBoot uint32 `cbor:"7,keyasint,omitempty"`
}

func sameHost(a, b string) bool {
	a, _, _ = strings.Cut(a, ".")
	b, _, _ = strings.Cut(b, ".")
	return strings.EqualFold(a, b)
}

// Has reports whether a client is among those selected.
func (s *Clients) Has(c *Client) bool {
	return c.Protocol == s.Protocol && c.Node == s.Node && (s.ID == "" || c.ID == s.ID) &&
		(s.Address == "" || c.Address == s.Address) && (s.Before == 0 || c.Epoch < s.Before) && (s.Host == "" || sameHost(c.ID, s.Host))
}

// Owner holds locks: a process or an open file of a client. Its own locks never conflict.
type Owner struct {
	Client Client `cbor:"1,keyasint"`
	Name   string `cbor:"2,keyasint,omitempty"`
}

// Access is a set of ways to use a file's data. The values equal NFSv4's.
type Access uint8

// Ways to use a file.
const (
	ReadAccess Access = 1 << iota
	WriteAccess
)

func (a Access) String() string { return [...]string{"none", "read", "write", "read_write"}[a&3] }

// LockKind says which fields of a Lock count. The values are stored.
type LockKind uint8

// Kinds of lock.
const (
	// Share is an open file's reservation of Access, which denies Deny to others.
	// It replaces the owner's last one; with no Access it closes the file.
	Share LockKind = iota + 1
	// The rest replace what the owner has from byte First to byte Last, as in POSIX.
	Unlocked
	ReadLock
	WriteLock
)

// Lock is a share reservation or a byte-range lock. Share reservations bind
// reads and writes; byte-range locks bind only each other.
type Lock struct {
	Owner  Owner    `cbor:"1,keyasint,omitzero"`
	Kind   LockKind `cbor:"2,keyasint"`
	Access Access   `cbor:"3,keyasint,omitempty"`
	Deny   Access   `cbor:"4,keyasint,omitempty"`
	First  uint64   `cbor:"5,keyasint,omitempty"`
	Last   uint64   `cbor:"6,keyasint,omitempty"`
	// Boot, if not zero, changes each time that an NLM client restarts. Only its locks say it, so it cannot be part of the owner.
	Boot uint32 `cbor:"7,keyasint,omitempty"`
}

// Releases reports whether the lock only gives something up.
func (l *Lock) Releases() bool { return l.Kind == Unlocked || l.Kind == Share && l.Access == 0 }

// IsPlainOpen reports whether the lock is a share reservation that denies nothing.
func (l *Lock) IsPlainOpen() bool { return l.Kind == Share && l.Deny == 0 }

// Check reports whether the lock is well formed.
func (l *Lock) Check() error {
	if l.Kind < Share || l.Kind > WriteLock || l.First > l.Last || l.Access|l.Deny > ReadAccess|WriteAccess {
		return ErrInvalid
	}
	return nil
}

// LockIntent says what FS.Lock does with a lock that nothing stands in the way of.
type LockIntent uint8

// Intents.
const (
	Take LockIntent = iota
	// Test changes nothing.
	Test
	// Reclaim takes over what the client held in an earlier epoch. Anything more,
	// other than a plain open, fails with ErrLockLost.
	Reclaim
	// TestHere is Test against this site's locks alone, so it never waits for another.
	TestHere
)

// ConflictError reports a lock that stands in the way. It wraps ErrLocked.
type ConflictError struct {
	// With has no owner if it is held at another site.
	With Lock
}

func (e *ConflictError) Error() string {
	if e.With.Kind == Share {
		return fmt.Sprintf("the file is open for %s, denying %s", e.With.Access, e.With.Deny)
	}
	return fmt.Sprintf("bytes %d to %d of the file are locked", e.With.First, e.With.Last)
}

func (e *ConflictError) Unwrap() error { return ErrLocked }
