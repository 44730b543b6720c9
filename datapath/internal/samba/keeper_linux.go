package samba

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flexsh/internal/fusedev"
)

// Any program that can run a node can be its keeper, a test included.
func init() {
	if os.Getenv(keeperVariable) != "" {
		fmt.Println(keep())
		os.Exit(1)
	}
}

// keeper carries out orders inside the sandbox.
type keeper struct {
	built bool
	// edition is the last modification time given to a file. smbd looks for changes in whole seconds.
	edition time.Time
}

// keep returns why the sandbox ends.
func keep() error {
	unix.CloseOnExec(4) // this program's own file
	answers, err := fusedev.Adopt[*net.UnixConn](os.NewFile(3, "answers"))
	if err != nil {
		return fmt.Errorf("only a node may set %s: %w", keeperVariable, err)
	}
	orders, ended := make(chan order), make(chan error, 3)
	go func() {
		for input := json.NewDecoder(os.Stdin); ; {
			var o order
			if input.Decode(&o) != nil {
				ended <- errors.New("stopped by the node")
				return
			}
			orders <- o
		}
	}()
	go func() {
		k := keeper{edition: time.Now()}
		for o := range orders {
			var a answer
			file, err := k.obey(o, ended)
			if err != nil {
				a.Error = err.Error()
			}
			if err := fusedev.Send(answers, a, file); err != nil {
				ended <- err
			}
			if file != nil {
				file.Close()
			}
		}
	}()
	return <-ended
}

func (k *keeper) obey(o order, ended chan<- error) (*os.File, error) {
	switch {
	case o.Build != nil:
		device, err := o.Build.carryOut()
		k.built = err == nil
		return device, err
	case !k.built:
		return nil, errors.New("the sandbox has not been built")
	case o.Run != nil:
		if output, err := exec.Command(o.Run[0], o.Run[1:]...).CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%s failed (%w): %.500s", o.Run[0], err, bytes.TrimSpace(output))
		}
	case o.Start != nil:
		smbd := exec.Command(o.Start[0], o.Start[1:]...)
		smbd.Stdout, smbd.Stderr = os.Stdout, os.Stdout
		if err := smbd.Start(); err != nil {
			return nil, err
		}
		go func() { ended <- fmt.Errorf("smbd ended (%w); the node's log has what it said", smbd.Wait()) }()
	case o.Dial:
		return dial()
	}
	k.edition = k.edition.Add(time.Second)
	for _, f := range o.Write {
		next := f.Path + ".next"
		if err := errors.Join(os.WriteFile(next, []byte(f.Text), f.Mode), os.Chtimes(next, k.edition, k.edition), os.Rename(next, f.Path)); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// dial waits for smbd to listen. The node bounds the wait.
func dial() (*os.File, error) {
	for {
		conn, err := net.Dial("tcp4", smbdAddr)
		if errors.Is(err, unix.ECONNREFUSED) {
			time.Sleep(10 * time.Millisecond)
			continue
		} else if err != nil {
			return nil, err
		}
		file, err := conn.(*net.TCPConn).File()
		return file, errors.Join(err, conn.Close())
	}
}

// newRoot is where the sandbox's root is put together. Any directory that every host has would do.
const newRoot = "/tmp"

// carryOut leaves the sandbox with the host's programs and libraries and none of its other files.
func (b *build) carryOut() (*os.File, error) {
	if inside, err := os.Readlink("/proc/self/ns/mnt"); err != nil || inside == b.Outside || os.Getppid() != 1 {
		return nil, errors.Join(errors.New("the keeper is not in a sandbox"), err)
	}
	unix.Umask(0o022)
	if err := unix.Mount("tmpfs", newRoot, "tmpfs", unix.MS_NOSUID, "mode=755"); err != nil {
		return nil, fmt.Errorf("cannot make a root directory for Samba: %w", err)
	}
	err := errors.Join(unix.Sethostname([]byte(hostName)), raiseLoopback())
	for _, dir := range []string{
		sharesDir, "/dev", "/etc/samba", "/run/samba", "/tmp", "/var/lib/samba/private", "/var/cache/samba", "/var/log/samba",
	} {
		err = errors.Join(err, os.MkdirAll(newRoot+dir, 0o755))
	}
	shown := []string{"/usr", "/bin", "/sbin", "/lib", "/lib64", "/proc", "/etc/ld.so.cache", "/dev/null", "/dev/zero", "/dev/urandom"}
	for _, program := range b.Programs {
		top, _, _ := strings.Cut(program[1:], "/")
		if !slices.Contains(shown, "/"+top) {
			shown = append(shown, "/"+top)
		}
	}
	for _, path := range shown {
		err = errors.Join(err, show(path))
	}
	if err = errors.Join(err, os.Chmod(newRoot+"/tmp", fs.ModeSticky|0o777)); err != nil {
		return nil, fmt.Errorf("cannot furnish Samba's root directory: %w", err)
	}
	device, err := fusedev.Mount(newRoot+sharesDir, fusedev.Options{Source: "shares", AllowOther: true})
	if err != nil {
		return nil, err
	}
	// Letting go of the old root keeps the sandbox from holding the host's mounts busy.
	if err = unix.Chdir(newRoot); err == nil {
		if err = unix.PivotRoot(".", "."); err == nil {
			err = errors.Join(unix.Unmount(".", unix.MNT_DETACH), unix.Chdir("/"))
		}
	}
	if err != nil {
		device.Close()
		return nil, fmt.Errorf("cannot enter Samba's root directory: %w", err)
	}
	return device, nil
}

// show makes one of the host's files or directories, if it has it, appear in the new root.
func show(path string) error {
	info, err := os.Lstat(path)
	switch to := filepath.Join(newRoot, path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode()&fs.ModeSymlink != 0:
		target, err := os.Readlink(path)
		return errors.Join(err, os.Symlink(target, to))
	case info.IsDir():
		err = os.MkdirAll(to, 0o755)
		return errors.Join(err, unix.Mount(path, to, "", unix.MS_BIND|unix.MS_REC, ""))
	default:
		err = os.WriteFile(to, nil, 0o644)
		return errors.Join(err, unix.Mount(path, to, "", unix.MS_BIND, ""))
	}
}

func raiseLoopback() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }() // it has carried nothing
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK | unix.IFF_RUNNING)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request)
}
