package nfs4

import (
	"iter"
	"math/bits"

	"flexsh/internal/xdr"
)

// Attr numbers an attribute.
type Attr uint

// Attributes.
const (
	AttrSupported Attr = iota
	AttrType
	AttrHandleExpiry
	AttrChange
	AttrSize
	AttrLinkSupport
	AttrSymlinkSupport
	AttrNamedAttrs
	AttrFSID
	AttrUniqueHandles
	AttrLeaseTime
	AttrReadError

	AttrACLSupport      Attr = 13
	AttrCanSetTime      Attr = 15
	AttrCaseInsensitive Attr = 16
	AttrCasePreserving  Attr = 17
	AttrChownRestricted Attr = 18
	AttrHandle          Attr = 19
	AttrFileID          Attr = 20
	AttrFilesAvailable  Attr = 21
	AttrFilesFree       Attr = 22
	AttrFilesTotal      Attr = 23
	AttrHomogeneous     Attr = 26
	AttrMaxFileSize     Attr = 27
	AttrMaxLinks        Attr = 28
	AttrMaxName         Attr = 29
	AttrMaxRead         Attr = 30
	AttrMaxWrite        Attr = 31
	AttrMode            Attr = 33
	AttrNoTruncation    Attr = 34
	AttrLinks           Attr = 35
	AttrOwner           Attr = 36
	AttrGroup           Attr = 37
	AttrDevice          Attr = 41
	AttrSpaceAvailable  Attr = 42
	AttrSpaceFree       Attr = 43
	AttrSpaceTotal      Attr = 44
	AttrSpaceUsed       Attr = 45
	AttrAtime           Attr = 47
	AttrSetAtime        Attr = 48
	AttrTimeDelta       Attr = 51
	AttrCtime           Attr = 52
	AttrMtime           Attr = 53
	AttrSetMtime        Attr = 54
	AttrMountedOn       Attr = 55
	AttrExclusiveCreate Attr = 75

	// attrBeyond stands for every attribute that a Bitmap has no place for.
	attrBeyond Attr = 95
)

const maxBitmapWords = 64

// Bitmap is a set of attributes.
type Bitmap [3]uint32

// BitmapOf returns the set of the attributes given.
func BitmapOf(attrs ...Attr) (b Bitmap) {
	for _, a := range attrs {
		b[a/32] |= 1 << (a % 32)
	}
	return b
}

// Has reports whether an attribute is in the set.
func (b Bitmap) Has(a Attr) bool { return b[a/32]&(1<<(a%32)) != 0 }

// IsEmpty reports whether no attribute is.
func (b Bitmap) IsEmpty() bool { return b == Bitmap{} }

// And returns the attributes that are in both sets.
func (b Bitmap) And(c Bitmap) Bitmap { return Bitmap{b[0] & c[0], b[1] & c[1], b[2] & c[2]} }

// Or returns the attributes that are in either set.
func (b Bitmap) Or(c Bitmap) Bitmap { return Bitmap{b[0] | c[0], b[1] | c[1], b[2] | c[2]} }

// Without returns the attributes that are not in c.
func (b Bitmap) Without(c Bitmap) Bitmap { return Bitmap{b[0] &^ c[0], b[1] &^ c[1], b[2] &^ c[2]} }

// All yields the attributes in the order in which their values travel.
func (b Bitmap) All() iter.Seq[Attr] {
	return func(yield func(Attr) bool) {
		for i, word := range b {
			for ; word != 0; word &= word - 1 {
				if !yield(Attr(32*i + bits.TrailingZeros32(word))) {
					return
				}
			}
		}
	}
}

// Encode writes a bitmap4.
func (b Bitmap) Encode(e *xdr.Encoder) {
	words := b[:]
	for len(words) > 0 && words[len(words)-1] == 0 {
		words = words[:len(words)-1]
	}
	e.Uint32(uint32(len(words)))
	for _, word := range words {
		e.Uint32(word)
	}
}

// DecodeBitmap reads a bitmap4.
func DecodeBitmap(d *xdr.Decoder) (b Bitmap) {
	for i := range int(d.AtMost(maxBitmapWords)) {
		if word := d.Uint32(); i < len(b) {
			b[i] = word
		} else if word != 0 {
			b = b.Or(BitmapOf(attrBeyond))
		}
	}
	return b
}
