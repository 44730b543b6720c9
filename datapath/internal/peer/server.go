package peer

import (
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/wire"
)

// Limits of each connection.
const (
	maxStreams     = 4096
	handshakeLimit = 10 * time.Second
)

// Handler is the node behind a server. Each method is told the caller's cluster, as authenticated.
// None may keep a request's data, or a reply's.
type Handler interface {
	Call(ctx context.Context, clusterID string, req *wire.Request) *wire.Reply
	Listen(ctx context.Context, clusterID string, req *wire.Request, send func(wire.Callback) error) error
	Forward(ctx context.Context, clusterID, volumeID string, request []byte) []byte
}

// Server answers other nodes.
type Server struct {
	grpc    *grpc.Server
	handler Handler
	serving sync.WaitGroup
}

// NewServer returns a server that listens nowhere yet.
func NewServer(transport Transport, handler Handler) *Server {
	s := &Server{handler: handler, grpc: grpc.NewServer(
		grpc.Creds(acceptor{TransportCredentials: insecure.NewCredentials(), transport: transport}),
		grpc.ForceServerCodecV2(frameCodec{}),
		grpc.ConnectionTimeout(handshakeLimit),
		grpc.MaxRecvMsgSize(maxMessage), grpc.MaxConcurrentStreams(maxStreams),
		grpc.StaticStreamWindowSize(streamWindow), grpc.StaticConnWindowSize(connWindow),
		grpc.ReadBufferSize(0), // TLS has one
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingAfter, Timeout: 2 * pingAfter}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingAfter / 2, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
	)}
	s.grpc.RegisterService(&grpc.ServiceDesc{
		ServiceName: service,
		Streams: []grpc.StreamDesc{
			{StreamName: methodCall, Handler: handle(s.call)},
			{StreamName: methodListen, Handler: handle(s.listen), ServerStreams: true},
			{StreamName: methodForward, Handler: handle(s.forward)},
		},
	}, nil)
	return s
}

// Serve accepts connections on l, in the background, until l or the server is closed.
// Bounding their number is up to l.
func (s *Server) Serve(l net.Listener) {
	s.serving.Go(func() { _ = s.grpc.Serve(l) })
}

// Close ends all connections and waits for their handlers.
func (s *Server) Close() {
	s.grpc.Stop()
	s.serving.Wait()
}

// acceptor authenticates connections with the transport. The embedded
// credentials only fill out the interface.
type acceptor struct {
	credentials.TransportCredentials
	transport Transport
}

// caller is the other end of a connection.
type caller struct {
	clusterID string
	turns     turns // of the replies to it
}

func (caller) AuthType() string { return "flexsh" }

func (a acceptor) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	ctx, cancel := context.WithTimeout(context.Background(), handshakeLimit)
	defer cancel()
	conn, clusterID, err := a.transport.Accept(ctx, raw)
	return conn, caller{clusterID, newTurns()}, err
}

func (a acceptor) Clone() credentials.TransportCredentials { return a }

func handle(method func(from caller, in *frame, stream grpc.ServerStream) error) grpc.StreamHandler {
	return func(_ any, stream grpc.ServerStream) error {
		other, _ := grpcpeer.FromContext(stream.Context())
		from, ok := other.AuthInfo.(caller)
		if !ok {
			return status.Error(codes.Unauthenticated, "the caller is unknown")
		}
		var in frame
		if err := stream.RecvMsg(&in); err != nil {
			return err
		}
		defer wire.Recycle(in.data)
		return method(from, &in, stream)
	}
}

func decodeRequest(in *frame) (*wire.Request, error) {
	req, err := codec.Decode[wire.Request](in.header)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, errBadFrame.Error())
	}
	if req.Version != wire.Version {
		return nil, status.Error(codes.Unimplemented, fmt.Sprintf(
			"the cache speaks protocol version %d and the origin version %d; upgrade the older of the two", req.Version, wire.Version))
	}
	req.Data = in.data
	return req, nil
}

func (s *Server) call(from caller, in *frame, stream grpc.ServerStream) error {
	req, err := decodeRequest(in)
	if err != nil {
		return err
	}
	reply := s.handler.Call(stream.Context(), from.clusterID, req)
	out := frameOf(reply, reply.Data)
	turn, err := from.turns.take(stream.Context(), out)
	if err != nil {
		return err
	}
	defer turn.end()
	turn.recycles = true
	if err := stream.SendMsg(out); err != nil {
		return err
	}
	select {
	case <-turn.ended:
	case <-stream.Context().Done():
	}
	return nil
}

func (s *Server) listen(from caller, in *frame, stream grpc.ServerStream) error {
	req, err := decodeRequest(in)
	if err != nil {
		return err
	}
	return s.handler.Listen(stream.Context(), from.clusterID, req, func(cb wire.Callback) error {
		return stream.SendMsg(frameOf(&cb, nil))
	})
}

// forward has the volume's ID as its header.
func (s *Server) forward(from caller, in *frame, stream grpc.ServerStream) error {
	return stream.SendMsg(&frame{data: s.handler.Forward(stream.Context(), from.clusterID, string(in.header), in.data)})
}
