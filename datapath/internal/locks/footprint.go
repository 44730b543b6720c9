package locks

import (
	"cmp"
	"slices"

	"flexsh/datapath/internal/vfs"
)

// Range is the bytes from First to Last.
type Range struct {
	First uint64 `cbor:"1,keyasint,omitempty"`
	Last  uint64 `cbor:"2,keyasint,omitempty"`
}

// touches reports whether two ranges overlap or are neighbours.
func (r Range) touches(other Range) bool {
	start, end := max(r.First, other.First), min(r.Last, other.Last)
	return start <= end || start-end == 1
}

// Footprint is what a site's locks on one file claim against other sites:
// their union, without owners. Its methods never change it.
type Footprint struct {
	Access vfs.Access `cbor:"1,keyasint,omitempty"`
	Deny   vfs.Access `cbor:"2,keyasint,omitempty"`
	// Locked has every range that is locked, and Exclusive those under a write
	// lock. In each, ranges are in order and do not touch.
	Locked    []Range `cbor:"3,keyasint,omitempty"`
	Exclusive []Range `cbor:"4,keyasint,omitempty"`
}

// WholeFile returns a lock of a kind on every byte.
func WholeFile(kind vfs.LockKind) vfs.Lock { return vfs.Lock{Kind: kind, Last: vfs.EndOfFile} }

// IsZero reports whether the footprint claims nothing.
func (f Footprint) IsZero() bool { return f.Access|f.Deny == 0 && len(f.Locked) == 0 }

// With returns the footprint with more locks.
func (f Footprint) With(more ...vfs.Lock) Footprint {
	f.Locked, f.Exclusive = slices.Clone(f.Locked), slices.Clone(f.Exclusive)
	for _, l := range more {
		switch l.Kind {
		case vfs.Share:
			f.Access, f.Deny = f.Access|l.Access, f.Deny|l.Deny
		case vfs.WriteLock:
			f.Exclusive = append(f.Exclusive, Range{l.First, l.Last})
			fallthrough
		case vfs.ReadLock:
			f.Locked = append(f.Locked, Range{l.First, l.Last})
		case vfs.Unlocked:
		}
	}
	f.Locked, f.Exclusive = merge(f.Locked), merge(f.Exclusive)
	return f
}

func merge(ranges []Range) []Range {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.First, b.First) })
	merged := ranges[:0]
	for _, r := range ranges {
		if n := len(merged); n > 0 && merged[n-1].touches(r) {
			merged[n-1].Last = max(merged[n-1].Last, r.Last)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// Locks returns locks, without owners, that have this footprint.
func (f Footprint) Locks() (locks []vfs.Lock) {
	if f.Access|f.Deny != 0 {
		locks = append(locks, vfs.Lock{Kind: vfs.Share, Access: f.Access, Deny: f.Deny})
	}
	for _, r := range f.Exclusive {
		locks = append(locks, vfs.Lock{Kind: vfs.WriteLock, First: r.First, Last: r.Last})
	}
	for _, r := range f.Locked {
		if l := (vfs.Lock{Kind: vfs.ReadLock, First: r.First, Last: r.Last}); !covered(f.Exclusive, &l) {
			locks = append(locks, l)
		}
	}
	return locks
}

// overlap returns the first of ranges that overlaps a lock.
func overlap(ranges []Range, l *vfs.Lock) (Range, bool) {
	i, _ := slices.BinarySearchFunc(ranges, l.First, func(r Range, first uint64) int { return cmp.Compare(r.Last, first) })
	if i == len(ranges) || ranges[i].First > l.Last {
		return Range{}, false
	}
	return ranges[i], true
}

func covered(ranges []Range, l *vfs.Lock) bool {
	r, ok := overlap(ranges, l)
	return ok && r.First <= l.First && r.Last >= l.Last
}

// Covers reports whether adding a lock would leave the footprint as it is.
func (f Footprint) Covers(l *vfs.Lock) bool {
	switch l.Kind {
	case vfs.Share:
		return l.Access&^f.Access|l.Deny&^f.Deny == 0
	case vfs.ReadLock:
		return covered(f.Locked, l)
	case vfs.WriteLock:
		return covered(f.Exclusive, l)
	default:
		return true
	}
}

// Conflict returns the part of the footprint that stands in a lock's way, or nil.
func (f Footprint) Conflict(l *vfs.Lock) *vfs.Lock {
	if l.Kind == vfs.Share {
		if share := (vfs.Lock{Kind: vfs.Share, Access: f.Access, Deny: f.Deny}); conflicts(&share, l) {
			return &share
		}
		return nil
	}
	if r, ok := overlap(f.Exclusive, l); ok {
		return &vfs.Lock{Kind: vfs.WriteLock, First: r.First, Last: r.Last}
	}
	if r, ok := overlap(f.Locked, l); ok && l.Kind == vfs.WriteLock {
		return &vfs.Lock{Kind: vfs.ReadLock, First: r.First, Last: r.Last}
	}
	return nil
}

// Outline returns a footprint of fixed size that covers this one.
func (f Footprint) Outline() Footprint {
	for _, ranges := range []*[]Range{&f.Locked, &f.Exclusive} {
		if n := len(*ranges); n > 1 {
			*ranges = []Range{{(*ranges)[0].First, (*ranges)[n-1].Last}}
		}
	}
	return f
}
