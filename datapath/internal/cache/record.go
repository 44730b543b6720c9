package cache

import (
	"errors"
	"iter"
	"slices"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// Tables of this package.
const (
	recordTable = "R" // inode: record
	holdTable   = "X" // inode: the route to a file whose XLD is held
	entryTable  = "e" // directory, name: its inode, or 0 if it is absent, and its cookie
	orderTable  = "o" // directory, cookie: the inode and the name
	cachedTable = "h" // file, end: a range that is cached
	dirtyTable  = "D" // file, end: a range that is dirty, and its DDR
	xattrTable  = "A" // inode: wire.Xattrs
	creditKey   = "C" // credit
	orphanTable = "O" // number: orphan
	orphansKey  = "P" // the last orphan's number
)

// record is what the cache knows of one file.
type record struct {
	Attr   vfs.Attr  `cbor:"1,keyasint"`
	Parent vfs.Inode `cbor:"2,keyasint,omitempty"`
	Target string    `cbor:"3,keyasint,omitempty"`
	// Stamp is that of the item the attributes came from.
	Stamp      uint64 `cbor:"4,keyasint,omitempty"`
	Delegation uint64 `cbor:"5,keyasint,omitempty"`
	Hold       *hold  `cbor:"6,keyasint,omitempty"`

	// The contents have every change up to Version. Replies to this cache's own
	// changes may arrive out of order; Ahead holds those beyond a gap, and Newest
	// is the latest version heard of.
	Version uint64        `cbor:"7,keyasint,omitempty"`
	Ahead   []versionStep `cbor:"8,keyasint,omitempty"`
	Newest  uint64        `cbor:"9,keyasint,omitempty"`

	// Written is the origin's stamp on this cache's last write or flush. Dropped
	// is what Written was when data was last dropped: anything read at the origin
	// before that may predate bytes that are no longer here to override it.
	Written uint64 `cbor:"10,keyasint,omitempty"`
	Dropped uint64 `cbor:"11,keyasint,omitempty"`

	// A directory has every entry with a cookie up to Listed, or all if Complete.
	Listed   uint64 `cbor:"12,keyasint,omitempty"`
	Complete bool   `cbor:"13,keyasint,omitempty"`
	Absences int    `cbor:"14,keyasint,omitempty"` // names stored as absent
	// NameBytes is what the stored names count for against the cache's size.
	NameBytes uint64 `cbor:"15,keyasint,omitempty"`

	// Others is what the delegation's item said of other sites' locks.
	Others locks.Footprint `cbor:"40,keyasint,omitzero"`
	// XattrBytes is what the stored extended attributes count for, and zero without them.
	XattrBytes uint64 `cbor:"30,keyasint,omitempty"`
}

type versionStep struct {
	_        struct{} `cbor:",toarray"`
	From, To uint64
}

// clone copies the slices and the hold, which are changed in place. Others and Hold.Cut are only ever replaced.
func (r *record) clone() *record {
	c := *r
	if c.Ahead = slices.Clone(r.Ahead); r.Hold != nil {
		c.Hold = new(*r.Hold)
		c.Hold.DDRs = slices.Clone(r.Hold.DDRs)
	}
	return &c
}

func (r *record) inode() vfs.Inode { return r.Attr.ID.Inode }

// copy names the version cached. It may be called on nil.
func (r *record) copy(inode vfs.Inode) *wire.Copy {
	if r == nil {
		return &wire.Copy{Inode: inode}
	}
	return &wire.Copy{Inode: inode, Version: r.Version}
}

// held may be called on nil.
func (r *record) held() bool { return r != nil && r.Hold != nil }

// outdates reports whether data read along with an item may lack a change that
// the record counts as applied, and that no cached bytes would override.
func (r *record) outdates(item *wire.Item) bool {
	return item.Stamp < r.Dropped || !item.Yours && item.Version < r.Version
}

// advance records one of this cache's own changes.
func (r *record) advance(from, to uint64) {
	if to > r.Version {
		r.Ahead = append(r.Ahead, versionStep{From: from, To: to})
	}
	for {
		i := slices.IndexFunc(r.Ahead, func(s versionStep) bool { return s.From == r.Version })
		if i < 0 {
			return
		}
		r.Version = r.Ahead[i].To
		r.Ahead = slices.Delete(r.Ahead, i, i+1)
	}
}

// txn is a transaction on the cache's store.
type txn struct {
	*store.Tx
	c *Cache
	// mustSync makes update sync the store afterwards.
	mustSync bool
}

func (c *Cache) view(fn func(*txn) error) error {
	return c.transact(c.store.View, fn)
}

func (c *Cache) update(fn func(*txn) error) error {
	mustSync := false
	err := c.transact(c.store.Update, func(t *txn) error {
		err := fn(t)
		if t.Growth() > 0 && t.usage() >= c.config.Load().evictAt() {
			signal(c.evictNow)
		}
		mustSync = t.mustSync
		return err
	})
	if err != nil || !mustSync {
		return err
	}
	return c.sync()
}

func (c *Cache) sync() error { return c.noteFault(c.store.Sync()) }

// transact runs fn, and runs it again after dropping a clean page that it found damaged.
func (c *Cache) transact(begin func(func(*store.Tx) error) error, fn func(*txn) error) error {
	for {
		err := begin(func(tx *store.Tx) error { return fn(&txn{Tx: tx, c: c}) })
		damage, ok := errors.AsType[*content.DamageError](err)
		if !ok || !c.dropDamaged(damage) {
			return c.noteFault(err)
		}
	}
}

// dropDamaged drops a damaged page if the origin has its contents.
func (c *Cache) dropDamaged(damage *content.DamageError) (dropped bool) {
	err := c.store.Update(func(tx *store.Tx) error {
		t := &txn{Tx: tx, c: c}
		if r := t.record(vfs.Inode(damage.File)); r != nil && t.dirty(r).covered(damage.Page) == nil {
			t.discard(r, damage.Page)
			t.save(r)
			t.count(func(s *spec.CacheStatus) { s.Evictions.Damaged++ })
			dropped = true
		}
		return nil
	})
	if dropped = dropped && err == nil; dropped {
		c.event(spec.Error, "flexcache.block.damaged", "%v. The block will be read again from the origin.", damage)
	}
	return dropped
}

// then runs fn under the cache's lock if the transaction commits.
func (t *txn) then(fn func()) {
	t.OnCommit(func() {
		t.c.mu.Lock()
		defer t.c.mu.Unlock()
		fn()
	})
}

func (t *txn) count(add func(*spec.CacheStatus)) { t.then(func() { add(&t.c.stats.CacheStatus) }) }

func holdKey(inode vfs.Inode) string { return store.Key(holdTable, uint64(inode)) }

// record returns a file's record, or nil. One from a view must not be changed.
func (t *txn) record(inode vfs.Inode) *record { return t.c.records.Load(t.Tx, uint64(inode)) }

func (t *txn) save(r *record) {
	t.c.records.Save(t.Tx, uint64(r.inode()), r)
	c, bytes, pages := t.c, r.bytes(), t.UsedBytes()
	t.then(func() {
		if c.recency.note(r.inode(), bytes) && pages+c.recency.bytes >= c.config.Load().evictAt() {
			signal(c.evictNow)
		}
	})
}

func (t *txn) data(id uint64) content.File {
	return content.File{Image: content.Live(t.Tx, nil), ID: id}
}

func (t *txn) cached(id uint64) rangeMap { return rangeMap{tx: t.Tx, table: cachedTable, file: id} }

func (t *txn) route(inode vfs.Inode) volume.Route {
	if route := store.Load[volume.Route](t.Tx, holdKey(inode)); route != nil {
		return *route
	}
	return nil
}

// heldFiles yields the record of each file whose XLD the cache holds.
func (t *txn) heldFiles() iter.Seq[*record] {
	return func(yield func(*record) bool) {
		for key := range t.Scan(holdTable, "") {
			if r := t.record(vfs.Inode(store.Number(key, 0))); r.held() && !yield(r) {
				return
			}
		}
	}
}

// usable reports whether a record, which may be nil, can answer a client.
// Asking counts as a use of the record.
func (t *txn) usable(r *record) bool {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	return t.c.usableAt(r, t.c.env.Clock.Now())
}

// usableAt is called with mu held, within a transaction.
func (c *Cache) usableAt(r *record, now time.Time) bool {
	if r.held() {
		return !r.Hold.Returning && !c.doubts(r)
	}
	if r == nil || r.Delegation == 0 {
		return false
	}
	c.recency.glance(r.inode())
	if c.link.leased(now) {
		return c.link.session != 0 && r.Delegation > c.link.session
	}
	// Once its lease has lapsed, a write-around cache prefers stale to unavailable.
	return c.link.unreachable() && !c.writeback() && !c.config.Load().Volume.GlobalLocking
}

// leadsToHeldFile reports whether a cut-off cache answers for a directory from
// its last known attributes. Clients could not reach a held file otherwise.
func (t *txn) leadsToHeldFile(r *record) bool {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	return r != nil && t.c.link.unreachable() && t.c.routes.dirs[r.inode()] > 0
}

// storeData caches bytes of a file.
func (t *txn) storeData(r *record, offset uint64, data []byte) (gained uint64, err error) {
	id := uint64(r.inode())
	if gained, err = t.data(id).Write(offset, data, 0); err != nil {
		return 0, err
	}
	t.cached(id).set(content.Span(offset, len(data)), 0)
	t.then(func() {
		t.c.recency.setHasData(r.inode(), true)
		t.c.recency.touch(r.inode())
	})
	return gained, nil
}

// hasRoom reports whether length more bytes fit in the cache.
func (t *txn) hasRoom(length int) bool {
	if t.usage()+uint64(length)+2*content.PageSize <= t.c.config.Load().Volume.SizeBytes {
		return true
	}
	signal(t.c.evictNow)
	return false
}

// cut drops a file's data from size on, where it is now known to be zero.
func (t *txn) cut(r *record, size uint64) error {
	id := uint64(r.inode())
	t.cached(id).set(content.From(size), 0)
	_, err := t.data(id).Cut(size, 0)
	return err
}

// discard drops the clean pages in a range, and returns the space freed.
func (t *txn) discard(r *record, span content.Range) (freed uint64) {
	id := uint64(r.inode())
	for _, clean := range t.dirty(r).gaps(span) {
		t.cached(id).remove(clean.Inner(), anyTag)
		freed += t.data(id).Punch(clean)
	}
	if r.Hold != nil {
		// Past this point the origin may still have bytes that were cut here.
		t.cached(id).set(content.From(r.Hold.zeroFrom(r.Attr.Size)), 0)
	}
	r.Dropped = r.Written
	return freed
}

// empty drops all the contents of a file that is not held, and reports whether it had data.
func (t *txn) empty(r *record) (hadData bool) {
	t.dropXattrs(r)
	if r.Attr.Type == vfs.Directory {
		t.DeleteAll(store.Key(entryTable, uint64(r.inode())))
		t.DeleteAll(store.Key(orderTable, uint64(r.inode())))
		r.Listed, r.Complete, r.Absences, r.NameBytes = 0, false, 0, 0
		return false
	}
	t.then(func() { t.c.recency.setHasData(r.inode(), false) })
	return t.discard(r, content.From(0)) > 0
}

// forget drops everything about a file, dirty data included.
func (t *txn) forget(r *record) (hadData bool) {
	if r.Hold != nil {
		t.release(r)
		t.mustSync = true // or a crash would bring the hold back
	}
	hadData = t.empty(r)
	t.c.records.Delete(t.Tx, uint64(r.inode()))
	t.then(func() { t.c.recency.forget(r.inode()) })
	t.c.fenceAll(r.inode())
	return hadData
}
