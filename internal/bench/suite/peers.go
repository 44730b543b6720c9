package main

import (
	"cmp"
	"context"
	_ "embed"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"flexsh/internal/bench"
	"flexsh/internal/labnet"
)

// peer is something that the suite can do without.
type peer struct {
	name     string
	programs []string
	packages string
	root     bool
	fuse     bool
}

var (
	ganesha = peer{name: "NFS-Ganesha", programs: []string{"ganesha.nfsd", "rpcbind"}, packages: "nfs-ganesha nfs-ganesha-vfs rpcbind", root: true}
	rclone  = peer{name: "rclone", programs: []string{"rclone", "fusermount3"}, packages: "rclone fuse3", fuse: true}
	fuse    = peer{name: "flexsh mount", programs: []string{"fusermount3"}, packages: "fuse3", fuse: true}
)

// missing says why a peer cannot run, if it cannot.
func (p peer) missing() string {
	for _, program := range p.programs {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Sprintf("%s is not installed, or not in PATH (on Debian: apt-get install %s)", program, p.packages)
		}
	}
	switch {
	case p.root && os.Geteuid() != 0:
		return "it needs root"
	case p.fuse && unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) != nil:
		return "/dev/fuse cannot be opened"
	}
	return ""
}

func (s *suite) tempDir() string { return must(os.MkdirTemp(s.host.Dir, "")) }

// ownDir returns a directory that lasts as long as the scope.
func (s *suite) ownDir() string {
	dir := s.tempDir()
	s.later(func() { ok(os.RemoveAll(dir)) })
	return dir
}

func listen() (net.Listener, uint16) {
	l := must(net.Listen("tcp4", "127.0.0.1:0"))
	return l, netip.MustParseAddrPort(l.Addr().String()).Port()
}

func freePort() uint16 {
	l, port := listen()
	l.Close()
	return port
}

func loopback(port uint16) string { return "127.0.0.1:" + strconv.Itoa(int(port)) }

// serve starts a server, and waits until it is ready.
func (s *suite) serve(ready func() bool, program string, args ...string) {
	child := must(bench.Spawn(s.ctx, "", program, args...))
	for deadline := time.Now().Add(30 * time.Second); !ready(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) || s.ctx.Err() != nil {
			ok(fmt.Errorf("%s did not become ready: %w", program, child.Stop()))
		}
	}
	s.later(func() { _ = child.Stop() }) // not every peer ends well on a signal
}

func listening(port uint16) func() bool {
	return func() bool {
		conn, err := net.Dial("tcp4", loopback(port))
		return err == nil && conn.Close() == nil
	}
}

func mounted(dir string) func() bool {
	return func() bool {
		var inner, outer unix.Stat_t
		return unix.Stat(dir, &inner) == nil && unix.Stat(filepath.Dir(dir), &outer) == nil && inner.Dev != outer.Dev
	}
}

// delayed returns a port that leads to another over the same kind of link as a lab has.
func (s *suite) delayed(port uint16) uint16 {
	const far = "192.0.2.1:1" // a name on that link
	wan := labnet.New()
	wan.SetLink("near", "far", labnet.Link{RTT: rtt})
	near, nearPort := listen()
	go relay(near, func() (net.Conn, error) { return wan.Cluster("near").Dial(s.ctx, far) })
	go relay(must(wan.Cluster("far").Listen(far)), func() (net.Conn, error) { return net.Dial("tcp4", loopback(port)) })
	s.later(func() { near.Close(); wan.Close() })
	return nearPort
}

// relay joins each connection to a new one, until the listener is closed.
func relay(l net.Listener, dial func() (net.Conn, error)) {
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // however it ends, the other side is hung up on
		to.Close()
	}
	for {
		in, err := l.Accept()
		if err != nil {
			return
		}
		go func() {
			out, err := dial()
			if err != nil {
				in.Close()
				return
			}
			go pass(in, out)
			pass(out, in)
		}()
	}
}

//go:embed start-ganesha
var startGanesha string

// startGanesha returns clients of one Ganesha, next to it and a round trip away, or none if it cannot run.
func (s *suite) startGanesha(clients int) (local, remote bench.Clients) {
	if ganesha.missing() != "" {
		return nil, nil
	}
	export := bench.Export{Host: "127.0.0.1", Path: "/export", Port: freePort(), MountPort: freePort()}
	s.serve(func() bool {
		var err error
		local, err = export.Mount(s.ctx, clients)
		return err == nil
	}, "unshare", "--mount", "bash", "-c", startGanesha, "start-ganesha", s.ownDir(), fmt.Sprint(export.Port), fmt.Sprint(export.MountPort))
	s.later(local.Close)
	export.Port = s.delayed(export.Port)
	remote = must(export.Mount(s.ctx, clients))
	s.later(remote.Close)
	return local, remote
}

// startRclone returns a mount of a WebDAV server that is a round trip away, or none if rclone cannot run.
func (s *suite) startRclone(clients int) []bench.Folder {
	if rclone.missing() != "" {
		return nil
	}
	port, dir := freePort(), s.tempDir()
	s.serve(listening(port), "rclone", "serve", "webdav", s.ownDir(), "--config=", "--addr", loopback(port))
	s.serve(mounted(dir), "rclone", "mount", ":webdav:", dir, "--config=", "--webdav-url", "http://"+loopback(s.delayed(port)),
		"--vfs-cache-mode", "writes", "--cache-dir", s.ownDir(), "--vfs-write-back", "1h") // so that no upload disturbs another's turn
	return hostFolders(dir, clients)
}

// mountCache returns a folder of a lab's cache at the near site, through FUSE, or none if that cannot be had.
func (s *suite) mountCache(l *bench.Lab, cache bench.Volume, clients int) []bench.Folder {
	if fuse.missing() != "" {
		return nil
	}
	dir := s.tempDir()
	s.serve(mounted(dir), s.host.Program, "mount", "--dir", l.Dir, fmt.Sprintf("vs%d:/%s", nearSite, cache.Name), dir)
	dir = filepath.Join(dir, "mounted")
	ok(os.Mkdir(dir, 0o755))
	return hostFolders(dir, clients)
}

// hostFolder is a bench.Folder that is used through the kernel.
type hostFolder string

func hostFolders(dir string, clients int) (folders []bench.Folder) {
	for range clients {
		folders = append(folders, hostFolder(dir))
	}
	return folders
}

func (f hostFolder) Create(_ context.Context, name string, stable bool) (bench.File, error) {
	file, err := os.OpenFile(filepath.Join(string(f), name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	return hostFile{file, stable}, err
}

func (f hostFolder) Remove(_ context.Context, name string) error {
	return os.Remove(filepath.Join(string(f), name))
}

type hostFile struct {
	file   *os.File
	stable bool
}

func (f hostFile) WriteAt(ctx context.Context, data []byte, offset uint64) error {
	_, err := f.file.WriteAt(data, int64(offset))
	if err == nil && f.stable {
		err = f.file.Sync()
	}
	return cmp.Or(err, ctx.Err())
}

func (f hostFile) Close(context.Context) error { return cmp.Or(f.file.Sync(), f.file.Close()) }
