package nfsv4

import (
	"bytes"
	"cmp"
	"math"
	"strconv"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs4"
	"flexsh/internal/xdr"
)

var (
	// ofFile are the attributes that need a file's own, and ofSpace its volume's space.
	ofFile = nfs4.BitmapOf(nfs4.AttrType, nfs4.AttrChange, nfs4.AttrSize, nfs4.AttrMode, nfs4.AttrLinks, nfs4.AttrOwner,
		nfs4.AttrGroup, nfs4.AttrDevice, nfs4.AttrSpaceUsed, nfs4.AttrAtime, nfs4.AttrCtime, nfs4.AttrMtime)
	ofSpace = nfs4.BitmapOf(nfs4.AttrFilesAvailable, nfs4.AttrFilesFree, nfs4.AttrFilesTotal,
		nfs4.AttrSpaceAvailable, nfs4.AttrSpaceFree, nfs4.AttrSpaceTotal)
	alwaysTrue = nfs4.BitmapOf(nfs4.AttrLinkSupport, nfs4.AttrSymlinkSupport, nfs4.AttrUniqueHandles, nfs4.AttrCanSetTime,
		nfs4.AttrCasePreserving, nfs4.AttrChownRestricted, nfs4.AttrHomogeneous, nfs4.AttrNoTruncation)
	// Handles never expire, names match by case, and there are no ACLs or named attributes.
	alwaysZero = nfs4.BitmapOf(nfs4.AttrHandleExpiry, nfs4.AttrCaseInsensitive, nfs4.AttrACLSupport, nfs4.AttrNamedAttrs)

	writeOnly = nfs4.BitmapOf(nfs4.AttrSetAtime, nfs4.AttrSetMtime)
	settable  = nfs4.BitmapOf(nfs4.AttrSize, nfs4.AttrMode, nfs4.AttrOwner, nfs4.AttrGroup).Or(writeOnly)

	supported40 = nfs4.BitmapOf(nfs4.AttrSupported, nfs4.AttrFSID, nfs4.AttrLeaseTime, nfs4.AttrHandle, nfs4.AttrMaxFileSize,
		nfs4.AttrMaxLinks, nfs4.AttrMaxName, nfs4.AttrMaxRead, nfs4.AttrMaxWrite, nfs4.AttrTimeDelta,
	).Or(knownByName).Or(ofFile).Or(ofSpace).Or(alwaysTrue).Or(alwaysZero).Or(writeOnly)
	// supported is by minor version.
	supported = [...]nfs4.Bitmap{supported40, supported40.Or(nfs4.BitmapOf(nfs4.AttrExclusiveCreate))}
)

// subject is a file whose attributes are being written.
type subject struct {
	namespace.File
	attr    *vfs.Attr // nil unless at hand
	space   vfs.Space
	failure nfs4.Status
}

// wantedArg reads the attributes that a client asks for, and drops those that are not supported.
func (c *compound) wantedArg() (nfs4.Bitmap, error) {
	want := nfs4.DecodeBitmap(&c.Args).And(supported[c.minor])
	if !want.And(writeOnly).IsEmpty() {
		return want, nfs4.ErrInvalid
	}
	return want, nil
}

func getAttr(c *compound) error {
	want, badAttrs := c.wantedArg()
	if err := cmp.Or(c.admit(), badAttrs); err != nil {
		return err
	}
	return c.putCurrentAttrs(want)
}

func (c *compound) putCurrentAttrs(want nfs4.Bitmap) (err error) {
	s := subject{File: c.current.File}
	if !want.And(ofFile).IsEmpty() {
		if s.attr, err = c.attrOf(&c.current); err != nil {
			return err
		}
	}
	return c.putAttrs(&s, want)
}

// verify returns the operation that compares attributes and has one outcome or the other.
func verify(ifSame, otherwise error) func(*compound) error {
	return func(c *compound) error {
		want, values := nfs4.DecodeBitmap(&c.Args), c.Args.Opaque(maxString)
		switch err := c.admit(); {
		case err != nil:
			return err
		case !want.Without(supported[c.minor]).IsEmpty():
			return nfs4.ErrAttrNotSupported
		case want.Has(nfs4.AttrReadError), !want.And(writeOnly).IsEmpty():
			return nfs4.ErrInvalid
		}
		start := len(c.Reply.Buf)
		if err := c.putCurrentAttrs(want); err != nil {
			return err
		}
		ours := xdr.NewDecoder(c.Reply.Buf[start:])
		c.Reply.Buf = c.Reply.Buf[:start]
		if nfs4.DecodeBitmap(&ours); bytes.Equal(ours.Opaque(maxString), values) {
			return ifSame
		}
		return otherwise
	}
}

// putAttrs writes an fattr4.
func (c *compound) putAttrs(s *subject, want nfs4.Bitmap) (err error) {
	if !want.And(ofSpace).IsEmpty() {
		if s.space, err = s.Space(c.ctx); err != nil {
			return err
		}
	}
	want.Encode(&c.Reply)
	lengthAt := len(c.Reply.Buf)
	c.Reply.Uint32(0)
	for a := range want.All() {
		switch {
		case ofFile.Has(a):
			putFileAttr(&c.Reply, s.attr, a)
		case alwaysTrue.Has(a), alwaysZero.Has(a):
			c.Reply.Bool(alwaysTrue.Has(a))
		default:
			c.putOtherAttr(s, a)
		}
	}
	c.patch(lengthAt, uint32(len(c.Reply.Buf)-lengthAt-4))
	return nil
}

// putFileAttr names owners by number, as AUTH_SYS does.
func putFileAttr(e *xdr.Encoder, attr *vfs.Attr, which nfs4.Attr) {
	var digits [10]byte
	switch which {
	case nfs4.AttrType:
		e.Uint32(uint32(attr.Type))
	case nfs4.AttrChange:
		e.Uint64(uint64(attr.Ctime))
	case nfs4.AttrSize:
		e.Uint64(attr.Size)
	case nfs4.AttrMode:
		e.Uint32(attr.Mode)
	case nfs4.AttrLinks:
		e.Uint32(attr.Links)
	case nfs4.AttrOwner:
		e.Opaque(strconv.AppendUint(digits[:0], uint64(attr.UID), 10))
	case nfs4.AttrGroup:
		e.Opaque(strconv.AppendUint(digits[:0], uint64(attr.GID), 10))
	case nfs4.AttrDevice:
		e.Uint32(attr.Device.Major)
		e.Uint32(attr.Device.Minor)
	case nfs4.AttrSpaceUsed:
		e.Uint64(attr.Used)
	case nfs4.AttrAtime:
		putTime(e, attr.Atime)
	case nfs4.AttrCtime:
		putTime(e, attr.Ctime)
	case nfs4.AttrMtime:
		putTime(e, attr.Mtime)
	}
}

func (c *compound) putOtherAttr(s *subject, which nfs4.Attr) {
	switch e := &c.Reply; which {
	case nfs4.AttrSupported:
		supported[c.minor].Encode(e)
	case nfs4.AttrExclusiveCreate:
		settable.Encode(e)
	case nfs4.AttrReadError:
		e.Uint32(uint32(s.failure))
	case nfs4.AttrLeaseTime:
		e.Uint32(uint32(max(c.vserver.NFSv4Lease/time.Second, 1)))
	case nfs4.AttrFSID:
		e.Uint64(s.FSIDOf(s.ID))
		e.Uint64(0)
	case nfs4.AttrHandle:
		handle := s.HandleOf(s.ID)
		e.Opaque(handle[:])
	case nfs4.AttrFileID:
		e.Uint64(uint64(s.ID.Inode))
	case nfs4.AttrMountedOn:
		e.Uint64(s.MountedOn())
	case nfs4.AttrFilesAvailable, nfs4.AttrFilesFree:
		e.Uint64(s.space.FreeFiles)
	case nfs4.AttrFilesTotal:
		e.Uint64(s.space.TotalFiles)
	case nfs4.AttrSpaceAvailable, nfs4.AttrSpaceFree:
		e.Uint64(s.space.FreeBytes)
	case nfs4.AttrSpaceTotal:
		e.Uint64(s.space.TotalBytes)
	case nfs4.AttrMaxFileSize:
		e.Uint64(vfs.MaxFileSize)
	case nfs4.AttrMaxLinks:
		e.Uint32(vfs.MaxLinks)
	case nfs4.AttrMaxName:
		e.Uint32(vfs.MaxName)
	case nfs4.AttrMaxRead, nfs4.AttrMaxWrite:
		e.Uint64(uint64(s.MaxTransfer()))
	case nfs4.AttrTimeDelta:
		putTime(e, 1)
	}
}

func putTime(e *xdr.Encoder, t vfs.Time) {
	at := time.Unix(0, int64(t))
	e.Uint64(uint64(at.Unix()))
	e.Uint32(uint32(at.Nanosecond()))
}

// settingsArg reads an fattr4 of attributes to set, and returns which they are.
func (c *compound) settingsArg() (set vfs.SetAttr, given nfs4.Bitmap, err error) {
	given = nfs4.DecodeBitmap(&c.Args)
	d := xdr.NewDecoder(c.Args.Opaque(maxString))
	switch {
	case !given.Without(supported[c.minor]).IsEmpty():
		return set, given, nfs4.ErrAttrNotSupported
	case !given.Without(settable).IsEmpty():
		return set, given, nfs4.ErrInvalid
	}
	for a := range given.All() {
		var bad error
		switch a {
		case nfs4.AttrSize:
			set.Size = new(d.Uint64())
		case nfs4.AttrMode:
			set.Mode = new(d.Uint32() & 0o7777)
		case nfs4.AttrOwner:
			set.UID, bad = decodeOwner(&d)
		case nfs4.AttrGroup:
			set.GID, bad = decodeOwner(&d)
		case nfs4.AttrSetAtime:
			set.Atime, bad = decodeSetTime(&d)
		case nfs4.AttrSetMtime:
			set.Mtime, bad = decodeSetTime(&d)
		}
		err = cmp.Or(err, bad)
	}
	if d.Err() != nil || len(d.Rest()) > 0 {
		err = nfs4.ErrBadXDR
	}
	return set, given, err
}

func decodeOwner(d *xdr.Decoder) (*uint32, error) {
	name := d.String(nfs4.MaxOpaque)
	id, err := strconv.ParseUint(name, 10, 32)
	switch {
	case name == "":
		return nil, nfs4.ErrInvalid
	case err != nil:
		return nil, nfs4.ErrBadOwner
	}
	return new(uint32(id)), nil
}

// decodeSetTime takes a time outside the years 1678 to 2262 as the nearest one within.
func decodeSetTime(d *xdr.Decoder) (*vfs.SetTime, error) {
	const maxSeconds = math.MaxInt64/int64(time.Second) - 1
	if byClient := d.Bool(); !byClient {
		return &vfs.SetTime{Now: true}, nil
	}
	seconds, nanos := min(max(int64(d.Uint64()), -maxSeconds), maxSeconds), int64(d.Uint32())
	if nanos >= int64(time.Second) {
		return nil, nfs4.ErrInvalid
	}
	return &vfs.SetTime{At: vfs.Time(seconds*int64(time.Second) + nanos)}, nil
}
