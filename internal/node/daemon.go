package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"

	"flexsh/commands"
	"flexsh/controlplane"
	"flexsh/internal/build"
	"flexsh/internal/clock"
	"flexsh/internal/console"
	"flexsh/internal/disk"
	"flexsh/internal/hosting"
)

// lockFile marks a directory as a daemon's.
const lockFile = "node.lock"

// IsDaemonDir reports whether a directory is that of a node on its own, rather than a lab's.
func IsDaemonDir(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, lockFile))
	return err == nil
}

// hostNetwork is the machine's own.
type hostNetwork struct{}

func (hostNetwork) Listen(addr string) (net.Listener, error) {
	l, err := net.Listen("tcp", addr)
	switch {
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		err = fmt.Errorf("%w (give the host that address first)", err)
	case errors.Is(err, syscall.EACCES):
		err = fmt.Errorf("%w (a port below 1024 needs root or CAP_NET_BIND_SERVICE)", err)
	case errors.Is(err, syscall.EADDRINUSE):
		err = fmt.Errorf("%w (stop the program that has it, or choose another)", err)
	}
	return l, err
}

func (hostNetwork) Dial(ctx context.Context, addr string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", addr)
}

// Daemon describes a node that runs on the host's own network, clock and disk.
type Daemon struct {
	Dir string
	// Addr defaults to the address that the node has in its cluster, or else to 127.0.0.1.
	Addr  netip.Addr
	Ports Ports
	Log   *slog.Logger
}

// Run runs the node and its console until ctx ends.
func (d Daemon) Run(ctx context.Context) (err error) {
	lock, err := disk.Lock(d.Dir, lockFile)
	if errors.Is(err, disk.ErrLocked) {
		return fmt.Errorf(`a node is running in %s already; "flexsh --dir %[1]s" opens its console`, d.Dir)
	} else if err != nil {
		return err
	}
	defer lock.Close()
	if d.Addr, err = controlplane.Locate(d.Dir, d.Addr); err != nil {
		return err
	}
	n := New(Options{Addr: d.Addr, Ports: d.Ports, ListenUDP: listenUDP, Options: controlplane.Options{Dir: d.Dir, Clock: new(clock.Clock), Network: hostNetwork{}, Log: d.Log}})
	if err := n.Start(); err != nil {
		return err
	}
	defer func() {
		if err = errors.Join(err, n.Close()); err == nil {
			d.Log.Info("the node has stopped")
		}
	}()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	consoles, err := console.Serve(ctx, d.Dir, func(asJSON bool) commands.Session {
		return commands.NewConsole(hosting.Console{Host: n}, asJSON)
	})
	if err != nil {
		return err
	}
	d.Log.Info("the node has started", "dir", d.Dir, "address", d.Addr, "build", build.Version())
	select {
	case <-ctx.Done():
	case err = <-n.Failed():
	}
	stop()
	consoles.Finish(context.WithoutCancel(ctx))
	return err
}
