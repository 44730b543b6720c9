// Package locks keeps the share reservations and byte-range locks of one site's
// clients, and sums them up for other sites. It knows nothing of delegations.
//
// Invariants:
//  1. No two owners in a table hold conflicting locks, other than a client and
//     its own earlier epoch.
//  2. Locks live in the volume's store, so they outlast a restart of its node.
//     They end only when released or broken.
//  3. A broken lock binds nobody. It stays as a mark that fails its client's
//     reads and writes of the file, so that the client cannot act as its holder.
package locks

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"iter"
	"maps"
	"slices"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// holdingTable is this package's table, at origins and caches alike. Snapshots do not cover it.
const holdingTable = "L" // inode, digest of the owner: holding

// holding is all that one owner has on one file. It never changes once in a table.
type holding struct {
	Owner vfs.Owner `cbor:"1,keyasint"`
	// Locks carry no owner. Any share reservation comes first; the ranges are in order and do not overlap.
	Locks  []vfs.Lock `cbor:"2,keyasint"`
	Broken bool       `cbor:"3,keyasint,omitempty"`
	Boot   uint32     `cbor:"4,keyasint,omitempty"` // of the latest lock that had one
}

// Table mirrors the store. It changes only on commit, and is read only within a transaction.
type Table struct {
	files map[vfs.Inode]map[vfs.Owner]*holding
	count int
}

// Load reads a volume's locks.
func Load(tx *store.Tx) *Table {
	t := &Table{files: map[vfs.Inode]map[vfs.Owner]*holding{}}
	for key, h := range store.Records[holding](tx, holdingTable, "") {
		t.mirror(vfs.Inode(store.Number(key, 0)), h)
	}
	return t
}

func (t *Table) mirror(inode vfs.Inode, h *holding) {
	if old := t.files[inode][h.Owner]; old != nil {
		t.count -= len(old.Locks)
	}
	if t.count += len(h.Locks); len(h.Locks) == 0 {
		if delete(t.files[inode], h.Owner); len(t.files[inode]) == 0 {
			delete(t.files, inode)
		}
		return
	}
	if t.files[inode] == nil {
		t.files[inode] = map[vfs.Owner]*holding{}
	}
	t.files[inode][h.Owner] = h
}

func (t *Table) save(tx *store.Tx, inode vfs.Inode, h *holding) {
	digest := sha256.Sum256(codec.Encode(&h.Owner))
	if key := store.Key(holdingTable, uint64(inode)) + string(digest[:16]); len(h.Locks) == 0 {
		tx.Delete(key)
	} else {
		store.Save(tx, key, h)
	}
	tx.OnCommit(func() { t.mirror(inode, h) })
}

// Files yields the files that have locks.
func (t *Table) Files() iter.Seq[vfs.Inode] { return maps.Keys(t.files) }

// Len counts the files that have locks.
func (t *Table) Len() int { return len(t.files) }

// Has reports whether a file has locks.
func (t *Table) Has(inode vfs.Inode) bool { return t.files[inode] != nil }

// Footprint sums up a file's locks.
func (t *Table) Footprint(inode vfs.Inode) Footprint {
	return t.footprint(inode, func(*holding) bool { return true })
}

func (t *Table) footprint(inode vfs.Inode, chosen func(*holding) bool) Footprint {
	var all []vfs.Lock
	for _, h := range t.files[inode] {
		if !h.Broken && chosen(h) {
			all = append(all, h.Locks...)
		}
	}
	return Footprint{}.With(all...)
}

// Check reports whether this site's locks allow l, and whether it is news to
// other sites: whether it claims more than this site's locks do already.
func (t *Table) Check(inode vfs.Inode, l *vfs.Lock, intent vfs.LockIntent) (news bool, err error) {
	if err := l.Check(); err != nil || l.Releases() {
		return false, err
	}
	inherited := func(h *holding) bool { return l.Owner.Client.Succeeds(&h.Owner.Client) }
	for _, h := range t.files[inode] {
		switch {
		case h.Broken && h.Owner == l.Owner:
			return false, vfs.ErrLockLost
		case h.Broken, h.Owner == l.Owner, intent == vfs.Reclaim && inherited(h):
			continue
		}
		for _, held := range h.Locks {
			if conflicts(&held, l) {
				held.Owner = h.Owner
				return false, &vfs.ConflictError{With: held}
			}
		}
	}
	if intent == vfs.Reclaim && !l.IsPlainOpen() &&
		!t.footprint(inode, func(h *holding) bool { return inherited(h) || h.Owner == l.Owner }).Covers(l) {
		return false, vfs.ErrLockLost
	}
	return !t.Footprint(inode).Covers(l), nil
}

// Test reports whether this site's locks allow l.
func (t *Table) Test(inode vfs.Inode, l *vfs.Lock) error {
	_, err := t.Check(inode, l, vfs.Test)
	return err
}

func conflicts(a, b *vfs.Lock) bool {
	if a.Kind == vfs.Share || b.Kind == vfs.Share {
		return a.Kind == b.Kind && a.Access&b.Deny|a.Deny&b.Access != 0
	}
	return a.First <= b.Last && b.First <= a.Last && (a.Kind == vfs.WriteLock || b.Kind == vfs.WriteLock)
}

// Set records a lock that Check has allowed. It reports whether the change must
// be synced: opening and closing a file without denying anything need not be.
func (t *Table) Set(tx *store.Tx, inode vfs.Inode, l vfs.Lock, intent vfs.LockIntent) (mustSync bool, err error) {
	h := &holding{Owner: l.Owner}
	if old := t.files[inode][l.Owner]; old != nil {
		*h = *old
	}
	before, boot := h.Locks, h.Boot
	h.Boot, l.Owner, l.Boot = cmp.Or(l.Boot, boot), vfs.Owner{}, 0
	if h.Locks = Replace(before, l); slices.Equal(h.Locks, before) && h.Boot == boot {
		return !l.IsPlainOpen(), nil // the request may repeat one whose sync is still under way
	}
	if growth := len(h.Locks) - len(before); growth > 0 {
		onFile := growth
		for _, other := range t.files[inode] {
			onFile += len(other.Locks)
		}
		if onFile > vfs.MaxFileLocks || t.count+growth > vfs.MaxVolumeLocks {
			return false, vfs.ErrManyLocks
		}
	}
	if t.save(tx, inode, h); intent == vfs.Reclaim {
		t.inherit(tx, inode, h.Owner, l)
	}
	return !l.IsPlainOpen() || slices.ContainsFunc(before, func(old vfs.Lock) bool { return old.Deny != 0 }), nil
}

// inherit takes a reclaimed lock from the owner's earlier epochs, so that giving it up frees it.
func (t *Table) inherit(tx *store.Tx, inode vfs.Inode, heir vfs.Owner, l vfs.Lock) {
	for owner, h := range t.files[inode] {
		if !heir.Client.Succeeds(&owner.Client) || owner.Name != heir.Name || h.Broken {
			continue
		}
		// What is reclaimed in part stays until the client has finished reclaiming.
		left := slices.DeleteFunc(slices.Clone(h.Locks), func(old vfs.Lock) bool { return Footprint{}.With(l).Covers(&old) })
		if l.Kind == vfs.WriteLock {
			left = Replace(left, vfs.Lock{Kind: vfs.Unlocked, First: l.First, Last: l.Last})
		}
		t.save(tx, inode, &holding{Owner: owner, Locks: left})
	}
}

// Replace returns one owner's locks with l in place of whatever it overlaps.
func Replace(locks []vfs.Lock, l vfs.Lock) []vfs.Lock {
	var before, after []vfs.Lock
	for _, old := range locks {
		switch {
		case old.Kind == vfs.Share && l.Kind == vfs.Share:
		case old.Kind == vfs.Share:
			before = append(before, old)
		case l.Kind == vfs.Share:
			after = append(after, old)
		case old.Kind == l.Kind && (Range{old.First, old.Last}).touches(Range{l.First, l.Last}):
			l.First, l.Last = min(l.First, old.First), max(l.Last, old.Last)
		default:
			if old.First < l.First {
				before = append(before, vfs.Lock{Kind: old.Kind, First: old.First, Last: min(old.Last, l.First-1)})
			}
			if old.Last > l.Last {
				after = append(after, vfs.Lock{Kind: old.Kind, First: max(old.First, l.Last+1), Last: old.Last})
			}
		}
	}
	if !l.Releases() {
		before = append(before, l)
	}
	return append(before, after...)
}

// Release drops all that some clients hold, and returns the files on which they held it.
func (t *Table) Release(tx *store.Tx, clients *vfs.Clients) (files []vfs.Inode) {
	for inode, holdings := range t.files {
		for owner, h := range holdings {
			if clients.Has(&owner.Client) && (h.Boot == 0 || h.Boot != clients.SpareBoot) {
				t.save(tx, inode, &holding{Owner: owner})
				files = append(files, inode)
			}
		}
	}
	return slices.Compact(files)
}

// Break takes from their owners all the locks on a file of each owner that has
// a chosen one, and returns how many owners lost theirs.
func (t *Table) Break(tx *store.Tx, inode vfs.Inode, chosen func(*vfs.Lock) bool) (owners int) {
	for owner, h := range t.files[inode] {
		if h.Broken || !slices.ContainsFunc(h.Locks, func(l vfs.Lock) bool { l.Owner = owner; return chosen(&l) }) {
			continue
		}
		owners++
		if owner.Client.Protocol == spec.LockNLM {
			t.save(tx, inode, &holding{Owner: owner}) // its reads and writes name no client, so a mark would tell it nothing
		} else {
			t.save(tx, inode, &holding{Owner: owner, Locks: h.Locks, Broken: true})
		}
	}
	return owners
}

// Selects returns the choice of locks that an operator's request makes.
func Selects(b spec.LockBreak) func(*vfs.Lock) bool {
	return func(l *vfs.Lock) bool { return b.Selects(l.Owner.Client.Protocol, l.Owner.Client.Address) }
}

// Denied returns the modes that this site's reservations deny on a file.
func (t *Table) Denied(inode vfs.Inode) (deny vfs.Access) {
	for _, h := range t.files[inode] {
		if !h.Broken {
			deny |= h.Locks[0].Deny
		}
	}
	return deny
}

// CheckUse reports whether this site's locks let a caller read or write a file.
func (t *Table) CheckUse(inode vfs.Inode, who vfs.Cred, use vfs.Access) error {
	for _, h := range t.files[inode] {
		switch share := h.Locks[0]; {
		case who.Opener != nil && h.Broken && h.Owner.Client == *who.Opener:
			return vfs.ErrLockLost
		case who.Opener == nil && !h.Broken && share.Deny&use != 0:
			share.Owner = h.Owner
			return &vfs.ConflictError{With: share}
		}
	}
	return nil
}

// List describes every lock, without its path.
func (t *Table) List() (list []spec.FileLock) {
	for inode, holdings := range t.files {
		for owner, h := range holdings {
			for _, l := range h.Locks {
				d := Describe(inode, &l)
				d.Protocol, d.Client, d.Revoked = owner.Client.Protocol, owner.Client.Address, h.Broken
				list = append(list, d)
			}
		}
	}
	return list
}

// Describe returns a lock as an operator sees it, without its path or holder.
func Describe(inode vfs.Inode, l *vfs.Lock) spec.FileLock {
	if l.Kind == vfs.Share {
		return spec.FileLock{Inode: uint64(inode), Type: spec.ShareLock, Mode: fmt.Sprintf("%s-deny_%s", l.Access, l.Deny)}
	}
	return spec.FileLock{Inode: uint64(inode), Type: spec.RangeLock, First: l.First, Last: l.Last, Exclusive: l.Kind == vfs.WriteLock}
}
