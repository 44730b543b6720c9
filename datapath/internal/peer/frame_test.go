package peer

import (
	"bytes"
	"testing"

	"google.golang.org/grpc/mem"

	"flexsh/datapath/internal/wire"
)

func FuzzFrames(f *testing.F) {
	seed, _ := frameCodec{}.Marshal(frameOf(&wire.Request{Version: wire.Version, Get: &wire.Get{}}, []byte("data")))
	f.Add(seed.Materialize())
	f.Add([]byte{0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, message []byte) {
		var in frame
		if (frameCodec{}).Unmarshal(mem.BufferSlice{mem.SliceBuffer(message)}, &in) != nil {
			return
		}
		if out, err := (frameCodec{}).Marshal(&in); err != nil || !bytes.Equal(out.Materialize(), message) {
			t.Errorf("the frame does not encode alike: %v", err)
		}
		if req, err := decodeRequest(&in); err == nil && req.Version != wire.Version {
			t.Errorf("version %d was accepted", req.Version)
		}
	})
}
