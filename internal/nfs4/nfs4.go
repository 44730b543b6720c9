// Package nfs4 holds the numbers and small types of NFS versions 4.0 (RFC 7530)
// and 4.1 (RFC 8881), for the server and the client alike.
package nfs4

import (
	"math"

	"flexsh/internal/xdr"
)

// The RPC program's version and its one procedure besides NULL.
const (
	Version      = 4
	ProcCompound = 1
)

// Sizes that the protocol fixes.
const (
	MaxHandle = 128
	MaxOpaque = 1024 // of a client's or an owner's name
)

// Op is an operation within a COMPOUND.
type Op uint32

// Operations. Those from OpBackchannelCtl on are of version 4.1 only.
const (
	OpAccess Op = iota + 3
	OpClose
	OpCommit
	OpCreate
	OpDelegPurge
	OpDelegReturn
	OpGetAttr
	OpGetFH
	OpLink
	OpLock
	OpLockT
	OpLockU
	OpLookup
	OpLookupP
	OpNVerify
	OpOpen
	OpOpenAttr
	OpOpenConfirm
	OpOpenDowngrade
	OpPutFH
	OpPutPubFH
	OpPutRootFH
	OpRead
	OpReadDir
	OpReadLink
	OpRemove
	OpRename
	OpRenew
	OpRestoreFH
	OpSaveFH
	OpSecInfo
	OpSetAttr
	OpSetClientID
	OpSetClientIDConfirm
	OpVerify
	OpWrite
	OpReleaseLockOwner
	OpBackchannelCtl
	OpBindConnToSession
	OpExchangeID
	OpCreateSession
	OpDestroySession
	OpFreeStateID

	OpSecInfoNoName   Op = 52
	OpSequence        Op = 53
	OpTestStateID     Op = 55
	OpDestroyClientID Op = 57
	OpReclaimComplete Op = 58
	OpIllegal         Op = 10044
)

// How OPEN creates a file.
const (
	CreateUnchecked = iota
	CreateGuarded
	CreateExclusive
	CreateExclusive41
)

// How OPEN names its file. The other claims are about delegations.
const (
	ClaimName     = 0
	ClaimPrevious = 1
	ClaimHandle   = 4
)

// Types of byte-range lock. A client that would wait adds two.
const (
	ReadLock  = 1
	WriteLock = 2
)

// How stable a write is.
const (
	Unstable = 0
	FileSync = 2
)

// StateID names an open file or an owner's locks on a file. The protocol
// treats Client and Number as twelve opaque bytes.
type StateID struct {
	Seq    uint32
	Client uint64
	Number uint32
}

// Special state IDs.
var (
	Anonymous = StateID{}
	Bypass    = StateID{math.MaxUint32, math.MaxUint64, math.MaxUint32}
	Current   = StateID{Seq: 1}
	Invalid   = StateID{Seq: math.MaxUint32}
)

// Encode writes a stateid4.
func (id StateID) Encode(e *xdr.Encoder) {
	e.Uint32(id.Seq)
	e.Uint64(id.Client)
	e.Uint32(id.Number)
}

// DecodeStateID reads a stateid4.
func DecodeStateID(d *xdr.Decoder) StateID { return StateID{d.Uint32(), d.Uint64(), d.Uint32()} }

// SessionID names a session. The protocol treats it as sixteen opaque bytes.
type SessionID struct {
	Client, Nonce uint64
}

// Encode writes a sessionid4.
func (id SessionID) Encode(e *xdr.Encoder) {
	e.Uint64(id.Client)
	e.Uint64(id.Nonce)
}

// DecodeSessionID reads a sessionid4.
func DecodeSessionID(d *xdr.Decoder) SessionID { return SessionID{d.Uint64(), d.Uint64()} }

// Channel holds the limits of one direction of a session.
type Channel struct {
	MaxRequest, MaxReply, MaxCachedReply, MaxOps, Slots uint32
}

// Encode writes a channel_attrs4, without header padding or RDMA.
func (c Channel) Encode(e *xdr.Encoder) {
	for _, n := range []uint32{0, c.MaxRequest, c.MaxReply, c.MaxCachedReply, c.MaxOps, c.Slots, 0} {
		e.Uint32(n)
	}
}

// DecodeChannel reads a channel_attrs4.
func DecodeChannel(d *xdr.Decoder) Channel {
	d.Uint32()
	c := Channel{d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32(), d.Uint32()}
	for range d.AtMost(1) {
		d.Uint32()
	}
	return c
}
