package store

import (
	"bytes"
	"context"
	"slices"
	"strings"
)

// past is the store as it was at one moment. It holds no lock between two
// reads, since each later transaction saves the values that it replaces.
type past struct {
	ctx       context.Context
	usedPages int
	saved     *overlay // under Store.mu
}

// Inspect runs a reading transaction of any length without holding up others.
// It first runs begin, alone, which must be quick, and then work, which sees the
// store as it was then. No freed page is used again until it returns.
func (s *Store) Inspect(ctx context.Context, begin func(), work func(*Tx) error) error {
	p := &past{ctx: ctx, saved: newOverlay()}
	err := s.Update(func(*Tx) error {
		p.usedPages, s.pasts = s.pages.used, append(s.pasts, p)
		begin()
		return nil
	})
	if err != nil {
		return err
	}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.pasts = slices.DeleteFunc(s.pasts, func(other *past) bool { return other == p })
	}()
	tx := Tx{store: s, past: p}
	return tx.outcome(work(&tx))
}

// save keeps what a transaction is about to replace.
func (p *past) save(tx *Tx) {
	for _, c := range tx.undo {
		switch key := c.now.key; {
		case p.saved.Has(c.now):
		case c.existed:
			p.saved.ReplaceOrInsert(c.was)
		default:
			p.saved.ReplaceOrInsert(entry{key, bytes.Clone(tx.getOlder(key))})
		}
	}
}

// step runs one read of the present for a transaction on the past.
func (p *past) step(tx *Tx, read func(now *Tx)) {
	if tx.Fail(p.ctx.Err()); tx.err == nil {
		tx.Fail(tx.store.View(func(now *Tx) error { read(now); return nil }))
	}
}

func (p *past) get(tx *Tx, key string) (value []byte) {
	p.step(tx, func(now *Tx) {
		if e, ok := p.saved.Get(entry{key: key}); ok {
			value = e.value
		} else {
			value = bytes.Clone(now.Get(key))
		}
	})
	return value
}

// first returns the first key with a prefix at or after from that was there or is now, or no key.
func (p *past) first(tx *Tx, prefix, from string) (e entry) {
	p.step(tx, func(now *Tx) {
		for key, value := range now.Scan(prefix, from) {
			e = entry{key, bytes.Clone(value)}
			break
		}
		saved := overlayWalk{overlay: p.saved}
		saved.seek(from)
		if old := saved.head; old.key != "" && strings.HasPrefix(old.key, prefix) && (e.key == "" || old.key <= e.key) {
			e = old
		}
	})
	return e
}

func (p *past) scan(tx *Tx, prefix, from string, yield func(string, []byte) bool) {
	for e := p.first(tx, prefix, from); e.key != ""; e = p.first(tx, prefix, e.key+"\x00") {
		if e.value != nil && !yield(e.key, e.value) {
			return
		}
	}
}

// Verify makes the checks of the header and the index that the next Open would.
func (s *Store) Verify() error {
	if err := checkHeader(s.file); err != nil {
		return err
	}
	if err := s.index.vet(false); err != nil {
		return err
	}
	_, err := s.index.verify()
	return err
}
