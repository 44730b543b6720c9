// Package remote presents a volume that another node of the same cluster
// stores. It turns calls into bytes and back; its user carries them.
package remote

import (
	"errors"
	"fmt"
	"time"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/xdr"
)

// A message is a version, a request or a reply with its length, and then the
// data of a read or a write.
const (
	version = 1
	maxHead = 16 << 20
	// maxListing entries fit in a message even if each has the largest NT ACL.
	maxListing = 1024
)

// errMixedReleases is a certain failure: a node answers in another version only to refuse the request's.
var errMixedReleases = errors.New("upgrade the older of the two")

// op is an operation. Its number is on the wire, so a new one goes last.
type op uint8

const (
	opGetAttr op = iota + 1
	opLookup
	opReadDir
	opReadLink
	opRead
	opCommit
	opSpace
	opXattrs
	// The operations from here to opRelease change something.
	opSetAttr
	opWrite
	opCreate
	opLink
	opRemove
	opRename
	opLock
	opRelease
	// opOutcome asks what became of the change with the request's ID.
	opOutcome
)

func (q *request) changes() bool {
	tests := q.Op == opLock && (q.Intent == vfs.Test || q.Intent == vfs.TestHere)
	return q.Op >= opSetAttr && q.Op <= opRelease && !tests
}

// changeID names one attempt at a change.
type changeID struct {
	Sender uint64 `cbor:"1,keyasint"`
	Number uint64 `cbor:"2,keyasint"` // from 1
}

type request struct {
	Op op `cbor:"1,keyasint"`
	// Patience is how long the call may wait; zero is no limit.
	Patience time.Duration `cbor:"2,keyasint,omitempty"`
	Who      vfs.Cred      `cbor:"3,keyasint"`
	File     vfs.FileID    `cbor:"4,keyasint"`
	Name     string        `cbor:"5,keyasint,omitempty"`
	ToDir    vfs.FileID    `cbor:"6,keyasint,omitzero"`
	ToName   string        `cbor:"7,keyasint,omitempty"`
	Offset   uint64        `cbor:"8,keyasint,omitempty"` // or a cookie
	Count    int           `cbor:"9,keyasint,omitempty"`
	// Flag is the operation's one boolean: withAttrs, stable or isDir.
	Flag bool        `cbor:"10,keyasint,omitempty"`
	Set  vfs.SetAttr `cbor:"11,keyasint,omitzero"`
	New  vfs.NewFile `cbor:"12,keyasint,omitzero"`
	// ID is set for a change whose outcome may be asked for.
	ID changeID `cbor:"13,keyasint,omitzero"`

	Lock    vfs.Lock       `cbor:"20,keyasint,omitzero"`
	Intent  vfs.LockIntent `cbor:"21,keyasint,omitempty"`
	Clients vfs.Clients    `cbor:"22,keyasint,omitzero"`
}

type reply struct {
	Failure  *failure    `cbor:"1,keyasint,omitempty"`
	Attr     vfs.Attr    `cbor:"2,keyasint,omitzero"`
	Change   vfs.Change  `cbor:"3,keyasint,omitzero"`
	ToChange vfs.Change  `cbor:"4,keyasint,omitzero"`
	Listing  vfs.Listing `cbor:"5,keyasint,omitzero"`
	Target   string      `cbor:"6,keyasint,omitempty"`
	Stable   bool        `cbor:"7,keyasint,omitempty"`
	Verifier uint64      `cbor:"8,keyasint,omitempty"`
	Space    vfs.Space   `cbor:"9,keyasint,omitzero"`
	Xattrs   []vfs.Xattr `cbor:"30,keyasint,omitempty"`
	// Known answers opOutcome, and says that the data is the change's own reply.
	Known bool `cbor:"10,keyasint,omitempty"`
}

// failure is an error of any kind that vfs.FS names.
type failure struct {
	Errno   vfs.Errno `cbor:"1,keyasint,omitempty"`
	Wait    bool      `cbor:"2,keyasint,omitempty"`
	Unknown bool      `cbor:"3,keyasint,omitempty"`
	Text    string    `cbor:"4,keyasint,omitempty"`
	With    *vfs.Lock `cbor:"5,keyasint,omitempty"` // of a conflict
}

func failureOf(err error) *failure {
	if errors.Is(err, vfs.ErrOutcomeUnknown) {
		return &failure{Unknown: true, Text: err.Error()}
	}
	if wait, ok := errors.AsType[*vfs.WaitError](err); ok {
		return &failure{Wait: true, Text: wait.For}
	}
	if conflict, ok := errors.AsType[*vfs.ConflictError](err); ok {
		return &failure{With: &conflict.With, Text: err.Error()}
	}
	return &failure{Errno: vfs.ErrnoOf(err), Text: err.Error()}
}

func (f *failure) Error() string { return f.Text }

func (f *failure) Unwrap() error {
	switch {
	case f.Unknown:
		return vfs.ErrOutcomeUnknown
	case f.Wait:
		return &vfs.WaitError{For: f.Text}
	case f.With != nil:
		return &vfs.ConflictError{With: *f.With}
	case f.Errno == 0:
		return vfs.ErrIO
	}
	return f.Errno
}

func encode[T request | reply](m *T, data []byte) []byte {
	head := codec.Encode(m)
	e := xdr.Encoder{Buf: make([]byte, 0, 8+xdr.Padded(len(head))+len(data))}
	e.Uint32(version)
	e.Opaque(head)
	return append(e.Buf, data...)
}

func decode[T request | reply](message []byte) (m *T, data []byte, err error) {
	d := xdr.NewDecoder(message)
	if found := d.Uint32(); found != version && d.Err() == nil {
		return nil, nil, fmt.Errorf("another node speaks protocol version %d and this one version %d: %w", found, version, errMixedReleases)
	}
	m, err = codec.Decode[T](d.Opaque(maxHead))
	return m, d.Rest(), err
}
