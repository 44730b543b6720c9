package origin

import (
	"context"
	"errors"
	"slices"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// recheck is how often a waiting call looks again without being woken, to
// notice a holder that has fallen silent or credit that has come back.
const recheck = 200 * time.Millisecond

// call is one operation, from the origin's own client or from a cache.
type call struct {
	// request and peer are nil for the origin's own clients.
	request *wire.Request
	peer    *peer
	// update runs the transaction as one that may write.
	update bool
	// acquire is the file whose XLD the cache asks for.
	acquire vfs.Inode
	// wants is the lock that the call would gain for its site, or nil.
	wants *wanted
	// lists is the directory that the call lists.
	lists vfs.Inode
	began time.Time

	// waitsOn lists the files on which the call has a place among the waiters,
	// and changes says that it means to change them. Both are under Origin.mu.
	waitsOn []vfs.Inode
	changes bool
	yielded bool // it has let older waiters go first
}

// blocked is the error that undoes a transaction which must wait.
type blocked struct {
	callbacks []*callback
	// what and pause describe a wait for anything but callbacks.
	what  string
	pause time.Duration
}

func (b *blocked) Error() string { return "blocked" }

// errNeedsUpdate repeats a read as a transaction that can record a delegation.
var errNeedsUpdate = errors.New("the transaction must write")

// run does op once nothing stands in its way, and then finish, which may be
// nil, in the same transaction.
func (o *Origin) run(ctx context.Context, c *call, op, finish func(*volume.Tx) error) error {
	defer o.leave(c)
	c.began = time.Now()
	attempt := func(tx *volume.Tx) error {
		if err := o.admit(c); err != nil {
			return err
		}
		err := op(tx)
		if err == nil && len(tx.Edits) > 0 && o.config.Load().Volume.ReadOnly {
			err = vfs.ErrReadOnly
		}
		// Even an error may rest on attributes that a holder has since changed.
		if obstacle := o.callBack(c, tx, err == nil); obstacle != nil {
			return obstacle
		}
		if err == nil {
			err = o.checkUse(c, tx)
		}
		if err != nil || finish == nil {
			return err
		}
		return finish(tx)
	}
	for {
		transact := o.volume.View
		if c.update {
			transact = o.volume.Update
		}
		err := transact(attempt)
		if errors.Is(err, errNeedsUpdate) {
			c.update = true
			continue
		}
		b, ok := errors.AsType[*blocked](err)
		if !ok {
			return o.noteFault(err)
		}
		if err := o.wait(ctx, b); err != nil {
			o.abandon(b.callbacks)
			return err
		}
	}
}

// callBack asks for every delegation that conflicts with the transaction. It
// returns a *blocked with the callbacks to wait for, or why a holder has declined.
func (o *Origin) callBack(c *call, tx *volume.Tx, succeeded bool) (obstacle error) {
	if len(o.peers) == 0 {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	var callbacks []*callback
	need := func(cb *callback) {
		callbacks = append(callbacks, cb)
		o.join(c, cb.Inode)
	}
	recall := func(x *xld, evict wire.Evict) {
		if err := x.declinedSince(c.began); err != nil {
			obstacle = err
		} else {
			need(o.recall(tx, x, evict))
		}
	}
	for _, inode := range tx.Seen {
		if x := o.xlds[inode]; x != nil && !c.leavesXLD(tx, x) {
			evict := wire.EvictNone
			if e := tx.EditOf(inode); succeeded && e != nil && e.Moved {
				evict = wire.EvictRenamed
			} else if succeeded && e != nil && e.Stream {
				evict = wire.EvictStream
			}
			if recall(x, evict); c.lists != 0 {
				o.raiseBar(x, bar{dir: c.lists, by: c.peer})
			}
		} else if back, ok := o.heldBack[inode]; ok && back.from != c.peer {
			delete(o.heldBack, inode) // another site has had its turn
		}
	}
	if succeeded && obstacle == nil {
		o.callBackForChanges(c, tx, need, recall)
	}
	if obstacle == nil && len(callbacks) > 0 {
		return &blocked{callbacks: callbacks}
	}
	o.lowerBars(c, tx)
	return obstacle
}

// callBackForChanges deals with what the call changes or acquires. The caller holds mu.
func (o *Origin) callBackForChanges(c *call, tx *volume.Tx, need func(*callback), recall func(*xld, wire.Evict)) {
	c.changes = c.acquire != 0 || len(tx.Edits) > 0
	if c.wants != nil {
		o.callBackForLock(c, tx, need)
	}
	if c.acquire != 0 {
		o.revoke(tx, c.acquire, c.peer, need)
		if cb := c.peer.pending[c.acquire]; cb != nil {
			need(cb)
		}
	}
	for _, e := range tx.Edits {
		if e.Before != nil {
			o.revoke(tx, e.After.ID.Inode, c.peer, need)
		}
		if e.Moved && e.After.Type == vfs.Directory {
			// A cut-off holder finds its files by their routes, which must stay true.
			for _, x := range o.xlds {
				if passes(x.Route, e.After.ID.Inode) {
					recall(x, wire.EvictNone)
					o.raiseBar(x, bar{dir: e.After.ID.Inode, by: c.peer, deep: true})
				}
			}
		}
	}
}

// leavesXLD reports whether the call can go ahead although it saw a held file.
func (c *call) leavesXLD(tx *volume.Tx, x *xld) bool {
	switch req := c.request; {
	case x.peer != c.peer:
		return false
	case req.Get != nil:
		// With any other epoch the cache does not know that it holds the file.
		return req.Get.XLD.Epoch == x.Epoch || req.Get.Acquiring
	case req.Change != nil:
		// The dirty data of a file that its holder removes need not travel.
		e, doomed := tx.EditOf(x.inode), req.Change.Doomed
		return e != nil && e.Removed && !tx.JudgedOwner && doomed != nil && doomed.Epoch == x.Epoch
	default:
		return req.Acquire == nil
	}
}

// join gives the call a place among a file's waiters. While it has one, no new
// delegation that would block it is granted, so it cannot starve.
func (o *Origin) join(c *call, inode vfs.Inode) {
	if !slices.Contains(o.waiters[inode], c) {
		o.waiters[inode] = append(o.waiters[inode], c)
		c.waitsOn = append(c.waitsOn, inode)
	}
}

func (o *Origin) leave(c *call) {
	if len(c.waitsOn) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, inode := range c.waitsOn {
		o.waiters[inode] = slices.DeleteFunc(o.waiters[inode], func(w *call) bool { return w == c })
		if len(o.waiters[inode]) == 0 {
			delete(o.waiters, inode)
		}
	}
	c.waitsOn = nil
}

// wait returns when it is worth trying the call again.
func (o *Origin) wait(ctx context.Context, b *blocked) error {
	timer := time.NewTimer(max(b.pause, recheck*time.Duration(min(len(b.callbacks), 1))))
	defer timer.Stop()
	await := func(done <-chan struct{}, what string) (again bool, err error) {
		vfs.NoteWait(ctx, what)
		select {
		case <-done:
			return false, nil
		case <-timer.C:
			return true, nil
		case <-ctx.Done():
		case <-o.ctx.Done():
		}
		return true, &vfs.WaitError{For: what}
	}
	for _, cb := range b.callbacks {
		if again, err := await(cb.done, o.describe(cb)); again {
			return err
		}
	}
	if len(b.callbacks) > 0 {
		return nil
	}
	_, err := await(nil, b.what)
	return err
}

// noteFault raises an event for an error that is the disk's doing.
func (o *Origin) noteFault(err error) error {
	if _, refused := errors.AsType[*refusal](err); !refused && o.faults.IsNews(err) {
		o.event(spec.Alert, "volume.ioError", "a request failed: %v.", err)
	}
	return err
}
