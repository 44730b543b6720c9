package cache

import (
	"slices"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// hold is an XLD, and the changes made under it that the origin lacks.
type hold struct {
	Epoch uint64 `cbor:"1,keyasint"`
	// Returning is set before the XLD is sent back. From then on the origin may
	// have given the file to others, so it is not served from here.
	Returning bool `cbor:"2,keyasint,omitempty"`
	// Doomed is set before a change that would remove the file is sent (see doom).
	Doomed bool `cbor:"10,keyasint,omitempty"`

	// DDRs are oldest first. The file is dirty while there is one, even without
	// bytes: a change of attributes needs a DDR too.
	DDRs    []ddr  `cbor:"3,keyasint,omitempty"`
	LastDDR uint64 `cbor:"4,keyasint,omitempty"`
	// Sealed is the last DDR that a flush has taken. Later writes go to a new one,
	// so that a block written again during its flush stays dirty.
	Sealed uint64 `cbor:"5,keyasint,omitempty"`
	// Cost is the origin space that the dirty ranges may need.
	Cost uint64 `cbor:"6,keyasint,omitempty"`

	// Cut is the smallest size since the origin last heard, if the file has shrunk.
	// Cuts counts the times it has, so that a flush can tell that it was overtaken.
	Cut  *uint64 `cbor:"7,keyasint,omitempty"`
	Cuts uint64  `cbor:"8,keyasint,omitempty"`

	Modified vfs.Time `cbor:"9,keyasint,omitempty"`
}

// ddr is a dirty data record: the ranges tagged with its number.
type ddr struct {
	_      struct{} `cbor:",toarray"`
	Number uint64
	Bytes  uint64
	Begun  vfs.Time
}

func (r *record) xld() wire.XLD { return wire.XLD{Inode: r.inode(), Epoch: r.Hold.Epoch} }

func (h *hold) isDirty() bool { return len(h.DDRs) > 0 }

func (h *hold) dirtyBytes() (total uint64) {
	for _, d := range h.DDRs {
		total += d.Bytes
	}
	return total
}

// zeroFrom returns the offset past which all that is not dirty is zero.
func (h *hold) zeroFrom(size uint64) uint64 {
	if h.Cut != nil {
		return min(size, *h.Cut)
	}
	return size
}

// open returns the number of the DDR that takes a change made now.
func (h *hold) open(ddrBytes uint64, now vfs.Time) uint64 {
	h.Modified = now
	if n := len(h.DDRs); n == 0 || h.LastDDR <= h.Sealed || h.DDRs[n-1].Bytes >= ddrBytes {
		h.LastDDR++
		h.DDRs = append(h.DDRs, ddr{Number: h.LastDDR, Begun: now})
	}
	return h.LastDDR
}

// dropRewritten drops older DDRs whose every byte has moved to a newer one. That one inherits their age.
func (h *hold) dropRewritten() {
	for i := len(h.DDRs) - 2; i >= 0; i-- {
		if d := h.DDRs[i]; d.Bytes == 0 && d.Number > h.Sealed {
			h.DDRs[i+1].Begun = d.Begun
			h.DDRs = slices.Delete(h.DDRs, i, i+1)
		}
	}
}

// dirty returns a file's dirty ranges. Changing them keeps the hold's counts true.
func (t *txn) dirty(r *record) rangeMap {
	h := r.Hold
	return rangeMap{tx: t.Tx, table: dirtyTable, file: uint64(r.inode()), watch: func(span tagged, sign int) {
		h.Cost += uint64(sign) * span.Outer().Len()
		if i := slices.IndexFunc(h.DDRs, func(d ddr) bool { return d.Number == span.tag }); i >= 0 {
			h.DDRs[i].Bytes += uint64(sign) * span.Len()
		}
	}}
}

// take begins to hold a file's XLD.
func (t *txn) take(r *record, item *wire.Item) {
	r.Hold, r.Delegation = &hold{Epoch: item.Epoch}, 0
	t.cached(uint64(r.inode())).set(content.From(r.Attr.Size), 0)
	store.Save(t.Tx, holdKey(r.inode()), &item.Route)
	t.then(func() {
		t.c.routes.add(item.Route, 1)
		t.c.fetchRoute(item.Route)
		t.c.announce()
	})
}

// fetchRoute fetches, in the background, any evicted directory on the way to a
// held file, without which a cut-off cache could not find the file. The caller holds mu.
func (c *Cache) fetchRoute(route volume.Route) {
	dir, conn := vfs.RootInode, c.link.online
	for _, step := range route {
		if missing := dir; c.recency.files[dir] == nil && conn != nil {
			c.spawnLocked(func() { _, _ = c.current(conn.ctx, missing) }) // the file's handles work regardless
		}
		dir = step.Inode
	}
}

// stopServing marks a hold as returning.
func (t *txn) stopServing(r *record) {
	if !r.Hold.Returning {
		r.Hold.Returning = true
		route := t.route(r.inode())
		t.then(func() { t.c.routes.add(route, -1) })
	}
}

// serveAgain undoes stopServing.
func (t *txn) serveAgain(r *record) {
	if r.Hold.Returning {
		r.Hold.Returning = false
		route := t.route(r.inode())
		t.then(func() { t.c.routes.add(route, 1) })
	}
}

// release ends a hold. Whatever was dirty becomes clean, so the caller must
// know that the origin has it, or else drop it or set it aside.
func (t *txn) release(r *record) {
	t.stopServing(r)
	t.account(r.Hold.Cost, 0)
	t.DeleteAll(store.Key(dirtyTable, uint64(r.inode())))
	t.Delete(holdKey(r.inode()))
	r.Hold = nil
	t.then(t.c.announce)
}

// lose deals with an XLD that the origin says the cache does not hold.
func (t *txn) lose(lost wire.Lost) {
	r := t.record(lost.XLD.Inode)
	if !r.held() || r.xld() != lost.XLD {
		return
	}
	// Short of a revocation, the origin ends an XLD only when this cache returns
	// it or removes the file. Here the reply that said so went missing.
	intended := r.Hold.Returning || r.Hold.Doomed && lost.Gone
	if r.Hold.isDirty() && (lost.BrokenAt != 0 || !intended) {
		t.setAside(r, lost.BrokenAt)
	}
	if t.forget(r) {
		t.count(func(s *spec.CacheStatus) { s.Evictions.Invalidated++ })
	}
}

// routes indexes the names on the way to each held file. The origin recalls an
// XLD before any of those names changes, so they are true even when cut off.
type routes struct {
	names map[routeName]routeTarget
	dirs  map[vfs.Inode]int
}

type routeName struct {
	dir  vfs.Inode
	name string
}

type routeTarget struct {
	inode vfs.Inode
	uses  int
}

func newRoutes() routes {
	return routes{names: map[routeName]routeTarget{}, dirs: map[vfs.Inode]int{}}
}

// add counts a route in (+1) or out (-1).
func (rs routes) add(route volume.Route, n int) {
	dir := vfs.RootInode
	for _, step := range route {
		key := routeName{dir, step.Name}
		target := rs.names[key]
		if target.uses += n; n > 0 {
			target.inode = step.Inode
		}
		if rs.names[key] = target; target.uses == 0 {
			delete(rs.names, key)
		}
		if rs.dirs[dir] += n; rs.dirs[dir] == 0 {
			delete(rs.dirs, dir)
		}
		dir = step.Inode
	}
}
