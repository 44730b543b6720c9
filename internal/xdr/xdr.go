// Package xdr reads and writes the External Data Representation of RFC 4506,
// without reflection and without copying opaque data that it reads.
package xdr

import (
	"encoding/binary"
	"errors"
	"slices"
)

// ErrMalformed reports data that ends early or breaks a stated limit.
var ErrMalformed = errors.New("malformed XDR data")

// Padded rounds a length up to XDR's unit of four bytes.
func Padded(n int) int { return (n + 3) &^ 3 }

// Decoder reads values from a byte slice. After the first failure every read
// returns a zero value, so a caller checks Err once, at the end.
type Decoder struct {
	rest   []byte
	failed bool
}

// NewDecoder returns a decoder of data.
func NewDecoder(data []byte) Decoder { return Decoder{rest: data} }

// Err returns ErrMalformed if any read has failed.
func (d *Decoder) Err() error {
	if d.failed {
		return ErrMalformed
	}
	return nil
}

// Fail marks the data as malformed.
func (d *Decoder) Fail() { d.rest, d.failed = nil, true }

// Rest returns what has not been read.
func (d *Decoder) Rest() []byte { return d.rest }

// Uint32 reads an unsigned integer.
func (d *Decoder) Uint32() uint32 {
	if len(d.rest) < 4 {
		d.Fail()
		return 0
	}
	v := binary.BigEndian.Uint32(d.rest)
	d.rest = d.rest[4:]
	return v
}

// Uint64 reads an unsigned hyper integer.
func (d *Decoder) Uint64() uint64 {
	high := d.Uint32()
	return uint64(high)<<32 | uint64(d.Uint32())
}

// AtMost reads an enumeration or a count that may not exceed limit.
func (d *Decoder) AtMost(limit uint32) uint32 {
	v := d.Uint32()
	if v > limit {
		d.Fail()
		return 0
	}
	return v
}

// Bool reads a boolean.
func (d *Decoder) Bool() bool { return d.AtMost(1) == 1 }

// Opaque reads variable-length data of up to limit bytes. The result is part
// of the decoder's slice.
func (d *Decoder) Opaque(limit uint32) []byte {
	n := int(d.AtMost(limit))
	if Padded(n) > len(d.rest) {
		d.Fail()
		return nil
	}
	v := d.rest[:n:n]
	d.rest = d.rest[Padded(n):]
	return v
}

// String reads a string of up to limit bytes, in any encoding.
func (d *Decoder) String(limit uint32) string { return string(d.Opaque(limit)) }

// Encoder appends values to Buf.
type Encoder struct {
	Buf []byte
}

// Uint32 writes an unsigned integer.
func (e *Encoder) Uint32(v uint32) { e.Buf = binary.BigEndian.AppendUint32(e.Buf, v) }

// Uint64 writes an unsigned hyper integer.
func (e *Encoder) Uint64(v uint64) { e.Buf = binary.BigEndian.AppendUint64(e.Buf, v) }

// Bool writes a boolean, and returns it so that an optional value can follow.
func (e *Encoder) Bool(v bool) bool {
	if v {
		e.Uint32(1)
	} else {
		e.Uint32(0)
	}
	return v
}

// Opaque writes variable-length data.
func (e *Encoder) Opaque(v []byte) { copy(e.OpaqueInPlace(len(v)), v) }

// String writes a string.
func (e *Encoder) String(v string) { copy(e.OpaqueInPlace(len(v)), v) }

// OpaqueInPlace writes variable-length data of n bytes and returns them. They
// are whatever lay at that place in Buf's spare capacity.
func (e *Encoder) OpaqueInPlace(n int) []byte {
	e.Uint32(uint32(n))
	start := len(e.Buf)
	e.Buf = slices.Grow(e.Buf, Padded(n))[:start+Padded(n)]
	clear(e.Buf[start+n:])
	return e.Buf[start : start+n]
}
