package fusedev

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

// helper mounts for users who may not. It is in Debian's package fuse3.
const helper = "fusermount3"

// Pair returns the two ends of a connection, one of them for a child process.
func Pair() (ours *net.UnixConn, theirs *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	theirs = os.NewFile(uintptr(fds[1]), "socket")
	if ours, err = Adopt[*net.UnixConn](os.NewFile(uintptr(fds[0]), "socket")); err != nil {
		theirs.Close()
		return nil, nil, err
	}
	return ours, theirs, nil
}

// Mount mounts a new device on a directory, and returns the device. Whatever
// uses the directory waits until the device is served or closed.
func Mount(dir string, o Options) (*os.File, error) {
	// The device must block, which one from os.OpenFile does not.
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf(`FUSE is not available (/dev/fuse: %w); install the package fuse3 and run "modprobe fuse", or give this user or container the device`, err)
	}
	device, flags, options := os.NewFile(uintptr(fd), "/dev/fuse"), uintptr(unix.MS_NOSUID|unix.MS_NODEV), ""
	if o.AllowOther {
		options += ",allow_other"
	}
	if o.ReadOnly {
		flags |= unix.MS_RDONLY
		options += ",ro"
	}
	err = unix.Mount(o.Source, dir, "fuse.flexsh", flags, fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=%d%s", fd, os.Geteuid(), os.Getegid(), options))
	if err == nil {
		return device, nil
	}
	if device.Close(); !errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("cannot mount on %s: %w", dir, err)
	}
	ours, theirs, err := Pair()
	if err != nil {
		return nil, err
	}
	defer ours.Close()
	err = runHelper(theirs, "-o", "subtype=flexsh,fsname="+strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(o.Source)+options, "--", dir)
	if theirs.Close(); err != nil {
		return nil, err
	}
	if _, device, err = receive(ours); device == nil {
		return nil, errors.Join(errors.New(helper+" gave no device"), err)
	}
	return device, nil
}

// Unmount detaches a mount even if it is in use.
func Unmount(dir string) error {
	// Forcing fails the requests that are waiting, so that their processes can end.
	if err := unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); !errors.Is(err, unix.EPERM) {
		return err
	}
	return runHelper(nil, "-u", "-z", "--", dir)
}

func runHelper(socket *os.File, args ...string) error {
	cmd := exec.Command(helper, args...)
	cmd.Env, cmd.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{socket}
	output, err := cmd.CombinedOutput()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return errors.New("mounting without root needs " + helper + "; install the package fuse3")
	case err != nil:
		return fmt.Errorf("%s (%w)", bytes.TrimSpace(output), err)
	}
	return nil
}
