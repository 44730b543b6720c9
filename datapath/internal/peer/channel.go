package peer

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
)

// channel is one connection to a node, made again whenever it breaks.
type channel struct {
	*grpc.ClientConn
	dialErr atomic.Pointer[error]
	turns   turns
}

func newChannel(transport Transport, clusterID, addr string) (*channel, error) {
	ch := &channel{turns: newTurns()}
	// gRPC is given no address and no proxy: only the transport reaches the
	// network, and it has secured the connection already.
	conn, err := grpc.NewClient("passthrough:///node",
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			conn, err := transport.Dial(ctx, clusterID, addr)
			ch.dialErr.Store(&err)
			return conn, err
		}),
		grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDisableRetry(), grpc.WithDisableServiceConfig(), grpc.WithIdleTimeout(0),
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(frameCodec{}), grpc.MaxCallRecvMsgSize(maxMessage), grpc.MaxRetryRPCBufferSize(0)),
		grpc.WithStaticStreamWindowSize(streamWindow), grpc.WithStaticConnWindowSize(connWindow),
		grpc.WithReadBufferSize(0), // TLS has one
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingAfter, Timeout: 2 * pingAfter}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: handshakeLimit,
		}),
	)
	ch.ClientConn = conn
	return ch, err
}

func (ch *channel) close() { _ = ch.Close() } // it fails only if closed already

// plain returns an error's cause without gRPC's wrapping, for operators.
func (ch *channel) plain(err error) error {
	if status.Code(err) != codes.Unavailable {
		return errors.New(status.Convert(err).Message())
	}
	if dialErr := ch.dialErr.Load(); dialErr != nil && *dialErr != nil {
		return *dialErr
	}
	return errors.New("the connection was closed")
}
