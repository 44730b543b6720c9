package cache

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

const (
	// fileWindow is how many of one file's messages are in flight: 16 MiB, which
	// fills 400 Mbit/s at 300 ms and leaves room for other files.
	fileWindow = 16
	maxExtents = 1024
	// smallFlush is the most that an XLD's return carries without queueing behind bulk data.
	smallFlush = 64 << 10
)

// errOvertaken abandons a round because its file was truncated or its XLD ended.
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
			if part.Empty() || len(*last) == maxExtents {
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

// message builds one of the round's messages from the file as it is now.
func (rd *round) message(t *txn, extents []content.Range, attr *vfs.Attr) (*wire.Request, error) {
	if _, err := rd.record(t); err != nil {
		return nil, err
	}
	flush := rd.Flush
	flush.Extents, flush.Attr = extents, attr
	req := &wire.Request{Flush: &flush, Data: make([]byte, totalOf(extents))}
	rest := req.Data
	for _, r := range extents {
		if err := t.data(uint64(rd.XLD.Inode)).Read(r.Start, rest[:r.Len()]); err != nil {
			return nil, err
		}
		rest = rest[r.Len():]
	}
	return req, nil
}

// run sends the round and drops its DDRs.
func (c *Cache) run(ctx context.Context, rd *round) error {
	if len(rd.batches) == 1 {
		return c.sendBatch(ctx, rd, rd.batches[0], true)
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
	if rd.attr != nil {
		return c.sendBatch(ctx, rd, nil, true)
	}
	return c.update(func(t *txn) error { return t.markClean(rd, nil, 0, true) })
}

func (c *Cache) sendBatch(ctx context.Context, rd *round, extents []content.Range, last bool) error {
	release, err := c.flushRoom(ctx, totalOf(extents))
	if err != nil {
		return err
	}
	defer release()
	var req *wire.Request
	err = c.view(func(t *txn) (err error) {
		var attr *vfs.Attr
		if last {
			attr = rd.attr
		}
		req, err = rd.message(t, extents, attr)
		return err
	})
	if err != nil {
		return err
	}
	return c.sendFlush(ctx, req, func(t *txn, reply *wire.Reply) error { return t.markClean(rd, extents, reply.Stamp, last) })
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
		h.DDRs = slices.DeleteFunc(h.DDRs, func(d ddr) bool { return d.Number <= rd.sealed })
	}
	t.save(r)
	if t.UsedBytes() >= t.c.config.Load().evictAt() {
		signal(t.c.evictNow)
	}
	t.then(t.c.announce)
	return nil
}
