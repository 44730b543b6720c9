package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strconv"
	"time"

	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
	"flexsh/internal/oncrpc"
)

// mountPatience bounds the whole of reaching an export.
const mountPatience = 30 * time.Second

// Export is a directory that an NFSv3 server offers.
type Export struct {
	Host, Path string
	// A port of zero is asked of the portmapper.
	Port, MountPort, PortmapPort uint16
}

// ParseExport reads "nfs://HOST[:PORT]/PATH[?mountport=PORT]".
func ParseExport(text string) (Export, error) {
	errForm := errors.New("write nfs://HOST[:PORT]/PATH, and add ?mountport=PORT if MOUNT has a port of its own")
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "nfs" || u.Hostname() == "" || u.Path == "" || u.User != nil || u.Fragment != "" {
		return Export{}, errForm
	}
	port := func(digits string) uint16 {
		n, parseErr := strconv.ParseUint(digits, 10, 16)
		if parseErr != nil || n == 0 {
			err = errForm
		}
		return uint16(n)
	}
	e := Export{Host: u.Hostname(), Path: u.Path, PortmapPort: 111}
	if u.Port() != "" {
		e.Port = port(u.Port())
	}
	if e.MountPort = e.Port; u.RawQuery != "" {
		if e.MountPort = port(u.Query().Get("mountport")); len(u.Query()) != 1 {
			err = errForm
		}
	}
	return e, err
}

func (e Export) address(port uint16) string { return net.JoinHostPort(e.Host, strconv.Itoa(int(port))) }

// String returns the export as HOST[:PORT]/PATH.
func (e Export) String() string {
	if e.Port == 0 {
		return e.Host + e.Path
	}
	return e.address(e.Port) + e.Path
}

func (e Export) dial(ctx context.Context, port uint16, program uint32) (*nfsclient.Client, error) {
	if port == 0 {
		var err error
		if port, err = oncrpc.GetPort(ctx, e.address(e.PortmapPort), program, nfs3.Version); err != nil {
			return nil, fmt.Errorf("ask the portmapper: %w", err)
		}
	}
	return nfsclient.Dial(ctx, e.address(port))
}

// Clients are the connections of several writers to one directory.
type Clients []NFSFolder

// Folders returns the clients as Workload.Write takes them.
func (c Clients) Folders() (folders []Folder) {
	for _, each := range c {
		folders = append(folders, each)
	}
	return folders
}

// At returns the same clients in another directory.
func (c Clients) At(dir NFSFolder) (moved Clients) {
	for _, each := range c {
		moved = append(moved, each.At(dir.Root))
	}
	return moved
}

// Close ends the connections.
func (c Clients) Close() {
	for _, each := range c {
		each.Client.Close()
	}
}

// Mount connects some clients, as the user who runs this process.
func (e Export) Mount(ctx context.Context, count int) (clients Clients, err error) {
	defer func() {
		if err != nil {
			clients.Close()
			hint := "check the address and the path"
			if errors.Is(err, nfs3.ErrAccess) || errors.Is(err, nfs3.ErrPerm) || errors.Is(err, oncrpc.ErrDenied) {
				hint = "the export must admit this host, from ports above 1023"
			}
			clients, err = nil, cmp.Or(context.Cause(ctx), fmt.Errorf("cannot mount %s (%w); %s", e, err, hint))
		}
	}()
	limited, cancel := context.WithTimeout(ctx, mountPatience)
	defer cancel()
	uid, gid := uint32(os.Getuid()), uint32(os.Getgid())
	mounter, err := e.dial(limited, e.MountPort, nfs3.MountProgram)
	if err != nil {
		return nil, err
	}
	defer mounter.Close()
	root, err := mounter.As(uid, gid).MountHandle(limited, e.Path)
	for err == nil && len(clients) < count {
		var c *nfsclient.Client
		if c, err = e.dial(limited, e.Port, nfs3.Program); err == nil {
			clients = append(clients, NFSFolder{nfsclient.Mount{Client: c.As(uid, gid), Root: root}})
		}
	}
	return clients, err
}
