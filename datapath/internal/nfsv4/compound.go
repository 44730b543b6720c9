package nfsv4

import (
	"context"
	"encoding/binary"
	"errors"
	"unicode/utf8"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs4"
	"flexsh/internal/oncrpc"
)

const (
	maxOps = 128
	// maxString is above the longest name and link target, so that a client that
	// sends a longer one is told "name too long".
	maxString = 64 << 10
	// maxCachedReply is the most that is kept to answer a repeated request.
	maxCachedReply = 4 << 10
	// recordMark precedes a reply in its buffer, and counts towards no limit.
	recordMark = 4
)

// compound is one COMPOUND call. An operation reads all its arguments, acts,
// and then writes the results that follow a status of OK.
type compound struct {
	*oncrpc.Call
	ctx     context.Context
	server  *Server
	clients *clients
	caller  namespace.Caller
	vserver *spec.Vserver
	minor   uint32

	ops, index     uint32
	op             nfs4.Op
	requestBytes   int
	current, saved object
	admitted       bool
	changed        bool // an operation ran that must not run twice
	// ordered is set once an NFSv4.0 owner has found the operation new. A second owner's last answer is then not for it.
	ordered bool
	// staleFrom, unless zero, is the first operation after an unlock in a volume that is not served.
	staleFrom uint32
	// entered lists the clients that cannot finish ending before the call does.
	entered []*client

	// These are set by SEQUENCE.
	session   *session
	slot      *slot
	mustCache bool
	replay    []byte // the whole reply, if the request repeats one
	uncached  bool   // it repeats one whose reply was not kept
}

// object is the current or the saved file handle, with what goes with it.
type object struct {
	namespace.File
	set   bool
	state nfs4.StateID
	// attr, unless nil, is from earlier in the call. Using it spares a GETATTR
	// after a change from waiting, which would make the client repeat the change.
	attr *vfs.Attr
}

// operation describes how an operation is served.
type operation struct {
	serve func(*compound) error
	flags opFlags
}

type opFlags uint8

const (
	changes     opFlags = 1 << iota // it must not run twice for one call
	only40                          // 4.1 has withdrawn it
	sessionless                     // in 4.1 it may come alone, without SEQUENCE
)

var operations = [nfs4.OpReclaimComplete + 1]operation{
	nfs4.OpPutFH:         {serve: putFH},
	nfs4.OpPutRootFH:     {serve: putRootFH},
	nfs4.OpPutPubFH:      {serve: putRootFH},
	nfs4.OpGetFH:         {serve: getFH},
	nfs4.OpSaveFH:        {serve: saveFH},
	nfs4.OpRestoreFH:     {serve: restoreFH},
	nfs4.OpLookup:        {serve: lookup},
	nfs4.OpLookupP:       {serve: lookupParent},
	nfs4.OpSecInfo:       {serve: secInfo},
	nfs4.OpSecInfoNoName: {serve: secInfoNoName},
	nfs4.OpReadDir:       {serve: readDir},
	nfs4.OpCreate:        {create, changes},
	nfs4.OpLink:          {link, changes},
	nfs4.OpRemove:        {remove, changes},
	nfs4.OpRename:        {rename, changes},

	nfs4.OpAccess:   {serve: access},
	nfs4.OpGetAttr:  {serve: getAttr},
	nfs4.OpVerify:   {serve: verify(nil, nfs4.ErrNotSame)},
	nfs4.OpNVerify:  {serve: verify(nfs4.ErrSame, nil)},
	nfs4.OpReadLink: {serve: readLink},
	nfs4.OpRead:     {serve: read},
	nfs4.OpCommit:   {serve: commit},
	nfs4.OpSetAttr:  {setAttr, changes},
	nfs4.OpWrite:    {write, changes},

	nfs4.OpOpen:             {open, changes},
	nfs4.OpOpenConfirm:      {noSuchState, only40},
	nfs4.OpDelegReturn:      {serve: noSuchState},
	nfs4.OpOpenDowngrade:    {downgrade, changes},
	nfs4.OpClose:            {closeFile, changes},
	nfs4.OpLock:             {lock, changes},
	nfs4.OpLockT:            {serve: testLock},
	nfs4.OpLockU:            {unlock, changes},
	nfs4.OpReleaseLockOwner: {releaseLockOwner, only40},
	nfs4.OpTestStateID:      {serve: testStateIDs},
	nfs4.OpFreeStateID:      {freeStateID, changes},

	nfs4.OpSetClientID:        {setClientID, only40 | changes},
	nfs4.OpSetClientIDConfirm: {confirmClientID, only40},
	nfs4.OpRenew:              {renew, only40},
	nfs4.OpExchangeID:         {exchangeID, sessionless},
	nfs4.OpDestroyClientID:    {destroyClientID, sessionless},
	nfs4.OpReclaimComplete:    {reclaimComplete, changes},
	nfs4.OpCreateSession:      {createSession, sessionless},
	nfs4.OpDestroySession:     {destroySession, sessionless},
	nfs4.OpBindConnToSession:  {bindConnection, sessionless},
	nfs4.OpSequence:           {serve: sequence},
}

// failedWith is a status other than OK whose results have been written.
type failedWith struct{ nfs4.Status }

// serve writes the reply. It returns the *vfs.WaitError behind a status of
// DELAY, or an error that calls for no reply.
func (c *compound) serve() error {
	c.requestBytes = len(c.Args.Rest())
	tag := c.Args.Opaque(nfs4.MaxOpaque)
	c.minor, c.ops = c.Args.Uint32(), c.Args.Uint32()
	if c.Args.Err() != nil {
		return oncrpc.ErrGarbage
	}
	start := len(c.Reply.Buf)
	c.Reply.Uint32(0)
	c.Reply.Opaque(tag)
	countAt := len(c.Reply.Buf)
	c.Reply.Uint32(0)

	vserver, notReady := c.server.ns.Vserver(c.ctx, c.caller.VserverID)
	c.vserver = vserver
	var err error
	switch {
	case c.minor > 1, notReady == nil && !c.offered():
		err = nfs4.ErrMinorVersion // on which a client tries an earlier version
	case !utf8.Valid(tag):
		err = nfs4.ErrInvalid
	}
	for ; err == nil && c.index < c.ops && c.replay == nil; c.index++ {
		err = c.step(notReady)
	}
	c.patch(start, uint32(c.statusOf(err)))
	c.patch(countAt, c.index)
	if c.replay != nil {
		c.Reply.Buf = append(c.Reply.Buf[:start], c.replay...)
	}
	unknown := errors.Is(err, vfs.ErrOutcomeUnknown)
	c.finishSequence(c.Reply.Buf[start:], unknown)
	for _, cl := range c.entered {
		c.clients.leave(cl)
	}
	// Sessions have their own reply cache.
	c.Transient = c.minor != 0 || !c.changed || len(c.Reply.Buf) > maxCachedReply
	if _, waiting := errors.AsType[*vfs.WaitError](err); waiting || unknown {
		return err
	}
	if c.statusOf(err) == nfs4.ErrIO {
		c.server.log.Warn("NFSv4 request failed", "client", c.Client, "error", err)
	}
	return nil
}

// offered is true too while the Vserver serves nothing at all: its mounted
// clients are then told to wait, rather than that their version is gone.
func (c *compound) offered() bool {
	vs := c.vserver
	return [...]bool{vs.NFSv40, vs.NFSv41}[c.minor] || !vs.NFSv3 && !vs.NFSv40 && !vs.NFSv41
}

func (c *compound) patch(at int, value uint32) { binary.BigEndian.PutUint32(c.Reply.Buf[at:], value) }

// step serves the next operation, unless refusal is set.
func (c *compound) step(refusal error) error {
	code := nfs4.Op(c.Args.Uint32())
	if last := [...]nfs4.Op{nfs4.OpReleaseLockOwner, nfs4.OpReclaimComplete}[c.minor]; code < nfs4.OpAccess || code > last {
		code, refusal = nfs4.OpIllegal, nfs4.ErrOpIllegal
	}
	c.op = code
	c.Reply.Uint32(uint32(code))
	statusAt := len(c.Reply.Buf)
	c.Reply.Uint32(uint32(nfs4.OK))
	err := refusal
	if err == nil {
		err = c.admissible(code)
	}
	if err == nil {
		op := operations[code]
		err = op.serve(c)
		c.changed = c.changed || op.flags&changes != 0
	}
	if err == nil {
		_, err = c.room(0)
	}
	if c.Args.Err() != nil {
		err = nfs4.ErrBadXDR
	}
	if err == nil {
		return nil
	}
	c.patch(statusAt, uint32(c.statusOf(err)))
	if _, written := errors.AsType[failedWith](err); !written {
		if c.Reply.Buf = c.Reply.Buf[:statusAt+4]; code == nfs4.OpSetAttr {
			nfs4.Bitmap{}.Encode(&c.Reply)
		}
	}
	return err
}

// admissible checks an operation's place in the call.
func (c *compound) admissible(code nfs4.Op) error {
	op, first := operations[code], c.index == 0
	switch {
	case c.staleFrom != 0 && c.index >= c.staleFrom:
		return vfs.ErrStale
	case c.minor == 0 && c.index >= maxOps:
		return nfs4.ErrResource
	case c.minor == 0:
	case code == nfs4.OpSequence && !first:
		return nfs4.ErrSequencePos
	case c.uncached:
		return nfs4.ErrRetryUncached
	case first && code != nfs4.OpSequence && op.flags&sessionless == 0:
		return nfs4.ErrNotInSession
	case first && code != nfs4.OpSequence && c.ops > 1:
		return nfs4.ErrNotOnlyOp
	case op.flags&only40 != 0:
		return nfs4.ErrNotSupported
	}
	if op.serve == nil {
		return nfs4.ErrNotSupported
	}
	return nil
}

// room returns how many more bytes the reply may have, which must be at least need.
func (c *compound) room(need int) (int, error) {
	limit, refusal := oncrpc.MaxRecord-2*recordMark-8, nfs4.ErrResource
	if c.slot != nil {
		limit, refusal = min(limit, int(c.session.fore.MaxReply)), nfs4.ErrReplyTooBig
		if cached := int(c.session.fore.MaxCachedReply); c.mustCache && cached < limit {
			limit, refusal = cached, nfs4.ErrReplyTooBigToCache
		}
	}
	if left := limit - (len(c.Reply.Buf) - recordMark); left >= need {
		return left, nil
	}
	return 0, refusal
}

func (c *compound) statusOf(err error) nfs4.Status {
	if err == nil {
		return nfs4.OK
	}
	if status, ok := errors.AsType[nfs4.Status](err); ok {
		return status
	}
	if failed, ok := errors.AsType[failedWith](err); ok {
		return failed.Status
	}
	if _, ok := errors.AsType[*vfs.WaitError](err); ok {
		return nfs4.ErrDelay
	}
	switch {
	case errors.Is(err, namespace.ErrBadHandle):
		return nfs4.ErrBadHandle
	case errors.Is(err, vfs.ErrManyLocks) && c.minor > 0:
		return nfs4.ErrNoSpace // 4.1 has no RESOURCE
	}
	return nfs4.Status(vfs.ErrnoOf(err))
}

// decoded reports whether the operation's arguments were well formed.
func (c *compound) decoded() error {
	if c.Args.Err() != nil {
		return nfs4.ErrBadXDR
	}
	return nil
}

// hasFile checks the arguments, and that there is a current file.
func (c *compound) hasFile() error {
	if err := c.decoded(); err != nil || c.current.set {
		return err
	}
	return nfs4.ErrNoFileHandle
}

// admit is hasFile for an operation that reaches a volume. The first of those
// in a call is counted and charged there.
func (c *compound) admit() error {
	if err := c.hasFile(); err != nil || c.admitted {
		return err
	}
	c.admitted = true
	return c.current.Admit(c.ctx)
}

// attrOf returns an object's attributes.
func (c *compound) attrOf(o *object) (*vfs.Attr, error) {
	if o.attr == nil {
		attr, err := o.GetAttr(c.ctx)
		if err != nil {
			return nil, err
		}
		o.attr = &attr
	}
	return o.attr, nil
}

// setCurrent makes a file the current one. attr may be nil.
func (c *compound) setCurrent(f namespace.File, attr *vfs.Attr) {
	c.current = object{File: f, set: true, state: nfs4.Invalid, attr: attr}
}

// noteChange records the current file's attributes after a change, which may have touched the saved one too.
func (c *compound) noteChange(after vfs.Attr) { c.current.attr, c.saved.attr = &after, nil }

// putChange writes a change_info4.
func (c *compound) putChange(change *vfs.Change) {
	before := &change.After
	if c.Reply.Bool(change.Before != nil) {
		before = change.Before
	}
	c.Reply.Uint64(uint64(before.Ctime))
	c.Reply.Uint64(uint64(change.After.Ctime))
}
