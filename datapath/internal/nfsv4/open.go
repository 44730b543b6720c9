package nfsv4

import (
	"cmp"
	"context"
	"errors"

	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs4"
)

const (
	bothWays = vfs.ReadAccess | vfs.WriteAccess
	// wishes are the bits of an OPEN's access by which an NFSv4.1 client asks for a delegation, or for none.
	wishes, wishNone, wishCancel = 0x3ff00, 0x400, 0x500
	// posixLocks, in an OPEN's result, says that locks split and merge.
	posixLocks = 0x4
)

// opening is an OPEN's arguments.
type opening struct {
	owner        string
	access, deny vfs.Access
	wish         uint32
	claim        uint32
	name         string
	create       *vfs.NewFile
	given        nfs4.Bitmap // the attributes in create
}

// shareArg reads an access and a deny mode.
func (c *compound) shareArg() (access, deny vfs.Access, wish uint32, err error) {
	a, d := c.Args.Uint32(), c.Args.Uint32()
	if c.minor > 0 {
		a, wish = a&^wishes, a&wishes
	}
	if a == 0 || a|d > uint32(bothWays) {
		return 0, 0, 0, nfs4.ErrInvalid
	}
	return vfs.Access(a), vfs.Access(d), wish, nil
}

// createArg reads a createhow4.
func (c *compound) createArg(o *opening) (err error) {
	how := c.Args.AtMost(nfs4.CreateExclusive + c.minor)
	o.create = &vfs.NewFile{Type: vfs.Regular, How: [...]vfs.CreateMode{vfs.Unchecked, vfs.Guarded, vfs.Exclusive, vfs.Exclusive}[how]}
	if o.create.How == vfs.Exclusive {
		o.create.Verifier = c.Args.Uint64()
	}
	if how != nfs4.CreateExclusive {
		o.create.Set, o.given, err = c.settingsArg()
	}
	return err
}

func open(c *compound) error {
	var (
		o                       opening
		id                      uint64
		badShare, badAttrs, bad error
	)
	seq := c.Args.Uint32()
	o.access, o.deny, o.wish, badShare = c.shareArg()
	if id, o.owner = c.ownerArg(openOwner); c.Args.Bool() {
		badAttrs = c.createArg(&o)
	}
	switch o.claim = c.Args.AtMost(3 + 3*c.minor); o.claim {
	case nfs4.ClaimName:
		o.name = c.Args.String(maxString)
		bad = checkName(o.name)
	case nfs4.ClaimPrevious:
		c.Args.Uint32() // a kind of delegation
	case nfs4.ClaimHandle:
		if o.create != nil {
			bad = nfs4.ErrInvalid
		}
	default:
		bad = nfs4.ErrNotSupported
	}
	cl, err := c.speaker(id)
	if err != nil {
		return err
	}
	return c.inOrder(cl, o.owner, seq, func() error {
		if err := cmp.Or(c.admit(), badShare, badAttrs, bad, c.checkGrace(cl, o.claim == nfs4.ClaimPrevious, o.deny != 0)); err != nil {
			return err
		}
		return c.open(cl, &o)
	})
}

// checkGrace applies the rules of the time after a restart. Locks from before
// it are still in their volumes and guard themselves, so other clients need not
// wait, except to deny something: an open that denied nothing may have been lost.
func (c *compound) checkGrace(cl *client, reclaim, denies bool) error {
	grace := (reclaim || denies) && c.server.ns.InGrace(c.caller.VserverID)
	return c.locked(func(*clients) error {
		switch {
		case reclaim && (!grace || cl.reclaimed):
			return nfs4.ErrNoGrace
		case !reclaim && (grace || c.minor > 0 && !cl.reclaimed):
			return nfs4.ErrGrace
		}
		return nil
	})
}

// lock takes a lock on the current file. It returns what stands in the way, if that is for the client to hear.
func (c *compound) lock(l vfs.Lock, intent vfs.LockIntent) (*vfs.Lock, error) {
	err := c.current.Lock(c.ctx, l, intent)
	conflict, refused := errors.AsType[*vfs.ConflictError](err)
	switch {
	case intent == vfs.Reclaim && errors.Is(err, vfs.ErrLockLost):
		return nil, nfs4.ErrReclaimBad
	case !refused:
		return nil, err
	case intent == vfs.Reclaim:
		return nil, nfs4.ErrReclaimConflict
	}
	return &conflict.With, nil
}

func intentOf(reclaim bool) vfs.LockIntent {
	if reclaim {
		return vfs.Reclaim
	}
	return vfs.Take
}

func (c *compound) open(cl *client, o *opening) error {
	var dir vfs.Change
	made, err := c.reach(o, &dir)
	if err != nil {
		return err
	}
	// A reclaim must not wait for the attributes: a cache may be cut off, and reads, writes and new locks are checked when they come.
	if o.claim != nfs4.ClaimPrevious && !made {
		if err := c.checkOpen(o.access); err != nil {
			return err
		}
	}
	if made && o.create.How != vfs.Exclusive {
		c.ctx = context.WithoutCancel(c.ctx) // told to try again, the client would find a file that it did not create
	}
	err = c.changing(cl, func(f *file) error {
		err := c.reserve(f, o, made)
		if errors.Is(err, vfs.ErrLockLost) {
			if err = c.revoke(f); err == nil {
				err = c.reserve(f, o, made)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	c.putChange(&dir)
	c.Reply.Uint32(posixLocks)
	o.given.Encode(&c.Reply)
	c.putNoDelegation(o.wish)
	return nil
}

// reach makes the file to be opened the current one, and reports whether this OPEN created it.
func (c *compound) reach(o *opening, dir *vfs.Change) (made bool, err error) {
	if o.claim != nfs4.ClaimName {
		o.create, o.given = nil, nfs4.Bitmap{}
		return false, nil
	}
	if o.create == nil {
		return false, c.moveTo(c.find(o.name))
	}
	file := *o.create
	if file.How == vfs.Unchecked {
		file.Set.Size = nil // a file that exists is cut only once no reservation forbids it
	}
	attr, change, err := c.current.Create(c.ctx, o.name, file)
	if *dir = change; errors.Is(err, vfs.ErrExist) && file.How == vfs.Unchecked || errors.Is(err, vfs.ErrNotDir) {
		return false, c.moveTo(c.find(o.name)) // to say what is there instead
	} else if err != nil {
		return false, err
	}
	c.enter(attr)
	changed := change.Before != nil && change.Before.Ctime != change.After.Ctime
	return changed || file.How == vfs.Exclusive && c.current.Owns(&attr), nil
}

func (c *compound) checkOpen(access vfs.Access) error {
	attr, err := c.attrOf(&c.current)
	switch {
	case err != nil:
		return err
	case attr.Type == vfs.Regular || attr.Type == vfs.Directory:
		return c.current.CheckOpen(attr, access)
	case attr.Type == vfs.Symlink || c.minor == 0:
		return nfs4.ErrSymlink
	}
	return nfs4.ErrWrongType
}

// reserve adds an OPEN's share reservation to its owner's, and writes the state's ID.
func (c *compound) reserve(f *file, o *opening, made bool) error {
	st, err := c.clients.stateOf(f, o.owner)
	if err != nil {
		return err
	}
	if o.claim != nfs4.ClaimPrevious && o.access&st.deny|o.deny&st.access != 0 {
		return nfs4.ErrShareDenied // unlike a range, a reservation binds its own owner
	}
	before := vfs.Lock{Owner: st.lockOwner(), Kind: vfs.Share, Access: st.access, Deny: st.deny}
	after := before
	after.Access, after.Deny = st.access|o.access, st.deny|o.deny
	if other, err := c.lock(after, intentOf(o.claim == nfs4.ClaimPrevious)); other != nil {
		return nfs4.ErrShareDenied
	} else if err != nil {
		return err
	}
	if err := c.setFirstSize(f.client, o, made); err != nil {
		// Should this fail too, the reservation lasts until the client ends.
		_ = c.current.Lock(c.ctx, before, vfs.Take)
		return err
	}
	c.update(st, func() {
		st.access, st.deny = after.Access, after.Deny
		st.shares |= shareBit(o.access, o.deny)
		st.reclaimed = st.reclaimed || o.claim == nfs4.ClaimPrevious
	})
	return nil
}

func shareBit(access, deny vfs.Access) uint16 { return 1 << (access<<2 | deny) }

// setFirstSize applies the size that an unchecked create held back. Of the
// attributes given, a file that existed takes only a size of zero.
func (c *compound) setFirstSize(cl *client, o *opening, made bool) error {
	if o.create == nil || o.create.How != vfs.Unchecked {
		return nil
	}
	size := o.create.Set.Size
	if !made {
		if o.given = (nfs4.Bitmap{}); size == nil || *size != 0 {
			return nil
		}
		if o.given = nfs4.BitmapOf(nfs4.AttrSize); o.access&vfs.WriteAccess == 0 {
			return nfs4.ErrInvalid
		}
	} else if size == nil || *size == 0 {
		return nil
	}
	change, err := c.current.OpenedBy(&cl.Client).SetAttr(c.ctx, vfs.SetAttr{Size: size})
	if err == nil {
		c.noteChange(change.After)
	}
	return err
}

// putNoDelegation writes an open_delegation4, with a reason if the client stated a wish.
func (c *compound) putNoDelegation(wish uint32) {
	const none, noneBecause, notWanted, notForThisType, cancelled = 0, 3, 0, 3, 7
	switch wish &= 0xff00; wish {
	case 0:
		c.Reply.Uint32(none)
		return
	case wishNone:
		wish = notWanted
	case wishCancel:
		wish = cancelled
	default:
		wish = notForThisType
	}
	c.Reply.Uint32(noneBecause)
	c.Reply.Uint32(wish)
}

func downgrade(c *compound) error {
	id, seq := nfs4.DecodeStateID(&c.Args), c.Args.Uint32()
	access, deny, _, bad := c.shareArg()
	return c.alter(id, seq, true, func(st *state, _ vfs.Access) error {
		// What is left must be the sum of some of the OPENs.
		var shares uint16
		var sum vfs.Lock
		for pair := range vfs.Access(16) {
			if a, d := pair>>2, pair&bothWays; st.shares&shareBit(a, d) != 0 && a&^access|d&^deny == 0 {
				shares, sum.Access, sum.Deny = shares|shareBit(a, d), sum.Access|a, sum.Deny|d
			}
		}
		if bad != nil || sum.Access != access || sum.Deny != deny {
			return nfs4.ErrInvalid
		}
		sum.Owner, sum.Kind = st.lockOwner(), vfs.Share
		if err := c.current.Lock(c.ctx, sum, vfs.Take); err != nil {
			return err
		}
		c.update(st, func() { st.access, st.deny, st.shares = access, deny, shares })
		return nil
	})
}

// closeFile also releases the locks taken under the open.
func closeFile(c *compound) error {
	seq, id := c.Args.Uint32(), nfs4.DecodeStateID(&c.Args)
	return c.alter(id, seq, true, func(st *state, _ vfs.Access) error {
		for _, ending := range c.clients.statesOn(st.file) {
			if ending != st && ending.open != st {
				continue
			}
			if err := c.giveUp(ending); err != nil {
				return err
			}
			c.clients.mu.Lock()
			c.clients.retire(ending)
			c.clients.mu.Unlock()
		}
		if c.current.state = nfs4.Invalid; c.minor == 0 {
			c.current.state = nfs4.StateID{Seq: id.Seq + 1, Client: id.Client, Number: id.Number}
		}
		c.current.state.Encode(&c.Reply)
		return nil
	})
}
