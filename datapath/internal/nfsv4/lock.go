package nfsv4

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"strings"

	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs4"
)

// kindArg reads a lock's type. A client that would wait is treated like any other, and polls.
func (c *compound) kindArg() vfs.LockKind {
	kind := c.Args.AtMost(nfs4.WriteLock + 2)
	if kind == 0 {
		c.Args.Fail()
	}
	return [...]vfs.LockKind{vfs.WriteLock, vfs.ReadLock}[kind%2]
}

// rangeArg reads an offset and a length into a lock of a kind.
func (c *compound) rangeArg(kind vfs.LockKind) (vfs.Lock, error) {
	offset, length := c.Args.Uint64(), c.Args.Uint64()
	l := vfs.Lock{Kind: kind, First: offset, Last: offset + length - 1}
	switch {
	case length == math.MaxUint64:
		l.Last = vfs.EndOfFile
	case length == 0 || offset+length < offset:
		return l, nfs4.ErrInvalid
	}
	return l, nil
}

// denied writes the lock that stands in the way. Only a client's own owners are named to it.
func (c *compound) denied(cl *client, other *vfs.Lock) error {
	length, kind := other.Last-other.First+1, uint32(nfs4.ReadLock)
	if other.Last == vfs.EndOfFile {
		length = math.MaxUint64
	}
	if other.Kind == vfs.WriteLock {
		kind = nfs4.WriteLock
	}
	c.Reply.Uint64(other.First)
	c.Reply.Uint64(length)
	c.Reply.Uint32(kind)
	if other.Owner.Client != cl.Client {
		other.Owner = vfs.Owner{}
	}
	c.Reply.Uint64(other.Owner.Client.Epoch)
	c.Reply.String(strings.TrimPrefix(other.Owner.Name, lockOwner))
	return failedWith{nfs4.ErrDenied}
}

func lock(c *compound) error {
	kind, reclaim := c.kindArg(), c.Args.Bool()
	l, bad := c.rangeArg(kind)
	take := func(st *state, access vfs.Access) error {
		if err := cmp.Or(bad, c.checkGrace(st.file.client, reclaim, false)); err != nil {
			return err
		}
		if kind == vfs.WriteLock && access&vfs.WriteAccess == 0 {
			return nfs4.ErrOpenMode
		}
		if st.open.reclaimed && !reclaim {
			if err := c.current.CheckLock(c.ctx, &l); err != nil {
				return err
			}
		}
		return c.setRange(st, l, intentOf(reclaim))
	}
	if isNew := c.Args.Bool(); !isNew {
		return c.alter(nfs4.DecodeStateID(&c.Args), c.Args.Uint32(), false, take)
	}
	openSeq, openID, seq := c.Args.Uint32(), nfs4.DecodeStateID(&c.Args), c.Args.Uint32()
	clientID, name := c.ownerArg(lockOwner)
	return c.alter(openID, openSeq, true, func(open *state, access vfs.Access) error {
		cl := open.file.client
		if c.minor == 0 && clientID != cl.Epoch {
			_, err := c.speaker(clientID)
			return cmp.Or[error](err, nfs4.ErrBadStateID)
		}
		return c.inOrder(cl, name, seq, func() error {
			st, err := c.clients.stateOf(open.file, name)
			if err != nil {
				return err
			}
			if st.open == nil {
				st.open = open
			}
			return take(st, access)
		})
	})
}

// setRange locks or unlocks a range. The caller has the file's turn.
func (c *compound) setRange(st *state, l vfs.Lock, intent vfs.LockIntent) error {
	mark := func(locking bool) error {
		return c.locked(func(*clients) error {
			if st.locking = locking; st.closed {
				return nfs4.ErrBadStateID // it was freed just now
			}
			return nil
		})
	}
	if err := mark(true); err != nil {
		return err
	}
	defer mark(false) //nolint:errcheck // it cannot be freed meanwhile
	owned := l
	owned.Owner = st.lockOwner()
	if other, err := c.lock(owned, intent); other != nil {
		return c.denied(st.file.client, other)
	} else if err != nil {
		if errors.Is(err, vfs.ErrOutcomeUnknown) && !slices.Contains(st.open.doubtful, st.owner) {
			st.open.doubtful = append(st.open.doubtful, st.owner) // the client may never ask again
		}
		return err
	}
	c.update(st, func() { st.ranges = locks.Replace(st.ranges, l) })
	return nil
}

func unlock(c *compound) error {
	c.kindArg()
	seq, id := c.Args.Uint32(), nfs4.DecodeStateID(&c.Args)
	l, bad := c.rangeArg(vfs.Unlocked)
	return c.alter(id, seq, false, func(st *state, _ vfs.Access) error {
		if bad != nil {
			return bad
		}
		return c.setRange(st, l, vfs.Take)
	})
}

func testLock(c *compound) error {
	l, bad := c.rangeArg(c.kindArg())
	id, name := c.ownerArg(lockOwner)
	if err := cmp.Or(c.admit(), bad); err != nil {
		return err
	}
	cl, err := c.speaker(id)
	if err != nil {
		return err
	}
	l.Owner = vfs.Owner{Client: cl.Client, Name: name}
	other, err := c.lock(l, vfs.Test)
	if other != nil {
		return c.denied(cl, other)
	}
	return c.typeError(err)
}
