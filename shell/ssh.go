package shell

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/ssh"

	"flexsh/commands"
	"flexsh/internal/accept"
	"flexsh/internal/console"
	"flexsh/internal/gate"
)

// Limits of an SSH server.
const (
	sshConnections = 256
	sshSessions    = 16 // on one connection
	sshLoginTime   = time.Minute
	sshIdleTime    = 30 * time.Minute
)

// subsystem is the SSH subsystem that "flexsh connect" attaches to.
const subsystem = "flexsh"

type userKey struct{}

// ServeSSH serves a cluster's shell on l until ctx ends, and then closes l. It
// offers sessions only: no forwarding, no files and no shell of the host.
func ServeSSH(ctx context.Context, l net.Listener, door commands.Door) error {
	defer l.Close()
	hostKey, err := ssh.NewSignerFromKey(door.HostKey())
	if err != nil {
		return err
	}
	// The user rides on the permissions, so it is that of the attempt that succeeded.
	authenticate := func(conn ssh.ConnMetadata, credentials commands.Credentials) (*ssh.Permissions, error) {
		credentials.User, credentials.Application, credentials.Remote = conn.User(), "ssh", conn.RemoteAddr().String()
		user, err := door.Authenticate(ctx, credentials)
		if errors.Is(err, commands.ErrThrottled) {
			return nil, &ssh.BannerError{Err: err, Message: err.Error() + "\r\n"}
		} else if err != nil {
			return nil, err
		}
		return &ssh.Permissions{ExtraData: map[any]any{userKey{}: user}}, nil
	}
	config := &ssh.ServerConfig{
		ServerVersion: "SSH-2.0-flexsh",
		PasswordCallback: func(conn ssh.ConnMetadata, password []byte) (*ssh.Permissions, error) {
			return authenticate(conn, commands.Credentials{Password: string(password)})
		},
		PublicKeyCallback: func(conn ssh.ConnMetadata, key ssh.PublicKey) (*ssh.Permissions, error) {
			return authenticate(conn, commands.Credentials{Key: key.Marshal()})
		},
	}
	config.AddHostKey(hostKey)
	accept.Loop(ctx, gate.Listen(l, sshConnections, sshLoginTime), func(conn net.Conn) { serveSSHConn(ctx, conn, config) })
	return nil
}

// idleConn fails once nothing has passed either way for a while.
type idleConn struct {
	net.Conn
}

func (c *idleConn) extend() {
	_ = c.SetDeadline(time.Now().Add(sshIdleTime)) // a closed connection fails its next use
}

func (c *idleConn) Read(p []byte) (int, error)  { c.extend(); return c.Conn.Read(p) }
func (c *idleConn) Write(p []byte) (int, error) { c.extend(); return c.Conn.Write(p) }

func serveSSHConn(ctx context.Context, raw net.Conn, config *ssh.ServerConfig) {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { raw.Close() })
	timed := &idleConn{Conn: raw}
	conn, channels, requests, err := ssh.NewServerConn(timed, config)
	if err != nil {
		return
	}
	user := conn.Permissions.ExtraData[userKey{}].(commands.User)
	gate.Trust(raw)
	sessions.Go(func() { ssh.DiscardRequests(requests) })
	greeting := user.LogIn()
	var open atomic.Int32
	for offered := range channels {
		if offered.ChannelType() != "session" || open.Load() >= sshSessions {
			_ = offered.Reject(ssh.Prohibited, fmt.Sprintf("only sessions are offered, and at most %d at once", sshSessions))
		} else if channel, requests, err := offered.Accept(); err == nil {
			open.Add(1)
			sessions.Go(func() {
				defer open.Add(-1)
				(&sshSession{channel: channel, user: user, greeting: greeting}).serve(ctx, requests)
			})
		}
	}
}

type sshSession struct {
	channel  ssh.Channel
	user     commands.User
	greeting string
	// size holds the columns and the rows, once a terminal has been asked for.
	size atomic.Pointer[[2]int]
}

func (s *sshSession) serve(ctx context.Context, requests <-chan *ssh.Request) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	started := false
	for r := range requests {
		var (
			pty struct {
				Term                         string
				Columns, Rows, Width, Height uint32
				Modes                        string
			}
			window struct{ Columns, Rows, Width, Height uint32 }
			named  struct{ Text string }
			work   func() error
		)
		ok := true
		switch {
		case r.Type == "pty-req" && ssh.Unmarshal(r.Payload, &pty) == nil:
			s.size.Store(&[2]int{int(pty.Columns), int(pty.Rows)})
		case r.Type == "window-change" && ssh.Unmarshal(r.Payload, &window) == nil && s.size.Load() != nil:
			s.size.Store(&[2]int{int(window.Columns), int(window.Rows)})
		case started:
			ok = false
		case r.Type == "shell":
			work = func() error { return s.shell(ctx) }
		case r.Type == "exec" && ssh.Unmarshal(r.Payload, &named) == nil:
			work = func() error { return s.exec(ctx, named.Text) }
		case r.Type == "subsystem" && ssh.Unmarshal(r.Payload, &named) == nil && named.Text == subsystem:
			work = func() error { console.ServeConn(ctx, s.channel, s.open); return nil }
		default:
			ok = false
		}
		if _ = r.Reply(ok, nil); work != nil { // a client that has gone ends the loop
			started = true
			running.Go(func() { s.finish(work()) })
		}
	}
}

func (s *sshSession) open(asJSON bool) commands.Session { return s.user.Session(asJSON) }

func (s *sshSession) finish(err error) {
	var status struct{ Code uint32 }
	if err != nil {
		if status.Code = 1; !errors.Is(err, ErrFailed) {
			fmt.Fprintf(crlf{s.channel}, "Error: %v\n", err)
		}
	}
	_, _ = s.channel.SendRequest("exit-status", false, ssh.Marshal(status)) // the client may have gone
	_ = s.channel.Close()
}

// runner sends everything to standard output, where scripts written for ONTAP look for errors.
func (s *sshSession) runner() *Runner {
	out := crlf{s.channel}
	return &Runner{Session: s.open(false), Output: out, Messages: out, Errors: out}
}

func (s *sshSession) conversation() *conversation {
	return &conversation{session: s.open(false), keys: newKeyboard(s.channel), out: crlf{s.channel}, history: &history{}, size: func() (int, int) {
		size := s.size.Load()
		return usable(size[0], size[1])
	}}
}

func (s *sshSession) shell(ctx context.Context) error {
	if fmt.Fprintln(crlf{s.channel}, s.greeting); s.size.Load() == nil {
		return s.runner().Run(ctx, Stream(ctx, "stdin", s.channel))
	}
	c := s.conversation()
	return c.run(ctx, &termEditor{conversation: c, raw: s.channel})
}

// exec runs a command line, with answers from standard input. Automation sends
// "set -privilege advanced; ..." with that closed, so the caution needs no answer.
func (s *sshSession) exec(ctx context.Context, line string) error {
	script, err := Text("", line)
	if err != nil {
		return err
	}
	if fmt.Fprintln(crlf{s.channel}, s.greeting); s.size.Load() != nil && len(script.lines) == 1 {
		// With "ssh -t" a person is there to answer.
		if s.conversation().runLine(ctx, script.lines[0]).Failed {
			return ErrFailed
		}
		return nil
	}
	r := s.runner()
	r.answers, r.trusting = Stream(ctx, "stdin", s.channel), true
	return r.Run(ctx, script)
}

// crlf ends lines as a terminal at the other end of SSH needs, and as ONTAP does even without one.
type crlf struct{ io.Writer }

func (w crlf) Write(p []byte) (int, error) {
	_, err := w.Writer.Write(bytes.ReplaceAll(p, []byte("\n"), []byte("\r\n")))
	return len(p), err
}
