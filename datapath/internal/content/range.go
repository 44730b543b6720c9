package content

import (
	"cmp"
	"slices"
)

// Endless is a range end beyond every file. It is a whole number of blocks.
const Endless = 1 << 62

// Range is the bytes from Start up to, but not including, End.
type Range struct {
	_          struct{} `cbor:",toarray"`
	Start, End uint64
}

// Span returns the range of length bytes at offset.
func Span(offset uint64, length int) Range { return Range{Start: offset, End: offset + uint64(length)} }

// From returns the range of everything from offset on.
func From(offset uint64) Range { return Range{Start: offset, End: Endless} }

// Empty reports whether the range holds no byte.
func (r Range) Empty() bool { return r.End <= r.Start }

// Len returns the number of bytes in the range.
func (r Range) Len() uint64 { return max(r.End, r.Start) - r.Start }

// Within returns the part of r that lies in bounds.
func (r Range) Within(bounds Range) Range {
	return Range{Start: max(r.Start, bounds.Start), End: min(r.End, bounds.End)}
}

// Outer returns the whole pages that r touches.
func (r Range) Outer() Range { return Range{Start: pageFloor(r.Start), End: pageCeil(r.End)} }

// Inner returns the whole pages that lie in r.
func (r Range) Inner() Range { return Range{Start: pageCeil(r.Start), End: pageFloor(r.End)} }

// Of returns the part of buf that holds r, where buf starts at offset.
func (r Range) Of(buf []byte, offset uint64) []byte { return buf[r.Start-offset : r.End-offset] }

// Extend adds r to ranges that all end at or before its start, joining neighbours.
func Extend(ranges []Range, r Range) []Range {
	if r.Empty() {
		return ranges
	}
	if n := len(ranges); n > 0 && ranges[n-1].End == r.Start {
		ranges[n-1].End = r.End
		return ranges
	}
	return append(ranges, r)
}

// Without returns what is left of ranges outside r.
func Without(ranges []Range, r Range) (rest []Range) {
	for _, have := range ranges {
		rest = Extend(Extend(rest, have.Within(Range{End: r.Start})), have.Within(From(r.End)))
	}
	return rest
}

// Union sorts ranges, in place, and returns them with those that touch joined.
func Union(ranges []Range) (joined []Range) {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Start, b.Start) })
	var end uint64
	for _, r := range ranges {
		joined, end = Extend(joined, r.Within(From(end))), max(end, r.End)
	}
	return joined
}

func pageFloor(offset uint64) uint64 { return offset &^ (PageSize - 1) }
func pageCeil(offset uint64) uint64  { return pageFloor(offset + PageSize - 1) }
