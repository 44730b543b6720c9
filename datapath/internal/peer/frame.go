// Package peer carries the data path's messages between nodes, on gRPC: those
// of package wire between a cache and its origin, and client requests for a
// volume on another node of the same cluster.
package peer

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"google.golang.org/grpc/mem"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/wire"
)

// Transport gives authenticated connections.
type Transport interface {
	Dial(ctx context.Context, clusterID, addr string) (net.Conn, error)
	Accept(ctx context.Context, raw net.Conn) (conn net.Conn, clusterID string, err error)
}

const (
	service       = "flexsh.Data"
	methodCall    = "Call"
	methodListen  = "Listen"
	methodForward = "Forward"

	// maxMessage holds a Hello with wire.MaxXLDs and vfs.MaxVolumeLocks.
	maxMessage = 48 << 20
	// The windows are fixed above what callers keep in flight, so flow control never paces a link.
	streamWindow = 4 << 20
	connWindow   = 64 << 20
	// pingAfter is how long a connection may be silent before it is probed, and then given up.
	pingAfter = 10 * time.Second
)

func fullMethod(name string) string { return "/" + service + "/" + name }

// frame is one message: the header's length in four bytes, the header, and file
// data. That is not copied on its way out, and comes in as wire.NewData.
type frame struct {
	header, data []byte
	// turn, if set, ends once data has been sent.
	turn *turn
}

func frameOf[T any](header *T, data []byte) *frame {
	return &frame{header: codec.Encode(header), data: data}
}

var errBadFrame = errors.New("malformed message")

// frameCodec is the gRPC codec for frames.
type frameCodec struct{}

func (frameCodec) Name() string { return "flexsh" }

func (frameCodec) Marshal(v any) (mem.BufferSlice, error) {
	f, ok := v.(*frame)
	if !ok {
		return nil, errBadFrame
	}
	head := binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(f.header)), uint32(len(f.header)))
	var data mem.Buffer = mem.SliceBuffer(f.data)
	if f.turn != nil {
		data = mem.NewBuffer(new(f.data), f.turn)
	}
	return mem.BufferSlice{mem.SliceBuffer(append(head, f.header...)), data}, nil
}

func (frameCodec) Unmarshal(data mem.BufferSlice, v any) error {
	f, ok := v.(*frame)
	if !ok {
		return errBadFrame
	}
	in := data.Reader()
	defer func() { _ = in.Close() }() // it only lets go of the buffers
	var length uint32
	if binary.Read(in, binary.BigEndian, &length) != nil || int64(length) > int64(in.Remaining()) {
		return errBadFrame
	}
	f.header, f.data = make([]byte, length), wire.NewData(in.Remaining()-int(length))
	_, err := io.ReadFull(in, f.header)
	if err == nil {
		_, err = io.ReadFull(in, f.data)
	}
	return err
}
