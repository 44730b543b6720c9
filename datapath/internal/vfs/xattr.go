package vfs

import (
	"slices"
	"strings"
)

// Limits of what a file carries beside its data.
const (
	MaxACL        = 8 << 10   // bytes in an NT ACL, which is about 220 entries
	maxXattrName  = 255       // bytes in an extended attribute's name
	MaxXattrValue = 64 << 10  // bytes in its value
	maxXattrs     = 256 << 10 // bytes in all of one file's names and values
	maxXattrCount = 255       // of one file, so that Linux can list their names
)

// DOSArchive is the DOS attribute that a new regular file has.
const DOSArchive = 0x20

// StreamPrefix begins the name of an extended attribute that holds an SMB alternate data stream.
const StreamPrefix = "user.DosStream."

// Xattr is an extended attribute.
type Xattr struct {
	_     struct{} `cbor:",toarray"`
	Name  string
	Value []byte
}

// XattrOp says what an XattrChange does.
type XattrOp uint8

// Changes to an extended attribute.
const (
	XattrPut     XattrOp = iota
	XattrCreate          // fails with ErrExist
	XattrReplace         // fails with ErrNoXattr
	XattrRemove          // likewise
)

// XattrChange changes one extended attribute.
type XattrChange struct {
	Op    XattrOp `cbor:"1,keyasint,omitempty"`
	Name  string  `cbor:"2,keyasint"`
	Value []byte  `cbor:"3,keyasint,omitempty"`
}

// Apply makes the change to a list in name order, and returns the list.
func (c *XattrChange) Apply(list []Xattr) ([]Xattr, error) {
	at, exists := slices.BinarySearchFunc(list, c.Name, func(x Xattr, name string) int { return strings.Compare(x.Name, name) })
	switch {
	case len(c.Name) > maxXattrName:
		return nil, ErrNameTooLong
	case c.Name == "" || strings.ContainsRune(c.Name, 0) || c.Op > XattrRemove:
		return nil, ErrInvalid
	case len(c.Value) > MaxXattrValue:
		return nil, ErrTooBig
	case exists && c.Op == XattrCreate:
		return nil, ErrExist
	case !exists && c.Op >= XattrReplace:
		return nil, ErrNoXattr
	case c.Op == XattrRemove:
		return slices.Delete(list, at, at+1), nil
	case !exists:
		list = slices.Insert(list, at, Xattr{Name: c.Name})
	}
	list[at].Value = c.Value
	total := 0
	for _, x := range list {
		total += len(x.Name) + len(x.Value)
	}
	if total > maxXattrs || len(list) > maxXattrCount {
		return nil, ErrNoSpace
	}
	return list, nil
}

// NeedsOrigin reports whether the change is one that a cache may not keep, even under the file's XLD.
func (s *SetAttr) NeedsOrigin() bool { return s.DOS != nil || s.Xattr != nil }

// WritesStream reports whether the change is to an alternate data stream.
func (s *SetAttr) WritesStream() bool {
	return s.Xattr != nil && strings.HasPrefix(s.Xattr.Name, StreamPrefix)
}

// aclDecides reports whether the caller's SMB server has judged it by the
// file's NT ACL, which then stands in place of the owner and the mode.
func (c Cred) aclDecides(a *Attr) bool { return c.SMB && a.ACL != "" }

func (a *Attr) checkExtended(who Cred, set *SetAttr) error {
	switch {
	case set.ACL == nil && set.Birth == nil && !set.NeedsOrigin():
	case a.Type != Regular && a.Type != Directory, set.ACL != nil && !who.Owns(a):
		return ErrPerm
	case set.ACL != nil && len(*set.ACL) > MaxACL:
		return ErrTooBig
	case who.Owns(a):
	case a.Type == Directory && a.Mode&ModeSticky != 0:
		return ErrPerm
	case !who.May(a, MayWrite):
		return ErrAccess
	}
	return nil
}

// applyExtended must see the mode as it was. The last change of permissions
// wins, so one that does not come over SMB takes the NT ACL away.
func (a *Attr) applyExtended(who Cred, set *SetAttr) {
	switch {
	case set.ACL != nil:
		a.ACL = *set.ACL
	case !who.SMB && (set.UID != nil || set.GID != nil || set.Mode != nil && !a.onlyDropsSetID(who, *set.Mode)):
		a.ACL = ""
	}
	if set.Birth != nil {
		a.Birth = *set.Birth
	}
	if set.DOS != nil {
		a.DOS = *set.DOS
	}
}
