package cache

import (
	"context"
	"fmt"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// Check verifies the cache's XLDs, accounts and pages, while it goes on serving.
// It drops the damaged pages that the origin has.
func (c *Cache) Check(ctx context.Context, report func(spec.Progress)) (spec.CheckReport, error) {
	a := &content.Audit{Report: report}
	if sound, err := a.Verify(c.store); !sound {
		return a.CheckReport, err
	}
	var metadata uint64
	err := c.store.Inspect(ctx, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		metadata, a.Progress.TotalFiles = c.recency.bytes, uint64(len(c.recency.files))
	}, func(tx *store.Tx) error {
		t := &txn{Tx: tx, c: c}
		a.Progress.TotalBytes = tx.UsedBytes()
		t.checkRecords(a, metadata)
		t.checkOwners(a)
		path := func(id uint64, _ int) string { return t.pathOf(id) }
		(&content.PageCheck{Audit: a, Tx: tx, Path: path, Mend: t.dropIfClean}).Run()
		return nil
	})
	return a.CheckReport, err
}

// pathOf names a file for an operator. A cache knows the paths only of those that it holds.
func (t *txn) pathOf(id uint64) string {
	if id > orphanBase {
		if o := store.Load[orphan](t.Tx, orphanKey(id-orphanBase)); o != nil {
			return fmt.Sprintf("%s (orphan %d)", o.Path, id-orphanBase)
		}
	}
	if route := t.route(vfs.Inode(id)); route != nil {
		return route.Path()
	}
	return fmt.Sprintf("(inode %d)", id)
}

func (t *txn) dropIfClean(damage *content.DamageError) bool {
	r := t.record(vfs.Inode(damage.File))
	if r == nil || t.dirty(r).covered(damage.Page) != nil {
		return false
	}
	t.c.dropDamaged(damage) // if it cannot, the page is gone already or the next read drops it
	return true
}

// checkRecords is given the size that the metadata counts for.
func (t *txn) checkRecords(a *content.Audit, counted uint64) {
	var metadata, cost uint64
	for _, r := range store.Records[record](t.Tx, recordTable, "") {
		if metadata += r.bytes() - r.NameBytes; r.held() {
			cost += r.Hold.Cost
		}
		if problem := t.checkHold(r); problem != "" {
			a.Notef(t.pathOf(uint64(r.inode())), "%s", problem)
		}
		a.Advance(1, 0)
	}
	for key := range t.Scan(entryTable, "") {
		metadata += bytesOfName(key[len(entryKey(0, "")):])
	}
	if metadata != counted {
		a.Notef("", "metadata takes %d bytes and the count says %d", metadata, counted)
	}
	if cost != t.credit().Dirty {
		a.Notef("", "dirty data costs %d bytes and the credit says %d", cost, t.credit().Dirty)
	}
}

func (t *txn) checkHold(r *record) (problem string) {
	var cost, bytes uint64
	for _, dirty := range t.dirty(r).covered(content.From(0)) {
		cost, bytes = cost+dirty.Outer().Len(), bytes+dirty.Len()
		if dirty.End > r.Attr.Size || t.cached(uint64(r.inode())).gaps(dirty.Range) != nil {
			return "it has dirty bytes that are not cached"
		}
	}
	switch {
	case r.held() != (t.route(r.inode()) != nil):
		return "its XLD is only half recorded"
	case !r.held() && bytes > 0:
		return "it has dirty bytes and no XLD"
	case r.held() && (cost != r.Hold.Cost || bytes != r.Hold.dirtyBytes()):
		return "it miscounts its dirty bytes"
	}
	return ""
}

// checkOwners finds what has outlived its file's record.
func (t *txn) checkOwners(a *content.Audit) {
	for id := range content.Files(t.Tx) {
		if t.record(vfs.Inode(id)) == nil && (id <= orphanBase || t.Get(orphanKey(id-orphanBase)) == nil) {
			a.Notef(t.pathOf(id), "it is gone and still has data")
		}
	}
	for key := range t.Scan(holdTable, "") {
		if id := store.Number(key, 0); t.record(vfs.Inode(id)) == nil {
			a.Notef(t.pathOf(id), "it is gone and its XLD is still held")
		}
	}
}
