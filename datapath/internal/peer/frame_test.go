package peer

import (
	"bytes"
	"math"
	"testing"

	"google.golang.org/grpc/mem"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

func TestAHelloAtEveryLimitFitsInAMessage(t *testing.T) {
	const scale, far = 1024, math.MaxUint64
	var hello wire.Hello
	for range wire.MaxXLDs / scale {
		hello.XLDs = append(hello.XLDs, wire.XLD{Inode: far, Epoch: far})
		hello.Renew.Modified = append(hello.Renew.Modified, far)
	}
	held := locks.Footprint{}.With(vfs.Lock{Kind: vfs.WriteLock, First: far, Last: far})
	// As many files again may have lost their locks since the origin last heard.
	for range vfs.MaxVolumeLocks / scale {
		hello.Renew.Locks = append(hello.Renew.Locks, wire.LockReport{Inode: far, Stamp: far, Held: held}, wire.LockReport{Inode: far, Stamp: far})
	}
	if size := scale * len(codec.Encode(&hello)); size > maxMessage {
		t.Errorf("it takes %d bytes, and a message holds %d", size, maxMessage)
	}
}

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
