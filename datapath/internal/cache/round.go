package cache

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

const (
	// fileWindow is how many of one file's messages are in flight: 16 MiB, which
	// fills 400 Mbit/s at 300 ms and leaves room for other files.
	fileWindow = 16
	// smallFlush is the most that an XLD's return carries without queueing behind bulk data.
	smallFlush = 64 << 10
)

// errOvertaken abandons a round because its file was truncated or mended, or its XLD ended.
const errOvertaken hint = "the flush was overtaken"

// round is one pass over a file's oldest DDRs. Ranges become clean as each
// message is acknowledged, so an interrupted round loses no progress.
type round struct {
	wire.Flush // what all its messages share
	sealed     uint64
	cuts       uint64
	batches    [][]content.Range // one for each message
	// attr is set if the round takes every DDR.
	attr *vfs.Attr
	// skipped holds the error of the first page that was left dirty for being damaged.
	skipped atomic.Pointer[error]
}

// plan seals all but the newest keep DDRs of a held file.
func (t *txn) plan(r *record, keep int) *round {
	h := r.Hold
	rd := &round{Flush: wire.Flush{XLD: r.xld(), Round: t.Stamp(), Cut: h.Cut}, cuts: h.Cuts, sealed: h.LastDDR}
	if keep > 0 {
		rd.sealed = h.DDRs[len(h.DDRs)-keep-1].Number
	} else {
		rd.attr = new(r.Attr)
	}
	h.Sealed = max(h.Sealed, rd.sealed)
	t.save(r)

	rd.batches = [][]content.Range{nil}
	room := uint64(vfs.MaxIO)
	for _, dirty := range t.dirty(r).covered(content.From(0)) {
		for span := dirty.Range; dirty.tag <= rd.sealed && !span.Empty(); {
			last := &rd.batches[len(rd.batches)-1]
			part := span
			if part.Len() > room {
				// Splitting at a page spares the origin from reading one back.
				part.End = (span.Start + room) &^ (content.PageSize - 1)
			}
			if part.Empty() || len(*last) == volume.MaxExtents {
				rd.batches, room = append(rd.batches, nil), vfs.MaxIO
				continue
			}
			*last, room, span.Start = content.Extend(*last, part), room-part.Len(), part.End
		}
	}
	return rd
}

// record returns the round's file if the round still applies to it.
func (rd *round) record(t *txn) (*record, error) {
	r := t.record(rd.XLD.Inode)
	if !r.held() || r.xld() != rd.XLD || r.Hold.Cuts != rd.cuts {
		return nil, errOvertaken
	}
	return r, nil
}

func totalOf(extents []content.Range) (total uint64) {
	for _, r := range extents {
		total += r.Len()
	}
	return total
}

// message builds one of the round's messages from the file as it is now. Data is as long as the extents.
func (rd *round) message(t *txn, extents []content.Range, data []byte, attr *vfs.Attr) (*wire.Request, error) {
	if _, err := rd.record(t); err != nil {
		return nil, err
	}
	flush := rd.Flush
	flush.Extents, flush.Attr = extents, attr
	req := &wire.Request{Flush: &flush, Data: data}
	rest := req.Data
	for _, r := range extents {
		if err := t.data(uint64(rd.XLD.Inode)).Read(r.Start, rest[:r.Len()]); err != nil {
			return nil, err
		}
		rest = rest[r.Len():]
	}
	return req, nil
}

// run sends the round and drops the DDRs that it empties.
func (c *Cache) run(ctx context.Context, rd *round) (err error) {
	if len(rd.batches) == 1 {
		err = c.sendBatch(ctx, rd, rd.batches[0], true)
	} else if err = c.sendBatches(ctx, rd); err == nil && rd.attr != nil {
		err = c.sendBatch(ctx, rd, nil, true)
	} else if err == nil {
		err = c.update(func(t *txn) error { return t.markClean(rd, nil, 0, true) })
	}
	return rd.outcome(err)
}

// outcome returns err, or else why a page was skipped.
func (rd *round) outcome(err error) error {
	if skipped := rd.skipped.Load(); err == nil && skipped != nil {
		return *skipped
	}
	return err
}

// sendBatches sends the round's data. The DDRs stay, as the attributes have not gone.
func (c *Cache) sendBatches(ctx context.Context, rd *round) error {
	// This covers the plan, and every extent that is not written again.
	if err := c.sync(); err != nil {
		return err
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(fileWindow)
	for _, batch := range rd.batches {
		if groupCtx.Err() == nil {
			group.Go(func() error { return c.sendBatch(groupCtx, rd, batch, false) })
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return &vfs.WaitError{For: c.originState()} // some batches were never begun
	}
	return nil
}

// sendBatch sends one message's extents. A page that is damaged, here or beyond
// mending at the origin, is skipped, so that it strands nothing else.
func (c *Cache) sendBatch(ctx context.Context, rd *round, extents []content.Range, last bool) error {
	release, err := c.flushRoom(ctx, totalOf(extents))
	if err != nil {
		return err
	}
	defer release()
	for {
		failure, rest := c.sendExtents(ctx, rd, extents, last), extents
		if here, ok := errors.AsType[*content.DamageError](failure); ok {
			rest = content.Without(extents, here.Page)
		} else if there, ok := errors.AsType[*originDamageError](failure); ok {
			if err := c.mend(rd, there.page); err != nil {
				return err
			}
			rest = content.Without(extents, there.page)
		}
		if totalOf(rest) == totalOf(extents) {
			return failure
		}
		rd.skipped.CompareAndSwap(nil, &failure)
		extents = rest
	}
}

// mend makes dirty the whole of a page that is damaged at the origin, so that the
// next round replaces it without reading it. It returns errOvertaken if it did, and
// nil if part of the page was never cached.
func (c *Cache) mend(rd *round, page content.Range) error {
	mended := false
	err := c.update(func(t *txn) error {
		r, err := rd.record(t)
		if err != nil {
			return err
		}
		h, whole := r.Hold, page.Within(content.Range{End: r.Attr.Size})
		dirty := t.dirty(r).covered(whole)
		cutsIt := h.Cut != nil && page.Start < *h.Cut && *h.Cut < page.End
		sentWhole := len(dirty) == 1 && dirty[0].Within(whole) == whole
		if mended = (cutsIt || !sentWhole) && !whole.Empty() && t.cached(uint64(r.inode())).gaps(whole) == nil; !mended {
			return nil
		}
		// This drops a clean copy that is damaged too, which must not become dirty.
		if err := t.data(uint64(r.inode())).Read(whole.Start, make([]byte, whole.Len())); err != nil {
			return err
		}
		cost := h.Cost
		t.dirty(r).set(whole, h.open(content.Endless, h.Modified))
		t.account(cost, h.Cost) // the origin has the space: it stores the page already
		if cutsIt {
			h.Cut, h.Cuts = &page.Start, h.Cuts+1
		}
		t.save(r)
		return nil
	})
	if err == nil && mended {
		return errOvertaken
	}
	return err
}

func (c *Cache) sendExtents(ctx context.Context, rd *round, extents []content.Range, last bool) (err error) {
	var (
		req     *wire.Request
		data    = wire.NewData(int(totalOf(extents))) // not in the view, where that would hold up writers
		durable bool
	)
	defer func() {
		if err == nil { // otherwise the link may still be sending it
			wire.Recycle(data)
		}
	}()
	err = c.view(func(t *txn) (err error) {
		var attr *vfs.Attr
		if last {
			attr = rd.attr
		}
		req, err = rd.message(t, extents, data, attr)
		durable = err == nil && !last && !rd.rewritten(t, extents)
		return err
	})
	if err != nil {
		return err
	}
	send := c.sendFlush
	if durable {
		send = c.sendDurable // a sync for each message would get in the way of a writer's
	}
	return send(ctx, req, func(t *txn, reply *wire.Reply) error { return t.markClean(rd, extents, reply.Stamp, last) })
}

// rewritten reports whether any of the round's extents has been written since it was planned.
func (rd *round) rewritten(t *txn, extents []content.Range) bool {
	dirty := rangeMap{tx: t.Tx, table: dirtyTable, file: uint64(rd.XLD.Inode)}
	return slices.ContainsFunc(extents, func(span content.Range) bool {
		return slices.ContainsFunc(dirty.covered(span), func(part tagged) bool { return part.tag > rd.sealed })
	})
}

// flushRoom waits until more bytes may be in flight.
func (c *Cache) flushRoom(ctx context.Context, bytes uint64) (release func(), err error) {
	weight := int64(max(bytes, smallFlush))
	if c.flushBytes.Acquire(ctx, weight) != nil {
		return nil, &vfs.WaitError{For: c.originState()}
	}
	return func() { c.flushBytes.Release(weight) }, nil
}

// sendFlush sends a flush once all that it holds is durable here: the origin
// must not get bytes that a crash could take from the cache.
func (c *Cache) sendFlush(ctx context.Context, req *wire.Request, accepted func(*txn, *wire.Reply) error) error {
	if err := c.sync(); err != nil {
		return err
	}
	return c.sendDurable(ctx, req, accepted)
}

// sendDurable is sendFlush for a message whose contents are known to be durable.
func (c *Cache) sendDurable(ctx context.Context, req *wire.Request, accepted func(*txn, *wire.Reply) error) error {
	c.mu.Lock()
	c.stats.flushBegan(time.Now())
	c.mu.Unlock()
	reply, err := c.ask(ctx, req, func(t *txn, reply *wire.Reply) error {
		if len(reply.Lost) > 0 {
			t.lose(reply.Lost[0])
			return nil
		}
		return accepted(t, reply)
	})
	if err == nil && len(reply.Lost) > 0 {
		err = errOvertaken
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.flushEnded(time.Now(), uint64(len(req.Data)), err == nil)
	return err
}

// markClean records that the origin has the round's truncation and the extents given.
func (t *txn) markClean(rd *round, extents []content.Range, stamp uint64, last bool) error {
	r, err := rd.record(t)
	if err != nil {
		return err
	}
	h := r.Hold
	cost := h.Cost
	for _, span := range extents {
		t.dirty(r).remove(span, func(tag uint64) bool { return tag <= rd.sealed })
	}
	t.account(cost, h.Cost)
	h.Cut, r.Written = nil, max(r.Written, stamp)
	if last {
		h.DDRs = slices.DeleteFunc(h.DDRs, func(d ddr) bool { return d.Number <= rd.sealed && d.Bytes == 0 })
	}
	t.save(r)
	if t.usage() >= t.c.config.Load().evictAt() {
		signal(t.c.evictNow)
	}
	t.then(t.c.announce)
	return nil
}
