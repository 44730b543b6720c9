package nfs3

import (
	"math"
	"time"

	"flexsh/internal/xdr"
)

// Type is a file's type.
type Type uint32

// File types.
const (
	Regular Type = iota + 1
	Directory
	BlockDevice
	CharDevice
	Symlink
	Socket
	FIFO
)

// Time counts nanoseconds since 1970. The protocol ends in 2106; a time outside
// its range is sent as the nearest one within.
type Time int64

// Time returns t as the standard library has it.
func (t Time) Time() time.Time { return time.Unix(0, int64(t)) }

// Encode writes an nfstime3.
func (t Time) Encode(e *xdr.Encoder) {
	t = min(max(t, 0), math.MaxUint32*1e9+999_999_999)
	e.Uint32(uint32(t / 1e9))
	e.Uint32(uint32(t % 1e9))
}

// DecodeTime reads an nfstime3.
func DecodeTime(d *xdr.Decoder) Time {
	seconds := Time(d.Uint32())
	return seconds*1e9 + Time(d.Uint32())
}

// AttrBytes is the size of an encoded Attr.
const AttrBytes = 84

// Attr is a file's attributes.
type Attr struct {
	Type                  Type
	Mode, Links, UID, GID uint32
	Size, Used            uint64
	Major, Minor          uint32
	FSID, FileID          uint64
	Atime, Mtime, Ctime   Time
}

// Encode writes an fattr3.
func (a *Attr) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(a.Type))
	e.Uint32(a.Mode)
	e.Uint32(a.Links)
	e.Uint32(a.UID)
	e.Uint32(a.GID)
	e.Uint64(a.Size)
	e.Uint64(a.Used)
	e.Uint32(a.Major)
	e.Uint32(a.Minor)
	e.Uint64(a.FSID)
	e.Uint64(a.FileID)
	a.Atime.Encode(e)
	a.Mtime.Encode(e)
	a.Ctime.Encode(e)
}

// DecodeAttr reads an fattr3.
func DecodeAttr(d *xdr.Decoder) Attr {
	return Attr{
		Type: Type(d.Uint32()), Mode: d.Uint32(), Links: d.Uint32(), UID: d.Uint32(), GID: d.Uint32(),
		Size: d.Uint64(), Used: d.Uint64(), Major: d.Uint32(), Minor: d.Uint32(),
		FSID: d.Uint64(), FileID: d.Uint64(),
		Atime: DecodeTime(d), Mtime: DecodeTime(d), Ctime: DecodeTime(d),
	}
}

// SetTime is a new value for a time: the server's present time, or At.
type SetTime struct {
	Now bool
	At  Time
}

const (
	keepTime = iota
	serverTime
	clientTime
)

// SetAttr lists attributes to change; nil leaves one as it is.
type SetAttr struct {
	Mode, UID, GID *uint32
	Size           *uint64
	Atime, Mtime   *SetTime
}

// Encode writes an sattr3.
func (s SetAttr) Encode(e *xdr.Encoder) {
	for _, v := range []*uint32{s.Mode, s.UID, s.GID} {
		if e.Bool(v != nil) {
			e.Uint32(*v)
		}
	}
	if e.Bool(s.Size != nil) {
		e.Uint64(*s.Size)
	}
	for _, t := range []*SetTime{s.Atime, s.Mtime} {
		switch {
		case t == nil:
			e.Uint32(keepTime)
		case t.Now:
			e.Uint32(serverTime)
		default:
			e.Uint32(clientTime)
			t.At.Encode(e)
		}
	}
}

// DecodeSetAttr reads an sattr3.
func DecodeSetAttr(d *xdr.Decoder) (s SetAttr) {
	for _, v := range []**uint32{&s.Mode, &s.UID, &s.GID} {
		if d.Bool() {
			*v = new(d.Uint32())
		}
	}
	if d.Bool() {
		s.Size = new(d.Uint64())
	}
	for _, t := range []**SetTime{&s.Atime, &s.Mtime} {
		switch d.AtMost(clientTime) {
		case serverTime:
			*t = &SetTime{Now: true}
		case clientTime:
			*t = &SetTime{At: DecodeTime(d)}
		}
	}
	return s
}
