//go:build !linux

package fusedev

import (
	"errors"
	"net"
	"os"
)

var errNotLinux = errors.New("FUSE mounts and SMB need Linux; use NFS here")

// Pair fails.
func Pair() (*net.UnixConn, *os.File, error) { return nil, nil, errNotLinux }

// Mount fails.
func Mount(string, Options) (*os.File, error) { return nil, errNotLinux }

// Unmount fails.
func Unmount(string) error { return errNotLinux }
