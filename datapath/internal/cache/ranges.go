package cache

import (
	"encoding/binary"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
)

// tagged is a range with a number attached.
type tagged struct {
	content.Range
	tag uint64
}

// rangeMap is a stored set of one file's ranges, each with a tag. Ranges never
// overlap, and neighbours with the same tag are joined. A range is keyed by its
// end, so one search finds the first that reaches past an offset.
type rangeMap struct {
	tx    *store.Tx
	table string
	file  uint64
	// watch, if set, sees each range added (+1) or taken out (-1).
	watch func(t tagged, sign int)
}

func anyTag(uint64) bool { return true }

func (m rangeMap) key(end uint64) string { return store.Key(m.table, m.file, end) }

// covered returns the stored ranges that overlap r, whole.
func (m rangeMap) covered(r content.Range) (found []tagged) {
	if r.Empty() {
		return nil
	}
	for key, value := range m.tx.Scan(store.Key(m.table, m.file), m.key(r.Start+1)) {
		start, tag := store.CutUint(value)
		if start >= r.End {
			break
		}
		t := tagged{content.Range{Start: start, End: store.Number(key, 1)}, store.Uint(tag)}
		if found = append(found, t); t.End >= r.End {
			break
		}
	}
	return found
}

// gaps returns the parts of r that are not in the set.
func (m rangeMap) gaps(r content.Range) (gaps []content.Range) {
	for _, t := range m.covered(r) {
		gaps = content.Extend(gaps, content.Range{Start: r.Start, End: t.Start})
		r.Start = t.End
	}
	return content.Extend(gaps, r)
}

func (m rangeMap) put(t tagged) {
	if t.Empty() {
		return
	}
	m.tx.Put(m.key(t.End), binary.AppendUvarint(store.UintValue(t.Start), t.tag))
	if m.watch != nil {
		m.watch(t, 1)
	}
}

func (m rangeMap) drop(t tagged) {
	m.tx.Delete(m.key(t.End))
	if m.watch != nil {
		m.watch(t, -1)
	}
}

// trim takes r out of one stored range.
func (m rangeMap) trim(t tagged, r content.Range) {
	m.drop(t)
	m.put(tagged{t.Within(content.Range{End: r.Start}), t.tag})
	m.put(tagged{t.Within(content.From(r.End)), t.tag})
}

// remove takes r out of the ranges whose tag is chosen.
func (m rangeMap) remove(r content.Range, chosen func(tag uint64) bool) {
	for _, t := range m.covered(r) {
		if chosen(t.tag) {
			m.trim(t, r)
		}
	}
}

// set gives all of r one tag.
func (m rangeMap) set(r content.Range, tag uint64) {
	if r.Empty() {
		return
	}
	joined := tagged{r, tag}
	for _, t := range m.covered(content.Range{Start: max(r.Start, 1) - 1, End: r.End + 1}) {
		switch {
		case t.tag == tag && t.Within(r) == r:
			return
		case t.tag == tag:
			m.drop(t)
			joined.Start, joined.End = min(joined.Start, t.Start), max(joined.End, t.End)
		case !t.Within(r).Empty():
			m.trim(t, r)
		}
	}
	m.put(joined)
}
