package samba

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"flexsh/internal/fusedev"
)

// The sandbox is a set of namespaces with a root directory of its own, in
// memory. In it runs this same program, as the keeper: it takes orders on its
// standard input and answers on a socket. When that input ends, because the
// node has closed it or has died, the keeper exits and the kernel ends every
// process and mount in the sandbox.
const (
	keeperVariable = "FLEXSH_SAMBA_KEEPER"
	hostName       = "flexsh"
	// orderPatience is generous, since a machine may be busy. It bounds one step that should take milliseconds.
	orderPatience = time.Minute
)

// order has one of its fields set.
type order struct {
	Build *build   `json:",omitempty"` // answered with the mount's device
	Write []file   `json:",omitempty"`
	Run   []string `json:",omitempty"`
	Start []string `json:",omitempty"` // smbd, with which the keeper exits
	Dial  bool     `json:",omitempty"` // answered with a connection to smbd
}

type build struct {
	// Outside names the node's mount namespace, which the keeper must not be in.
	Outside string
	// Programs are those that the sandbox must be able to run.
	Programs []string
}

type file struct {
	Path, Text string
	Mode       fs.FileMode
}

type answer struct{ Error string }

// programs are the paths of what a sandbox runs.
type programs struct{ unshare, smbd, net, sharesec, smbcontrol string }

// findPrograms words its errors for the operator.
func findPrograms() (p programs, err error) {
	if runtime.GOOS != "linux" {
		return p, errors.New("SMB needs Linux. Use NFS here")
	}
	find := func(name, pkg string) string {
		// Daemons are not on an ordinary user's path.
		for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
			for _, dir := range []string{dir, filepath.Join(dir, "../sbin")} {
				if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil && filepath.IsAbs(path) {
					return path
				}
			}
		}
		err = cmp.Or(err, fmt.Errorf("%s is not installed. Install the package %s", name, pkg))
		return ""
	}
	p.smbd = find("smbd", "samba, of release 4.17 or later, and samba-vfs-modules")
	p.net, p.sharesec, p.smbcontrol = find("net", "samba"), find("sharesec", "samba"), find("smbcontrol", "samba")
	if p.unshare = find("unshare", "util-linux"); os.Geteuid() != 0 {
		find("newuidmap", "uidmap, or run as root")
	}
	return p, err
}

// sandbox is the node's end of one. Its orders are given one at a time.
type sandbox struct {
	programs
	pid     int
	orders  io.WriteCloser
	answers *net.UnixConn
	exited  chan struct{}
	// lastWords is the last line that anything in the sandbox printed.
	lastWords atomic.Pointer[string]
}

func startSandbox(p programs, log *slog.Logger) (*sandbox, error) {
	self, err := os.Open("/proc/self/exe")
	if err != nil {
		return nil, err
	}
	defer self.Close()
	answers, theirs, err := fusedev.Pair()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	// The shell is process 1, and collects the orphans.
	args := []string{"--mount", "--net", "--pid", "--ipc", "--uts", "--fork", "--kill-child", "--mount-proc", "/bin/sh", "-c", "/proc/self/fd/4; exit"}
	if os.Geteuid() != 0 {
		args = append([]string{"--map-auto", "--map-root-user"}, args...)
	}
	cmd := exec.Command(p.unshare, args...)
	cmd.Dir, cmd.ExtraFiles = "/", []*os.File{theirs, self}
	cmd.Env = []string{keeperVariable + "=1", "PATH=" + os.Getenv("PATH"), "SMB_CONF_PATH=" + configFile, "TZ=UTC"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // away from the terminal's signals
	orders, inErr := cmd.StdinPipe()
	output, outErr := cmd.StdoutPipe()
	cmd.Stderr = cmd.Stdout
	if err = errors.Join(inErr, outErr); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		answers.Close()
		return nil, err
	}
	s := &sandbox{programs: p, pid: cmd.Process.Pid, orders: orders, answers: answers, exited: make(chan struct{})}
	s.lastWords.Store(new("it said nothing"))
	go func() {
		defer close(s.exited)
		for lines := bufio.NewReader(output); ; {
			line, _, err := lines.ReadLine()
			if err != nil {
				break
			}
			if text := strings.TrimSpace(string(line)); text != "" {
				s.lastWords.Store(&text)
				log.Info("Samba says", "text", text)
			}
		}
		_ = cmd.Wait() // the last words say more than the status
	}()
	return s, nil
}

// do gives an order, and returns the file that comes with the answer. After an error the sandbox must be ended.
func (s *sandbox) do(ctx context.Context, o order) (*os.File, error) {
	ctx, cancel := context.WithTimeout(ctx, orderPatience)
	defer cancel()
	defer context.AfterFunc(ctx, s.end)()
	var a answer
	var file *os.File
	err := json.NewEncoder(s.orders).Encode(o)
	if err == nil {
		a, file, err = fusedev.Receive[answer](s.answers)
	}
	switch {
	case err == nil && a.Error != "":
		return nil, errors.New(a.Error)
	case err == nil:
		return file, nil
	}
	select {
	case <-s.exited:
		return nil, s.causeOfExit()
	case <-ctx.Done():
		return nil, fmt.Errorf("Samba did not answer: %w", ctx.Err())
	}
}

func (s *sandbox) causeOfExit() error {
	words := *s.lastWords.Load()
	if strings.HasPrefix(words, "unshare:") || strings.HasPrefix(words, "newuidmap:") || strings.HasPrefix(words, "newgidmap:") {
		return fmt.Errorf("Samba needs namespaces of its own (%s). Run as root, or give this user a range in /etc/subuid and /etc/subgid", words)
	}
	return fmt.Errorf("Samba exited: %s", words)
}

func (s *sandbox) run(ctx context.Context, command ...string) error {
	_, err := s.do(ctx, order{Run: command})
	return err
}

// end does not wait.
func (s *sandbox) end() {
	s.orders.Close()
	s.answers.Close()
}

// peerPorts returns the remote ports of the TCP sockets that a process in the sandbox has.
func (s *sandbox) peerPorts(pid uint32) (ports []int) {
	proc := fmt.Sprintf("/proc/%d/root/proc/%d/", s.pid, pid)
	// A process that has gone has no sockets.
	fds, _ := os.ReadDir(proc + "fd")
	table, _ := os.ReadFile(proc + "net/tcp")
	open := map[string]bool{}
	for _, fd := range fds {
		target, _ := os.Readlink(proc + "fd/" + fd.Name())
		open[target] = true
	}
	const remoteColumn, inodeColumn = 2, 9
	for line := range strings.Lines(string(table)) {
		if row := strings.Fields(line); len(row) > inodeColumn && open["socket:["+row[inodeColumn]+"]"] {
			var addr, port uint32
			if _, err := fmt.Sscanf(row[remoteColumn], "%X:%X", &addr, &port); err == nil {
				ports = append(ports, int(port))
			}
		}
	}
	return ports
}
