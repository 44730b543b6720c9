// Package oncrpc carries ONC RPC version 2 (RFC 5531) over TCP, as a server
// and as a client. It knows nothing of the programs that it carries.
package oncrpc

import (
	"fmt"

	"flexsh/internal/xdr"
)

const (
	rpcVersion = 2

	typeCall  = 0
	typeReply = 1

	replyAccepted = 0
	replyDenied   = 1

	deniedVersion = 0
	deniedAuth    = 1
	authBadCred   = 1

	maxAuthBytes   = 400
	maxMachineName = 255
	maxGroups      = 16
)

// Refusal says why a server did not run a call.
type Refusal uint32

// Refusals. All but ErrDenied are the protocol's accept_stat values.
const (
	success        Refusal = 0
	ErrNoProgram   Refusal = 1
	ErrNoVersion   Refusal = 2
	ErrNoProcedure Refusal = 3
	ErrGarbage     Refusal = 4
	ErrDenied      Refusal = 1 << 31
)

func (r Refusal) Error() string {
	switch r {
	case ErrNoProgram:
		return "the server does not offer this RPC program"
	case ErrNoVersion:
		return "the server does not offer this version of the RPC program"
	case ErrNoProcedure:
		return "the server does not offer this RPC procedure"
	case ErrGarbage:
		return "the server could not decode the call"
	case ErrDenied:
		return "the server refused the call's credentials or RPC version"
	}
	return fmt.Sprintf("the server refused the call with RPC status %d", uint32(r))
}

// Flavor is an authentication flavour.
type Flavor uint32

// The flavours that a server accepts.
const (
	AuthNone Flavor = 0
	AuthSys  Flavor = 1
)

// Cred is the identity that a call claims. Only AuthSys carries IDs.
type Cred struct {
	Flavor   Flavor
	UID, GID uint32
	Groups   []uint32
}

func (c Cred) encode(e *xdr.Encoder) {
	e.Uint32(uint32(c.Flavor))
	if c.Flavor != AuthSys {
		e.Opaque(nil)
		return
	}
	e.Uint32(uint32(20 + 4*len(c.Groups)))
	e.Uint32(0)  // stamp
	e.String("") // machine name
	e.Uint32(c.UID)
	e.Uint32(c.GID)
	e.Uint32(uint32(len(c.Groups)))
	for _, g := range c.Groups {
		e.Uint32(g)
	}
}

// decodeCred reports false for a flavour that is unknown or badly formed.
func decodeCred(d *xdr.Decoder) (Cred, bool) {
	c := Cred{Flavor: Flavor(d.Uint32())}
	body := xdr.NewDecoder(d.Opaque(maxAuthBytes))
	if c.Flavor != AuthSys {
		return c, c.Flavor == AuthNone
	}
	body.Uint32()
	body.Opaque(maxMachineName)
	c.UID, c.GID = body.Uint32(), body.Uint32()
	c.Groups = make([]uint32, body.AtMost(maxGroups))
	for i := range c.Groups {
		c.Groups[i] = body.Uint32()
	}
	return c, body.Err() == nil
}

// Neither flavour has a verifier.
func encodeVerifier(e *xdr.Encoder) { Cred{}.encode(e) }

func skipVerifier(d *xdr.Decoder) {
	d.Uint32()
	d.Opaque(maxAuthBytes)
}

// Target names a procedure.
type Target struct {
	Program, Version, Procedure uint32
}

// begin starts a record, leaving room for its mark.
func begin(e *xdr.Encoder, xid, messageType uint32) {
	e.Buf = e.Buf[:0]
	e.Uint32(0)
	e.Uint32(xid)
	e.Uint32(messageType)
}

func beginCall(e *xdr.Encoder, xid uint32, to Target, cred Cred) {
	begin(e, xid, typeCall)
	e.Uint32(rpcVersion)
	e.Uint32(to.Program)
	e.Uint32(to.Version)
	e.Uint32(to.Procedure)
	cred.encode(e)
	encodeVerifier(e)
}

func beginReply(e *xdr.Encoder, xid uint32, status Refusal) {
	begin(e, xid, typeReply)
	e.Uint32(replyAccepted)
	encodeVerifier(e)
	e.Uint32(uint32(status))
}

func deny(e *xdr.Encoder, xid uint32, reason ...uint32) {
	begin(e, xid, typeReply)
	e.Uint32(replyDenied)
	for _, word := range reason {
		e.Uint32(word)
	}
}

// decodeReply reads a reply up to its results.
func decodeReply(d *xdr.Decoder) error {
	d.Uint32() // xid
	if d.Uint32() != typeReply {
		return xdr.ErrMalformed
	}
	if d.Uint32() != replyAccepted {
		return ErrDenied
	}
	skipVerifier(d)
	if status := Refusal(d.Uint32()); status != success {
		return status
	}
	return d.Err()
}
