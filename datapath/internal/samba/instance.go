package samba

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"flexsh/datapath/internal/fusefs"
	"flexsh/datapath/spec"
	"flexsh/internal/fusedev"
	"flexsh/internal/gate"
)

// instance is one run of smbd, with its sandbox and its mount. It implements fusefs.Samba.
type instance struct {
	box   *sandbox
	mount *fusefs.Mount
	// wanted is the server's latest state, which the mount follows at once. Samba has been told of applied.
	wanted  *atomic.Pointer[config]
	applied *config
	// shareACLs holds those that Samba has been told, by the share's name in lower case.
	shareACLs map[string]string

	mu      sync.Mutex
	clients map[int]net.Conn // by the port from which the node reaches smbd for them
	byPID   map[uint32]string
}

// launch returns once smbd listens.
func launch(ctx context.Context, env Env, vserverID string, wanted *atomic.Pointer[config], log *slog.Logger) (_ *instance, err error) {
	p, err := findPrograms()
	if err != nil {
		return nil, err
	}
	outside, err := os.Readlink("/proc/self/ns/mnt")
	if err != nil {
		return nil, err
	}
	in := &instance{wanted: wanted, shareACLs: map[string]string{}, clients: map[int]net.Conn{}, byPID: map[uint32]string{}}
	if in.box, err = startSandbox(p, log); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			in.hangUp()
			in.await()
		}
	}()
	device, err := in.box.do(ctx, order{Build: &build{Outside: outside, Programs: []string{p.smbd, p.net, p.sharesec, p.smbcontrol}}})
	if err != nil {
		return nil, err
	}
	defer device.Close()
	in.mount, err = fusefs.Serve(ctx, device, fusefs.Options{
		Namespace: env.Namespace, VserverID: vserverID, Samba: in, Log: log,
		Waiting: func(what string) { log.Warn("an SMB request is waiting", "for", what) },
	})
	if err != nil {
		return nil, err
	}
	if err := in.configure(ctx); err != nil {
		return nil, err
	}
	if err := in.box.run(ctx, p.net, "setlocalsid", machineSID().String()); err != nil {
		return nil, err
	}
	if _, err := in.box.do(ctx, order{Start: []string{p.smbd, "--foreground", "--no-process-group", "--debug-stdout"}}); err != nil {
		return nil, err
	}
	return in, nil
}

// configure brings Samba up to date. A share's ACL is set before the share can be reached.
func (in *instance) configure(ctx context.Context) error {
	c := in.wanted.Load()
	if c == in.applied {
		return nil
	}
	write := func() error {
		_, err := in.box.do(ctx, order{Write: c.files()})
		return err
	}
	if in.applied == nil {
		// sharesec needs a configuration, and nothing is served yet.
		if err := write(); err != nil {
			return err
		}
	}
	for i, share := range c.Shares {
		key, acl := strings.ToLower(share.Name), c.sddl(&c.Shares[i])
		if told, ever := in.shareACLs[key]; acl != told && (ever || acl != openToAll) {
			if err := in.box.run(ctx, in.box.sharesec, "--force", "--setsddl="+acl, "--", share.Name); err != nil {
				return err
			}
			in.shareACLs[key] = acl
		}
	}
	if in.applied != nil {
		if err := write(); err != nil {
			return err
		}
		if err := in.box.run(ctx, in.box.smbcontrol, "all", "reload-config"); err != nil {
			return err
		}
	}
	in.applied = c
	return nil
}

// verify checks that Samba is recent enough and whole.
func (in *instance) verify(ctx context.Context) error {
	for _, module := range []string{"acl_xattr", "streams_xattr"} {
		script := `test -f "$("$0" -b | sed -n 's/^ *MODULESDIR: //p')/vfs/$1.so"`
		if in.box.run(ctx, "/bin/sh", "-c", script, in.box.smbd, module) != nil {
			return fmt.Errorf("Samba lacks its module %s. Install the package samba-vfs-modules", module)
		}
	}
	script := `"$0" -V | { IFS=' .' read -r _ major minor _; test $((major * 100 + minor)) -ge 417; }`
	if in.box.run(ctx, "/bin/sh", "-c", script, in.box.smbd) != nil {
		return fmt.Errorf("%s is too old. Install Samba 4.17 or later", filepath.Base(in.box.smbd))
	}
	conn, err := in.dial(ctx)
	if err != nil {
		return err
	}
	return conn.Close()
}

func (in *instance) dial(ctx context.Context) (*net.TCPConn, error) {
	file, err := in.box.do(ctx, order{Dial: true})
	if err != nil {
		return nil, err
	}
	return fusedev.Adopt[*net.TCPConn](file)
}

// relay passes bytes both ways until either side hangs up.
func (in *instance) relay(client net.Conn, smbd *net.TCPConn) {
	defer smbd.Close()
	port := smbd.LocalAddr().(*net.TCPAddr).Port
	in.mu.Lock()
	if in.clients == nil {
		in.mu.Unlock()
		return
	}
	in.clients[port] = client
	in.mu.Unlock()
	// However either direction ends, the connection is over.
	var copying sync.WaitGroup
	copying.Go(func() {
		_, _ = io.Copy(smbd, client)
		smbd.Close()
	})
	if passLogin(client, smbd) == nil {
		gate.Trust(client)
		_, _ = io.Copy(client, smbd)
	}
	client.Close()
	smbd.Close()
	copying.Wait()
	in.mu.Lock()
	defer in.mu.Unlock()
	delete(in.clients, port)
	clear(in.byPID)
}

// passLogin copies smbd's replies up to the one that lets a user in (MS-SMB2 2.1, 2.2.1 and 2.2.6).
func passLogin(client io.Writer, smbd io.Reader) error {
	const sessionSetup, guestOrAnonymous = 1, 3
	var head struct {
		Magic        [4]byte
		_            [4]byte
		Status       uint32
		Command      uint16
		_            [52]byte
		SessionFlags uint16
	}
	for {
		var length [4]byte
		if _, err := io.ReadFull(smbd, length[:]); err != nil {
			return err
		}
		frame := append(length[:], make([]byte, binary.BigEndian.Uint32(length[:])&0xffffff)...)
		if _, err := io.ReadFull(smbd, frame[4:]); err != nil {
			return err
		}
		if _, err := client.Write(frame); err != nil {
			return err
		}
		if _, err := binary.Decode(frame[4:], binary.LittleEndian, &head); err == nil && string(head.Magic[:]) == "\xfeSMB" &&
			head.Command == sessionSetup && head.Status == 0 && head.SessionFlags&guestOrAnonymous == 0 {
			return nil
		}
	}
}

// hangUp drops the clients before anything can fail their requests, so that
// they reconnect rather than see errors. It then ends the sandbox, and does not wait.
func (in *instance) hangUp() {
	in.mu.Lock()
	for _, client := range in.clients {
		client.Close()
	}
	in.clients = nil
	in.mu.Unlock()
	in.box.end()
}

// await follows hangUp, and returns once nothing is left of the instance and its locks.
func (in *instance) await() {
	if in.mount != nil {
		in.mount.Close()
	}
	<-in.box.exited
}

func (in *instance) Share(folder string) *spec.SMBShare { return in.wanted.Load().folders[folder] }

func (in *instance) Admits(uid uint32) bool { return in.wanted.Load().uids[uid] }

func (in *instance) SID(uid uint32) []uint32 {
	if _, known := in.wanted.Load().uids[uid]; !known {
		return nil
	}
	return sidOf(uid)
}

func (in *instance) ClientOf(pid uint32) string {
	in.mu.Lock()
	addr, known := in.byPID[pid]
	in.mu.Unlock()
	if known {
		return addr
	}
	ports := in.box.peerPorts(pid)
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, port := range ports {
		if client := in.clients[port]; client != nil {
			addr, _, _ = net.SplitHostPort(client.RemoteAddr().String())
			in.byPID[pid] = addr
		}
	}
	return addr
}

func (in *instance) Abandoned(pid uint32) bool {
	return in.ClientOf(pid) == "" && len(in.box.peerPorts(pid)) > 0
}
