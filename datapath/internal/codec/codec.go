// Package codec encodes stored records and messages as CBOR. Fields are keyed
// by number, so a later release can add some without a migration.
package codec

import (
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

// maxElements bounds a decoded list. The longest real one is a cache's XLDs.
const maxElements = 1 << 20

// Strings travel as bytes because file names need not be UTF-8.
var (
	encoder = must(cbor.EncOptions{String: cbor.StringToByteString}.EncMode())
	decoder = must(cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		MaxArrayElements:   maxElements,
	}.DecMode())
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(fmt.Sprintf("codec: %v", err))
	}
	return v
}

// Encode returns v's encoding. Only a type that CBOR cannot hold fails, which
// is a mistake in the program.
func Encode[T any](v *T) []byte { return must(encoder.Marshal(v)) }

// Decode returns the value in data. It shares no memory with data.
func Decode[T any](data []byte) (*T, error) {
	v := new(T)
	if err := decoder.Unmarshal(data, v); err != nil {
		return nil, fmt.Errorf("decode %T: %w", *v, err)
	}
	return v, nil
}
