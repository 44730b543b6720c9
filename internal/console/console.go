// Package console attaches a terminal to a session in another process: over any
// connection, or through a socket in the directory of a lab or a node.
package console

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"

	"flexsh/commands"
	"flexsh/internal/accept"
)

// runDir holds the socket.
const runDir = "run"

// maxSocketPath is what every platform allows a Unix socket.
const maxSocketPath = 100

// withSocketPath calls use with a name for a directory's socket that is short enough,
// through a temporary link if the real one is not.
func withSocketPath(dir string, use func(path string) error) error {
	run, err := filepath.Abs(filepath.Join(dir, runDir))
	if err != nil {
		return err
	}
	if len(run)+len("/console") > maxSocketPath {
		temporary, err := os.MkdirTemp("/tmp", "flexsh")
		if err != nil {
			return err
		}
		defer func() { _ = os.RemoveAll(temporary) }() // it holds only the link
		if err := os.Symlink(run, filepath.Join(temporary, "run")); err != nil {
			return err
		}
		run = filepath.Join(temporary, "run")
	}
	return use(filepath.Join(run, "console"))
}

// Consoles are the sessions that other processes have attached.
type Consoles struct {
	listener net.Listener
	attached atomic.Int32
	done     chan struct{}
}

// Serve lets the owner's other processes attach, until ctx ends. Only the owner can
// enter the socket's folder, which is all the authentication there is.
func Serve(ctx context.Context, dir string, open func(asJSON bool) commands.Session) (*Consoles, error) {
	run := filepath.Join(dir, runDir)
	if err := errors.Join(os.MkdirAll(run, 0o700), os.Chmod(run, 0o700)); err != nil {
		return nil, err
	}
	c := &Consoles{done: make(chan struct{})}
	err := withSocketPath(dir, func(path string) (err error) {
		_ = os.Remove(path) // one that a killed process left
		c.listener, err = net.Listen("unix", path)
		return err
	})
	if err != nil {
		return nil, err
	}
	go func() {
		defer close(c.done)
		accept.Loop(ctx, c.listener, func(conn net.Conn) {
			c.attached.Add(1)
			defer c.attached.Add(-1)
			ServeConn(ctx, conn, open)
		})
	}()
	return c, nil
}

// Attached returns how many sessions there are.
func (c *Consoles) Attached() int { return int(c.attached.Load()) }

// Finish takes no more sessions, and waits for those there are unless ctx ends first.
func (c *Consoles) Finish(ctx context.Context) {
	c.listener.Close()
	select {
	case <-c.done:
	case <-ctx.Done():
	}
}

// Attach opens a session of what is running in dir, to be closed after use.
func Attach(ctx context.Context, dir string, asJSON bool) (commands.Session, io.Closer, error) {
	var conn net.Conn
	err := withSocketPath(dir, func(path string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	session, err := AttachConn(conn, asJSON)
	if err != nil {
		conn.Close()
		return nil, nil, cmp.Or(ctx.Err(), err)
	}
	return session, conn, nil
}
