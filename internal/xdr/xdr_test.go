package xdr_test

import (
	"bytes"
	"errors"
	"testing"

	"flexsh/internal/xdr"
)

func TestEncodingIsBigEndianAndPaddedWithZeros(t *testing.T) {
	e := xdr.Encoder{Buf: bytes.Repeat([]byte{0xff}, 64)[:0]}
	e.Uint64(0x0102030405060708)
	e.Bool(true)
	e.String("café")
	e.Opaque(nil)
	want := "\x01\x02\x03\x04\x05\x06\x07\x08" + "\x00\x00\x00\x01" + "\x00\x00\x00\x05caf\xc3\xa9\x00\x00\x00" + "\x00\x00\x00\x00"
	if string(e.Buf) != want {
		t.Fatalf("got %q, want %q", e.Buf, want)
	}
	d := xdr.NewDecoder(e.Buf)
	if d.Uint64() != 0x0102030405060708 || !d.Bool() || d.String(5) != "café" || len(d.Opaque(0)) != 0 || d.Err() != nil {
		t.Errorf("it does not decode to the same: %v", d.Err())
	}
}

func TestMalformedDataFailsAndStaysFailed(t *testing.T) {
	for name, data := range map[string]string{
		"short length":    "\x00\x00",
		"over the limit":  "\x00\x00\x00\x09123456789\x00\x00\x00",
		"huge":            "\xff\xff\xff\xff\x00\x00\x00\x07",
		"missing padding": "\x00\x00\x00\x01a",
	} {
		d := xdr.NewDecoder([]byte(data))
		if got := d.Opaque(8); len(got) != 0 || d.Uint32() != 0 || !errors.Is(d.Err(), xdr.ErrMalformed) {
			t.Errorf("%s: got %q, %v", name, got, d.Err())
		}
	}
}

func FuzzWhatDecodesEncodesAlike(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x01\x00\x00\x00\x02hi\x00\x00\x00\x00\x00\x00\x00\x00\x00\x09"))
	f.Fuzz(func(t *testing.T, data []byte) {
		d := xdr.NewDecoder(data)
		flag, text, number := d.Bool(), d.String(64), d.Uint64()
		if d.Err() != nil {
			return
		}
		var e xdr.Encoder
		e.Bool(flag)
		e.String(text)
		e.Uint64(number)
		again := xdr.NewDecoder(e.Buf)
		if len(e.Buf) != len(data)-len(d.Rest()) || again.Bool() != flag || again.String(64) != text || again.Uint64() != number {
			t.Errorf("%q came back as %q", data, e.Buf)
		}
	})
}
