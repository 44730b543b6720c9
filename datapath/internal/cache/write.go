package cache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// edit is a write or a change of attributes. It is absorbed here under the
// file's XLD if that can be had, and otherwise forwarded to the origin.
type edit struct {
	inode vfs.Inode
	// writer is who changes the file's data, or nil if the edit does not.
	writer *vfs.Cred
	// cost is the most credit that absorbing it can take.
	cost    uint64
	absorb  func(t *txn, r *record, now vfs.Time) error
	forward func() *forwarding
}

// Write implements vfs.FS.
func (c *Cache) Write(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, data []byte, stable bool) (vfs.Written, error) {
	if len(data) > vfs.MaxIO {
		return vfs.Written{}, vfs.ErrInvalid
	}
	if offset > vfs.MaxFileSize {
		return vfs.Written{}, vfs.ErrTooBig
	}
	inode, span := inodeOf(file), content.Span(offset, len(data))
	change, absorbed, err := c.edit(ctx, &edit{
		inode: inode, writer: &who, cost: span.Outer().Len() + 2*content.PageSize,
		absorb: func(t *txn, r *record, now vfs.Time) error {
			if err := r.Attr.ApplyWrite(who, offset, len(data), now); err != nil {
				return err
			}
			return t.absorbWrite(r, offset, data, now)
		},
		forward: func() *forwarding {
			return &forwarding{
				change: wire.Change{Op: wire.OpWrite, Who: who, File: inode, Offset: offset},
				data:   bytes.Clone(data), // the link may outlast the caller's buffer
				claims: []*claim{rangeClaim(inode, span)},
				keep:   func(t *txn, r *record) error { return t.keepWrite(r, offset, data) },
			}
		},
	})
	if err == nil && absorbed && stable {
		err = c.sync()
	}
	if err != nil {
		return vfs.Written{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if absorbed {
		c.stats.WritesAbsorbed++
	} else {
		c.stats.WritesForwarded++
	}
	c.stats.LargestFileBytes = max(c.stats.LargestFileBytes, change.After.Size)
	return vfs.Written{Change: change, Stable: stable || !absorbed, Verifier: c.verifier}, nil
}

func (t *txn) absorbWrite(r *record, offset uint64, data []byte, now vfs.Time) error {
	if len(data) == 0 {
		return nil
	}
	config, h := t.c.config.Load(), r.Hold
	cost := h.Cost
	t.dirty(r).set(content.Span(offset, len(data)), h.open(config.Thresholds.DDRBytes, now))
	if !t.account(cost, h.Cost) {
		return errNoCredit
	}
	r.Attr.Used -= min(r.Attr.Used, t.data(uint64(r.inode())).Supersede(content.Span(offset, len(data)), r.Attr.Size))
	gained, err := t.storeData(r, offset, data)
	if err == nil && t.Growth() > 0 && t.usage() > config.Volume.SizeBytes {
		return errFull
	}
	// The origin knows the true figure; pages that it has and the cache lacks count twice until then.
	r.Attr.Used = min(r.Attr.Used+gained, content.Range{End: r.Attr.Size}.Outer().End)
	return err
}

// keepWrite caches a write that the origin has taken, or drops what it made stale.
func (t *txn) keepWrite(r *record, offset uint64, data []byte) error {
	if !t.hasRoom(len(data)) {
		t.discard(r, content.Span(offset, len(data)).Outer())
		return nil
	}
	_, err := t.storeData(r, offset, data)
	return err
}

// Commit implements vfs.FS.
func (c *Cache) Commit(context.Context, vfs.FileID) (uint64, error) { return c.verifier, c.sync() }

// SetAttr implements vfs.FS.
func (c *Cache) SetAttr(ctx context.Context, who vfs.Cred, file vfs.FileID, set vfs.SetAttr) (vfs.Change, error) {
	inode := inodeOf(file)
	if set.NeedsOrigin() {
		return c.setAtOrigin(ctx, who, inode, set)
	}
	var writer *vfs.Cred
	if set.Size != nil {
		writer = &who
	}
	change, absorbed, err := c.edit(ctx, &edit{
		inode: inode, writer: writer,
		absorb: func(t *txn, r *record, now vfs.Time) error {
			oldSize := r.Attr.Size
			if err := r.Attr.ApplySetAttr(who, &set, now); err != nil {
				return err
			}
			r.Hold.open(content.Endless, now)
			if r.Attr.Size >= oldSize {
				return nil
			}
			return t.absorbCut(r)
		},
		forward: func() *forwarding {
			return &forwarding{
				change: wire.Change{Op: wire.OpSetAttr, Who: who, File: inode, Set: &set},
				claims: []*claim{fileClaim(inode)},
				keep: func(t *txn, r *record) error {
					if set.Size == nil {
						return nil
					}
					return t.cut(r, *set.Size)
				},
			}
		},
	})
	if err == nil && absorbed {
		err = c.sync()
	}
	return change, err
}

// absorbCut drops what lies beyond a held file's new size.
func (t *txn) absorbCut(r *record) error {
	h, size := r.Hold, r.Attr.Size
	cost := h.Cost
	t.dirty(r).remove(content.From(size), anyTag)
	t.account(cost, h.Cost)
	h.Cut, h.Cuts = new(h.zeroFrom(size)), h.Cuts+1
	r.Attr.Used = min(r.Attr.Used, content.Range{End: size}.Outer().End)
	return t.cut(r, size)
}

// edit carries out e. It asks for the XLD at most once, so that sites
// contending for a file each make progress, if only by forwarding.
func (c *Cache) edit(ctx context.Context, e *edit) (change vfs.Change, absorbed bool, err error) {
	asked := false
	err = retry(ctx, func() error {
		changed := c.nextChange()
		var known *record
		change, known, err = c.absorb(e)
		switch absorbed = err == nil; {
		case errors.Is(err, errFrozen):
			return c.awaitReturn(ctx, changed)
		case errors.Is(err, errNoCredit), errors.Is(err, errFull):
			return c.awaitSpace(ctx, e, err, changed)
		case !errors.Is(err, errNotHeld):
			return err
		case !asked && (known == nil || known.Attr.Type == vfs.Regular):
			if err := c.acquire(ctx, e.inode); err != nil {
				return err
			}
			asked = true
			return errAgain
		}
		reply, err := c.forward(ctx, e.forward())
		if err == nil {
			change, err = changeIn(reply, e.inode)
		}
		return err
	})
	return change, absorbed, err
}

// absorb makes an edit under the file's XLD. It also returns the file's record, or nil.
func (c *Cache) absorb(e *edit) (change vfs.Change, r *record, err error) {
	err = c.update(func(t *txn) error {
		if e.writer != nil {
			if err := c.locks.CheckUse(e.inode, *e.writer, vfs.WriteAccess); err != nil {
				return err
			}
		}
		if r = t.record(e.inode); !r.held() {
			return errNotHeld
		}
		if !t.usable(r) || c.isFrozen(e.inode) {
			return errFrozen
		}
		change.Before = new(r.Attr)
		if err := e.absorb(t, r, c.now()); err != nil {
			return err
		}
		change.After = r.Attr
		r.Hold.dropRewritten()
		t.save(r)
		t.then(func() {
			if c.modified[e.inode] = true; len(r.Hold.DDRs) > c.config.Load().Thresholds.DDRsKept {
				c.startFlush(e.inode, flushOldest)
			}
		})
		return nil
	})
	return change, r, err
}

// awaitSpace slows a writer until flushing or eviction has made room. If
// neither can, it returns the XLD, so that the write is forwarded.
func (c *Cache) awaitSpace(ctx context.Context, e *edit, lack error, changed <-chan struct{}) error {
	needed := e.cost
	if errors.Is(lack, errNoCredit) {
		c.eachHeld(func(r *record) {
			if c.isStranded(r) {
				needed += r.Hold.Cost
			}
		})
	}
	c.mu.Lock()
	what, hopeless := "more credit", c.link.creditTarget < needed
	if errors.Is(lack, errFull) {
		what, hopeless = "room in the cache", c.cramped
		signal(c.evictNow)
	}
	back := &handBack{}
	if hopeless && c.link.online != nil {
		c.refused[e.inode] = time.Now().Add(wire.Heartbeat)
		back = c.startReturn(e.inode, wire.EvictNone)
		changed = back.done
	}
	c.mu.Unlock()
	if errors.Is(lack, errNoCredit) {
		c.flushAll()
	}
	if err := c.await(ctx, changed, what+", which needs dirty data flushed to "+c.originState()); err != nil {
		return err
	}
	return cmp.Or[error](back.failure, errAgain)
}

// acquire asks for a file's XLD if that is worth it. Whether it was granted shows in the record.
func (c *Cache) acquire(ctx context.Context, inode vfs.Inode) error {
	worthIt := func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.writeback() && time.Now().After(c.refused[inode])
	}
	if !worthIt() {
		return nil
	}
	if _, err := c.online(ctx); err != nil {
		return err
	}
	staked, release, err := c.stake(ctx, fileClaim(inode))
	if err != nil {
		return err
	}
	defer release()
	c.granting.Add(1)
	defer c.granting.Add(-1)
	r, _, err := c.peek(inode)
	if err != nil || r.held() || !worthIt() {
		return err
	}
	c.markSent(staked, sentAcquire)
	_, err = c.ask(ctx, &wire.Request{Acquire: &wire.Acquire{Inode: inode}, Copy: r.copy(inode)}, func(t *txn, reply *wire.Reply) error {
		if t.installAll(reply); reply.Credit != nil {
			t.takeCredit(reply.Credit)
		} else {
			t.then(func() { c.refused[inode] = time.Now().Add(wire.Heartbeat / 4) })
		}
		return nil
	})
	if errors.Is(err, vfs.ErrIsDir) || errors.Is(err, vfs.ErrInvalid) {
		return nil // only regular files have XLDs
	}
	return err
}
