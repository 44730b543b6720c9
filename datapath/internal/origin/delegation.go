package origin

import (
	"container/list"
	"fmt"
	"slices"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

const (
	// holdBackFor covers the pause of a client that was told to try again.
	holdBackFor = 10 * time.Second
	// yieldFor lets the waiters that a returned XLD woke run before it is granted again.
	yieldFor = 5 * time.Millisecond
	// maxDiff is the most ranges worth sending in place of "all of it changed".
	maxDiff = 4096
)

type xldRecord struct {
	Slot    uint64       `cbor:"1,keyasint"`
	Epoch   uint64       `cbor:"2,keyasint"`
	Round   uint64       `cbor:"3,keyasint,omitempty"` // the latest flush round seen
	Route   volume.Route `cbor:"4,keyasint,omitempty"`
	Granted vfs.Time     `cbor:"5,keyasint"`
}

// xld is a granted exclusive lock delegation.
type xld struct {
	xldRecord
	inode vfs.Inode
	peer  *peer

	// Under Origin.mu.
	modified time.Time
	idle     *list.Element // nil while recalled
	// failure is why the holder last declined a recall, at declined in real time.
	failure  error
	declined time.Time
}

// declinedSince returns the error for an operation that needs the file and began
// at a time, if a recall has been declined since. The caller holds mu.
func (x *xld) declinedSince(began time.Time) error {
	if x.declined.After(began) {
		return x.failure
	}
	return nil
}

// holdBack keeps a file's XLD from being granted again until a client that
// gave up during a long recall has come back.
type holdBack struct {
	from  *peer
	until time.Time
}

func xldKey(inode vfs.Inode) string { return store.Key(xldTable, uint64(inode)) }

func delegationKey(inode vfs.Inode, p *peer) string {
	return store.Key(delegationTable, uint64(inode), p.Slot)
}

func passes(route volume.Route, dir vfs.Inode) bool {
	return slices.ContainsFunc(route, func(s volume.Step) bool { return s.Inode == dir })
}

func (x *xld) path() string { return x.Route.Path() }

func pathOf(tx *volume.Tx, inode vfs.Inode) string {
	if route, ok := tx.Route(inode); ok {
		return route.Path()
	}
	return fmt.Sprintf("(inode %d)", inode)
}

func (o *Origin) constituentOf(inode vfs.Inode) int { return int(uint64(inode) % uint64(len(o.idle))) }

func (o *Origin) addXLD(x *xld) {
	o.xlds[x.inode] = x
	o.mu.Lock()
	defer o.mu.Unlock()
	x.modified = o.env.Clock.Now()
	x.idle = o.idle[o.constituentOf(x.inode)].PushBack(x)
}

// leaveIdle stops counting an XLD against its constituent's limit. The caller holds mu.
func (o *Origin) leaveIdle(x *xld) {
	if x.idle != nil {
		o.idle[o.constituentOf(x.inode)].Remove(x.idle)
		x.idle = nil
	}
}

// dropXLD ends an XLD and its recall.
func (o *Origin) dropXLD(tx *volume.Tx, x *xld) {
	tx.Delete(xldKey(x.inode))
	tx.OnCommit(func() {
		delete(o.xlds, x.inode)
		o.mu.Lock()
		defer o.mu.Unlock()
		o.leaveIdle(x)
		if cb := x.peer.pending[x.inode]; cb != nil {
			if cb.abandoned {
				o.heldBack[x.inode] = holdBack{from: x.peer, until: time.Now().Add(holdBackFor)}
			}
			cb.complete()
		}
	})
}

// offersXLD reports whether the caller may have an XLD on a file, once nobody else has one.
func (o *Origin) offersXLD(tx *volume.Tx, c *call, inode vfs.Inode) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	// Where another site denies reading or writing, the origin must see each read and write.
	return o.noXLDs == 0 && o.deniedElsewhere(inode, c.peer) == 0 &&
		!time.Now().Before(o.heldBack[inode].until) && !o.barred(tx, c.peer, inode) && o.creditTarget(tx, c.peer) > 0
}

// olderWaiter reports whether another site has waited longer for a file than the call.
func (o *Origin) olderWaiter(c *call, inode vfs.Inode) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, w := range o.waiters[inode] {
		if w == c {
			break
		}
		if w.peer != c.peer {
			return true
		}
	}
	return false
}

// grantXLD adds the XLD to the item of a file that no other cache has any delegation on.
func (o *Origin) grantXLD(tx *volume.Tx, c *call, item *wire.Item, reply *wire.Reply) {
	inode := item.Attr.ID.Inode
	route, ok := tx.Route(inode)
	if !ok {
		return
	}
	x := &xld{inode: inode, peer: c.peer, xldRecord: xldRecord{
		Slot: c.peer.Slot, Epoch: item.Stamp, Route: route, Granted: vfs.Time(o.env.Clock.Now().UnixNano()),
	}}
	store.Save(tx.Tx, xldKey(inode), &x.xldRecord)
	tx.Delete(delegationKey(inode, c.peer))
	item.Epoch, item.Route, item.Others = x.Epoch, route, o.outline(inode, c.peer)
	reply.Credit = o.topUp(tx, c.peer, true)
	tx.OnCommit(func() {
		o.addXLD(x)
		o.recallExcess(tx, o.constituentOf(inode))
	})
}

// recallExcess is the scrubber that keeps a constituent within its limit of XLDs.
func (o *Origin) recallExcess(tx *volume.Tx, constituent int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	most := min(max(o.config.Load().Thresholds.MaxXLDs, 0), wire.MaxXLDs/len(o.idle))
	for idle := &o.idle[constituent]; idle.Len() > most; {
		o.recall(tx, xldAt(idle.Front()), wire.EvictNone)
	}
}

func xldAt(e *list.Element) *xld {
	x, _ := e.Value.(*xld)
	return x
}

// item describes a file to the caller, with a data delegation if it may have one.
func (o *Origin) item(tx *volume.Tx, c *call, in *volume.Inode) (wire.Item, error) {
	inode := in.ID.Inode
	item := wire.Item{Stamp: tx.Stamp(), Attr: in.Attr, Target: in.Target, Version: in.Version, Before: in.Version}
	if in.Type == vfs.Directory {
		item.Parent = in.Parent
	}
	if e := tx.EditOf(inode); e != nil && e.Before != nil {
		item.Before, item.Prior, item.Gone = e.Before.Version, &e.Before.Attr, e.Removed
	}
	x, returning := o.xlds[inode], c.request.Flush != nil
	switch {
	case item.Gone:
		tx.Delete(delegationKey(inode, c.peer))
		if x != nil {
			o.dropXLD(tx, x)
		}
		return item, nil
	case x != nil && !returning:
		return wire.Item{Stamp: item.Stamp, Attr: vfs.Attr{ID: in.ID}, Yours: true}, nil
	}
	o.addDiff(tx, c.request.Copy, in, &item)
	if item.Others.Deny = o.deniedElsewhere(inode, c.peer); item.Others.Deny&vfs.ReadAccess != 0 {
		return item, nil
	}
	return item, o.delegate(tx, c, &item, returning)
}

// delegate continues the caller's data delegation on a file, or grants one
// unless a site is waiting to change the file.
func (o *Origin) delegate(tx *volume.Tx, c *call, item *wire.Item, returning bool) error {
	inode := item.Attr.ID.Inode
	held := store.Uint(tx.Get(delegationKey(inode, c.peer)))
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case c.peer.pending[inode] != nil && !returning:
	case c.peer.covers(held):
		item.Delegation = held
	case o.noDelegations > 0:
	case slices.ContainsFunc(o.waiters[inode], func(w *call) bool { return w.changes && w.peer != c.peer }):
	case !tx.Writable():
		return errNeedsUpdate
	default:
		item.Delegation = item.Stamp
		tx.Put(delegationKey(inode, c.peer), store.UintValue(item.Delegation))
	}
	return nil
}

// addDiff lets a cache keep the blocks of its copy that have not changed.
func (o *Origin) addDiff(tx *volume.Tx, have *wire.Copy, in *volume.Inode, item *wire.Item) {
	if in.Type != vfs.Regular || !o.config.Load().Volume.BlockInvalidation {
		return
	}
	if have == nil || have.Inode != in.ID.Inode {
		item.Diffable = true
	} else if have.Version != 0 && have.Version != item.Before {
		if changed := tx.ChangedSince(in, content.From(0), have.Version); len(changed) <= maxDiff {
			item.Diff = &wire.Diff{Since: have.Version, Changed: changed}
		}
	}
}
