// Package samba serves SMB 2 and 3 through Samba's smbd, over a FUSE mount of a
// Vserver's shares. Each Vserver's smbd runs in a sandbox that has its own
// accounts, configuration and network, so it neither sees nor disturbs the
// host's. The node accepts the clients itself and relays their bytes.
package samba

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/spec"
	"flexsh/internal/gate"
)

const (
	// maxConnections is for one listener. Each has a process of its own, and has loginTime to log in.
	maxConnections = 1024
	loginTime      = 2 * time.Minute
	// relaunchAfter spaces the attempts to start an smbd that failed to.
	relaunchAfter = 2 * time.Second
)

// Env is what the service needs from its node.
type Env struct {
	Namespace *namespace.Namespace
	Events    func(spec.Event)
	Log       *slog.Logger
}

// Service is a node's SMB servers. A server's smbd starts with its first
// client, and again with the next one if it has died.
type Service struct {
	env Env

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu      sync.Mutex
	servers map[string]*server // by Vserver ID
}

// server lasts until a Vserver stops serving SMB, or makes a change that needs a restart.
type server struct {
	id, vserver string
	wanted      atomic.Pointer[config]
	ctx         context.Context
	stop        context.CancelFunc

	// mu is held while smbd is started or given orders.
	mu       sync.Mutex
	running  *instance
	failure  error
	failedAt time.Time
}

// NewService returns a service with no servers.
func NewService(env Env) *Service {
	s := &Service{env: env, servers: map[string]*server{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// spawn runs a task that Close waits for, unless the service is closing. The caller holds mu.
func (s *Service) spawn(task func()) bool {
	if s.ctx.Err() != nil {
		return false
	}
	s.tasks.Go(task)
	return true
}

func (s *Service) background(task func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.spawn(task)
}

// Set changes a Vserver's server, or with nil stops it. It never waits.
func (s *Service) Set(vserverID, vserver string, wanted *spec.SMBServer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := s.servers[vserverID]
	if v != nil && (wanted == nil || v.wanted.Load().mustRestartFor(wanted)) {
		v.stop()
		delete(s.servers, vserverID)
		v = nil
	}
	switch {
	case wanted == nil:
	case v == nil:
		v = &server{id: vserverID, vserver: vserver}
		v.ctx, v.stop = context.WithCancel(s.ctx)
		v.wanted.Store(newConfig(wanted))
		s.servers[vserverID] = v
	case !reflect.DeepEqual(wanted, v.wanted.Load().SMBServer):
		v.wanted.Store(v.wanted.Load().followedBy(wanted))
		s.spawn(func() {
			v.mu.Lock()
			defer v.mu.Unlock()
			if v.running != nil {
				_ = s.failed(v, v.running.configure(v.ctx)) // it has raised an event
			}
		})
	}
}

// Serve offers a Vserver's shares on l until either is closed. It returns at once.
func (s *Service) Serve(l net.Listener, vserverID string) {
	l = gate.Listen(l, maxConnections, loginTime)
	serving := s.background(func() {
		// A LIF that goes takes its clients with it.
		ctx, closed := context.WithCancel(s.ctx)
		defer closed()
		context.AfterFunc(ctx, func() { l.Close() })
		for ctx.Err() == nil {
			client, err := l.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(100 * time.Millisecond) // out of descriptors, for one
			case !s.background(func() { s.attend(ctx, client, vserverID) }):
				client.Close()
			}
		}
	})
	if !serving {
		l.Close()
	}
}

func (s *Service) attend(ctx context.Context, client net.Conn, vserverID string) {
	defer client.Close()
	defer context.AfterFunc(ctx, func() { client.Close() })()
	s.mu.Lock()
	v := s.servers[vserverID]
	s.mu.Unlock()
	if v == nil {
		return
	}
	if in, smbd, err := s.connect(v); err == nil {
		in.relay(client, smbd)
	}
}

// connect returns a connection to an smbd that has the latest configuration.
func (s *Service) connect(v *server) (*instance, *net.TCPConn, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.running == nil {
		if time.Since(v.failedAt) < relaunchAfter {
			return nil, nil, v.failure
		}
		in, err := launch(v.ctx, s.env, v.id, &v.wanted, s.env.Log.With("vserver", v.vserver))
		if err != nil {
			return nil, nil, s.failed(v, err)
		}
		// The caller is one of the tasks, so Close still waits.
		v.running = in
		s.tasks.Go(func() { s.supervise(v, in) })
	}
	in := v.running
	if err := in.configure(v.ctx); err != nil {
		return nil, nil, s.failed(v, err)
	}
	smbd, err := in.dial(v.ctx)
	return in, smbd, s.failed(v, err)
}

// failed ends the server's smbd after an error, which may be nil. The caller holds v.mu.
func (s *Service) failed(v *server, err error) error {
	if err == nil {
		return nil
	}
	if v.running != nil {
		v.running.hangUp()
	}
	if v.running, v.failure, v.failedAt = nil, err, time.Now(); v.ctx.Err() == nil {
		s.env.Events(spec.Event{Severity: spec.Alert, Name: "cifs.serverFailed", Text: fmt.Sprintf(
			"The SMB server of Vserver %q is down: %v. The next client starts it again.", v.vserver, err)})
	}
	return err
}

func (s *Service) supervise(v *server, in *instance) {
	select {
	case <-v.ctx.Done():
	case <-in.box.exited:
		v.mu.Lock()
		if v.running == in {
			_ = s.failed(v, in.box.causeOfExit()) // it has raised an event
			v.failedAt = time.Time{}
		}
		v.mu.Unlock()
	}
	in.hangUp()
	in.await()
}

// Check finds out whether this node can serve SMB, by starting an smbd with no
// shares. Its error says what to install.
func (s *Service) Check(ctx context.Context) error {
	var trial atomic.Pointer[config]
	trial.Store(newConfig(&spec.SMBServer{Name: "TRIAL", Workgroup: "WORKGROUP"}))
	in, err := launch(ctx, s.env, "", &trial, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	defer in.await()
	defer in.hangUp()
	return in.verify(ctx)
}

// Close drops every client, and returns once every smbd has gone.
func (s *Service) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.tasks.Wait()
}
