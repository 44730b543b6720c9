package cache

import (
	"context"
	"errors"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// fetchAlign is what a miss is rounded out to, since a round trip costs far more than these bytes.
const fetchAlign = 64 << 10

// reading is one client read.
type reading struct {
	who   vfs.Cred
	inode vfs.Inode
	want  content.Range
	buf   []byte

	n    int
	attr vfs.Attr
	// missed counts the bytes that were not cached when the read began.
	missed uint64
	// patient is set until the read has once waited for something other than its
	// own fetch. After that it fetches, so it finishes even if nothing can be kept.
	patient bool
	// exact is set once rounding the read out has met damage at the origin.
	exact bool
}

// Read implements vfs.FS.
func (c *Cache) Read(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, buf []byte) (int, vfs.Attr, error) {
	buf = buf[:min(len(buf), vfs.MaxIO)]
	rd := &reading{who: who, inode: inodeOf(file), want: content.Span(min(offset, vfs.MaxFileSize), len(buf)), buf: buf, patient: true}
	err := c.awaitClaims(ctx, rd.inode, rangeClaim(rd.inode, rd.want).overlaps)
	if err == nil {
		err = retry(ctx, func() error { return c.read(ctx, rd) })
	}
	if err != nil {
		return 0, vfs.Attr{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	blocks := func(bytes uint64) uint64 { return (bytes + content.PageSize - 1) / content.PageSize }
	c.stats.BlocksRequested += blocks(uint64(rd.n))
	c.stats.BlocksMissed += blocks(min(rd.missed, uint64(rd.n)))
	c.recency.touch(rd.inode)
	return rd.n, rd.attr, nil
}

// begin checks the read against a file's attributes, and returns the range that it covers.
func (rd *reading) begin(attr *vfs.Attr) (content.Range, error) {
	rd.attr, rd.n = *attr, attr.Readable(rd.want.Start, len(rd.buf))
	return content.Span(rd.want.Start, rd.n), attr.CheckRead(rd.who)
}

func (c *Cache) read(ctx context.Context, rd *reading) error {
	var (
		r       *record
		usable  bool
		gaps    = []content.Range{rd.want}
		changed = c.nextChange()
	)
	err := c.view(func(t *txn) error {
		if err := c.locks.CheckUse(rd.inode, rd.who, vfs.ReadAccess); err != nil {
			return err
		}
		if r = t.record(rd.inode); r == nil {
			return nil
		}
		span, denied := rd.begin(&r.Attr)
		gaps, usable = t.cached(uint64(rd.inode)).gaps(span), t.usable(r)
		switch {
		case !usable:
			return nil
		case denied != nil || len(gaps) > 0:
			return denied
		}
		return c.ahead.Read(ctx, t.data(uint64(rd.inode)), span.Start, rd.buf[:rd.n], r.Attr.Size)
	})
	switch {
	case err != nil:
		return err
	case usable && len(gaps) == 0:
		c.readAhead(r, rd.want, false)
		return nil
	case !usable && r.held():
		return c.awaitReturn(ctx, changed)
	case len(gaps) == 0 && rd.patient:
		// The bytes are here, and may well still be good.
		rd.patient = false
		if _, err := c.current(ctx, rd.inode); err != nil {
			return err
		}
		return errAgain
	}
	return c.readMissing(ctx, rd, r, usable, gaps)
}

func (c *Cache) readMissing(ctx context.Context, rd *reading, r *record, usable bool, gaps []content.Range) error {
	var missing uint64
	for _, gap := range gaps {
		missing += gap.Len()
	}
	if rd.missed = max(rd.missed, missing); len(gaps) == 0 {
		rd.missed = rd.want.Len()
	}
	if under := c.fetchesOf(rd.inode, gaps); rd.patient && usable && len(under) > 0 {
		rd.patient = false
		c.readAhead(r, rd.want, false)
		for _, f := range under {
			if err := c.await(ctx, f.done, c.originName()); err != nil {
				return err
			}
		}
		return errAgain
	}
	span := content.Range{Start: rd.want.Start &^ (fetchAlign - 1), End: (rd.want.End + fetchAlign - 1) &^ (fetchAlign - 1)}
	if span.Len() > vfs.MaxIO || rd.exact {
		span = rd.want
	}
	defer c.beginFetch(rd.inode, span)()
	if usable {
		c.readAhead(r, span, true)
	}
	var outcome error
	err := c.fetch(ctx, rd.inode, r, span, func(t *txn, attr *vfs.Attr, data []byte, held bool) error {
		outcome = rd.fill(t, attr, span.Start, data, held)
		if vfs.IsFault(outcome) {
			return outcome
		}
		return nil
	})
	if _, damaged := errors.AsType[*originDamageError](err); damaged && span != rd.want {
		rd.exact = true
		return errAgain
	}
	if err != nil {
		return err
	}
	return outcome
}

// fill answers the read from data, which the origin had at offset. If the file
// is held, what is cached here is newer and overrides it.
func (rd *reading) fill(t *txn, attr *vfs.Attr, offset uint64, data []byte, held bool) error {
	span, err := rd.begin(attr)
	if err != nil {
		return err
	}
	out := rd.buf[:rd.n]
	clear(out[copy(out, data[min(span.Start-offset, uint64(len(data))):]):])
	if !held {
		return nil
	}
	for _, cached := range t.cached(uint64(rd.inode)).covered(span) {
		part := cached.Within(span)
		if err := t.data(uint64(rd.inode)).Read(part.Start, part.Of(out, span.Start)); err != nil {
			return err
		}
	}
	return nil
}

// fetch reads a range at the origin and keeps what it may. The file's last
// known record may be nil. If use is set it gets the data, with the attributes
// that go with it, in the same transaction, and must not keep it.
func (c *Cache) fetch(ctx context.Context, inode vfs.Inode, known *record, span content.Range, use func(t *txn, attr *vfs.Attr, data []byte, held bool) error) error {
	reply, err := c.get(ctx, inode, known, span, func(t *txn, reply *wire.Reply) error {
		item := reply.Item(inode)
		attr, r := &item.Attr, t.install(item)
		if item.Yours {
			if r = t.record(inode); !r.held() || r.xld() != known.xld() || r.Hold.Returning || item.Stamp < r.Dropped {
				return errAgain
			}
			attr = &r.Attr
		}
		if use != nil {
			if err := use(t, attr, reply.Data, item.Yours); err != nil {
				return err
			}
		}
		return t.keepFetched(r, item, content.Range{Start: span.Start, End: max(span.End, reply.ZeroTo)}, reply.Data)
	})
	if err == nil {
		wire.Recycle(reply.Data)
	}
	return err
}

// keepFetched caches the data that came with an item, if the record, which may be nil, is in step with it.
func (t *txn) keepFetched(r *record, item *wire.Item, span content.Range, data []byte) error {
	t.count(func(s *spec.CacheStatus) {
		s.BlocksRetrieved += content.Span(0, len(data)).Outer().Len() / content.PageSize
	})
	if r == nil || r.Attr.Type != vfs.Regular || r.outdates(item) || !t.hasRoom(len(data)) {
		return nil
	}
	return t.fillGaps(r, span, data)
}

// fillGaps caches fetched data wherever nothing is cached. Past the end of the data the file is zero.
func (t *txn) fillGaps(r *record, span content.Range, data []byte) error {
	cached := t.cached(uint64(r.inode()))
	for _, gap := range cached.gaps(span) {
		if part := gap.Within(content.Span(span.Start, len(data))); !part.Empty() {
			if _, err := t.storeData(r, part.Start, part.Of(data, span.Start)); err != nil {
				return err
			}
		}
	}
	cached.set(span, 0)
	return nil
}
