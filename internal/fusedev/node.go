package fusedev

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// A node serves mounts on a socket in a folder that only its owner can enter,
// which is all the authentication there is: the owner can read the volumes' files anyway.
//
// The mounting process sends a Request and gets a Status. If it likes that, it
// mounts a device, sends it with the Request again and gets a second Status.
// Further ones say what requests wait for. The mount lasts until either side hangs up.

// folderName is the name of that folder, in the node's directory.
const folderName = "fuse"

// Request names a directory.
type Request struct {
	Version       int
	Vserver, Path string
}

// Version is that of the exchange.
const Version = 1

// Status is a message from the node.
type Status struct {
	Node string
	// NoVserver says that the node's cluster has none of that name, and Stores that the node has the directory's volume.
	NoVserver, Stores bool
	VserverID         string
	Error             string
	Waiting           string
	Unmounted         bool
}

// withSocket calls use with an address that is short enough however long the directory's path is.
func withSocket[T any](nodeDir string, use func(*net.UnixAddr) (T, error)) (result T, err error) {
	folder, err := os.Open(filepath.Join(nodeDir, folderName))
	if err != nil {
		return result, err
	}
	defer folder.Close()
	return use(&net.UnixAddr{Net: network, Name: fmt.Sprintf("/proc/self/fd/%d/socket", folder.Fd())})
}

// Listen opens a node's socket.
func Listen(nodeDir string) (*net.UnixListener, error) {
	folder := filepath.Join(nodeDir, folderName)
	if err := errors.Join(os.MkdirAll(folder, 0o700), os.Chmod(folder, 0o700)); err != nil {
		return nil, err
	}
	return withSocket(nodeDir, func(addr *net.UnixAddr) (*net.UnixListener, error) {
		_ = os.Remove(addr.Name) // the last run's
		l, err := net.ListenUnix(network, addr)
		if err != nil {
			return nil, err
		}
		l.SetUnlinkOnClose(false) // by then the address would mean another folder
		if err := os.Chmod(addr.Name, 0o600); err != nil {
			l.Close()
			return nil, err
		}
		return l, nil
	})
}

// Dial connects to the node that is running in a directory.
func Dial(nodeDir string) (*net.UnixConn, error) {
	return withSocket(nodeDir, func(addr *net.UnixAddr) (*net.UnixConn, error) { return net.DialUnix(network, nil, addr) })
}
