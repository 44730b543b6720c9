package cache

import (
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// install takes an item into the cache. It returns the file's record, saved,
// if the cached contents are now in step with the origin under a delegation.
// For an item of its own change, the caller must then apply that change.
func (t *txn) install(item *wire.Item) *record {
	inode := item.Attr.ID.Inode
	if item.Yours {
		return nil
	}
	r := t.record(inode)
	if item.Gone {
		if t.c.fence(inode, item.Stamp); r != nil && r.Stamp < item.Stamp {
			t.forget(r)
		}
		return nil
	}
	if !t.accepts(r, item) {
		if item.Prior != nil {
			// The origin does not call back the cache that made a change.
			t.giveUp(r, inode, item.Stamp)
		}
		return nil
	}
	switch {
	case r == nil:
		r = &record{Version: item.Version}
	case r.Delegation != item.Delegation || item.Epoch != 0:
		t.revalidate(r, item)
	case item.Version != item.Before:
		r.advance(item.Before, item.Version)
	}
	if item.Stamp >= r.Stamp {
		r.Attr, r.Parent, r.Target, r.Stamp, r.Others = item.Attr, item.Parent, item.Target, item.Stamp, item.Others
	}
	r.Delegation, r.Newest = item.Delegation, max(r.Newest, item.Version)
	if item.Epoch != 0 {
		t.take(r, item)
	}
	t.save(r)
	t.then(func() { t.c.recency.glance(inode) })
	return r
}

// accepts reports whether an item may update a record, which may be nil.
func (t *txn) accepts(r *record, item *wire.Item) bool {
	switch {
	case r.held(), item.Delegation == 0 && item.Epoch == 0, !t.c.admits(item.Attr.ID.Inode, item.Stamp):
		return false
	case r == nil, r.Delegation == item.Delegation && item.Epoch == 0:
		return true
	case item.Stamp < r.Stamp:
		return false
	}
	// Rather than drop a changed file, wait for an item that says which blocks changed.
	return !item.Diffable || r.Version == item.Before || !t.data(uint64(r.inode())).Stored()
}

// revalidate keeps as much of a file as a new delegation shows to be unchanged.
func (t *txn) revalidate(r *record, item *wire.Item) {
	lostData := false
	switch {
	case r.Version == item.Before:
	case item.Diff != nil && item.Diff.Since == r.Version:
		for _, changed := range item.Diff.Changed {
			lostData = t.discard(r, changed.Outer()) > 0 || lostData
		}
	default:
		lostData = t.empty(r)
	}
	if lostData {
		t.count(func(s *spec.CacheStatus) { s.Evictions.Invalidated++ })
	}
	r.Version, r.Ahead = item.Version, nil
}

// giveUp ends a data delegation granted before stamp. The contents stay, to be
// revalidated. The record may be nil.
func (t *txn) giveUp(r *record, inode vfs.Inode, stamp uint64) {
	t.c.fence(inode, stamp)
	if r == nil || r.held() || r.Delegation > stamp {
		return
	}
	if r.Attr.Type != vfs.Directory && !t.data(uint64(inode)).Stored() {
		t.forget(r)
		return
	}
	t.c.fence(inode, r.Stamp)
	r.Delegation = 0
	t.save(r)
}

// installAll installs a reply's items, and returns the records that are in step.
func (t *txn) installAll(reply *wire.Reply) map[vfs.Inode]*record {
	kept := make(map[vfs.Inode]*record, len(reply.Items))
	for i := range reply.Items {
		if r := t.install(&reply.Items[i]); r != nil {
			if kept[r.inode()] = r; r.inode() == reply.Whole {
				t.Fail(t.keepFetched(r, &reply.Items[i], content.Span(0, len(reply.Data)), reply.Data))
			}
		}
	}
	return kept
}

// installListing installs a reply to a lookup or a listing of dir. If the names
// are all those after a cookie, from points to it.
func (t *txn) installListing(reply *wire.Reply, dir vfs.Inode, from *uint64) {
	r := t.installAll(reply)[dir]
	// An older listing would undo changes that this cache has made since.
	if r == nil || reply.Item(dir).Version != r.Newest {
		return
	}
	if from != nil && *from <= max(r.Listed, vfs.FirstCookie-1) {
		if n := len(reply.Names); n > 0 {
			r.Listed = max(r.Listed, reply.Names[n-1].Cookie)
		}
		r.Complete = r.Complete || reply.EOF
	}
	for _, name := range reply.Names {
		t.putName(r, name)
	}
	t.save(r)
}
