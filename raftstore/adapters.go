package raftstore

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// machine adapts a Machine to raft.FSM.
type machine struct{ inner Machine }

func (m machine) Apply(entry *raft.Log) any {
	m.inner.Apply(entry.Data)
	return nil
}

func (m machine) Snapshot() (raft.FSMSnapshot, error) { return snapshot(m.inner.Snapshot()), nil }

func (m machine) Restore(from io.ReadCloser) error { return m.inner.Restore(from) }

type snapshot func(io.Writer) error

func (write snapshot) Persist(sink raft.SnapshotSink) error {
	if err := write(sink); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}

// stream implements raft.StreamLayer.
type stream struct {
	net.Listener
	addr string
	dial func(ctx context.Context, addr string) (net.Conn, error)
}

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

func (s stream) Addr() net.Addr { return address(s.addr) }

func (s stream) Dial(to raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return s.dial(ctx, string(to))
}

// logSink passes Raft's messages on. Those about one other member repeat for as
// long as it is down, so they count as debugging, like all below a warning.
type logSink struct{ log *slog.Logger }

func (s logSink) Accept(_ string, level hclog.Level, text string, args ...any) {
	as := slog.LevelDebug
	if level >= hclog.Warn && !slices.ContainsFunc(args, func(key any) bool { return key == "peer" || key == "target" || key == "server-id" }) {
		as = slog.LevelWarn
	}
	s.log.Log(context.Background(), as, text, args...)
}
