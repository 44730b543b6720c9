package lab

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/internal/hosting"
)

// Ports are drawn from below the range that hosts give to outgoing connections,
// so that a lab's own are still free when it starts again.
const (
	firstPort, portCount = 20000, 12000
	portAttempts         = 100
)

func loopback(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), port)
}

func endpointKey(cluster, vserver, protocol string) string {
	return cluster + "/" + vserver + "/" + protocol
}

// listen gives a node its share of an endpoint, which stays open until the lab closes.
func (l *Lab) listen(cluster, vserver, protocol string, node int) (net.Listener, error) {
	key := endpointKey(cluster, vserver, protocol)
	l.socketsMu.Lock()
	defer l.socketsMu.Unlock()
	if l.sockets[key] == nil {
		listener, err := l.bind(key)
		if err != nil {
			return nil, err
		}
		s := &socket{TCPListener: listener, takers: map[int]*taker{}}
		l.sockets[key] = s
		l.background.Go(func() { s.deal(l.ctx) })
	}
	return l.sockets[key].share(node), nil
}

// bind opens an endpoint on the port it had, or on a new one if it had none or that is taken.
func (l *Lab) bind(key string) (listener *net.TCPListener, err error) {
	ports := l.snapshot().Ports
	if port := ports[key]; port != 0 {
		if listener, err = net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(loopback(port))); err == nil {
			return listener, nil
		}
		l.logger("lab").Warn("an endpoint's port is taken, so it moves to another", "endpoint", key, "error", err)
	}
	for range portAttempts {
		port := uint16(firstPort + rand.IntN(portCount))
		if slices.Contains(slices.Collect(maps.Values(ports)), port) {
			continue
		}
		if listener, err = net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(loopback(port))); err == nil {
			if err = l.change(func(s *state) { s.Ports[key] = port }); err == nil {
				return listener, nil
			}
			_ = listener.Close()
			break
		}
	}
	return nil, fmt.Errorf("cannot listen on 127.0.0.1: %w", err)
}

// Endpoints implements hosting.Lab.
func (l *Lab) Endpoints() (list []hosting.Endpoint) {
	ports := l.snapshot().Ports
	for _, c := range l.running() {
		view := c.view()
		// The mount line is for a Vserver's first volume below its root.
		paths := map[string]string{}
		for _, v := range slices.Backward(view.Volumes()) {
			if v.Junction.ParentID != "" {
				paths[v.Vserver] = v.Junction.Path
			}
		}
		for _, v := range view.Vservers() {
			if port := ports[endpointKey(c.name, v.Name, "nfs")]; v.Type == model.DataVserver && port != 0 {
				list = append(list, hosting.Endpoint{
					Cluster: c.name, Vserver: v.Name, Protocol: "nfs", Address: loopback(port),
					Command: fmt.Sprintf("mount -t nfs -o vers=3,tcp,nolock,port=%d,mountport=%[1]d %s /mnt", port, shellWord("127.0.0.1:"+max(paths[v.Name], "/"))),
				})
			}
			if port := ports[endpointKey(c.name, v.Name, "smb")]; v.CIFS != nil && port != 0 {
				list = append(list, hosting.Endpoint{Cluster: c.name, Vserver: v.Name, Protocol: "smb", Address: loopback(port), Command: smbLogin(view, v.Name, port)})
			}
		}
		port := ports[endpointKey(c.name, c.name, "ssh")]
		e := hosting.Endpoint{Cluster: c.name, Vserver: c.name, Protocol: "ssh", Address: loopback(port), Command: fmt.Sprintf("ssh -p %d admin@127.0.0.1", port)}
		e.Fingerprint = c.host().LatestPlane().Console().SSHFingerprint()
		web := loopback(ports[endpointKey(c.name, c.name, "https")])
		list = append(list, e, hosting.Endpoint{Cluster: c.name, Vserver: c.name, Protocol: "https", Address: web, Command: "https://" + web.String() + "/"})
		for _, certificate := range view.Certificates() {
			list[len(list)-1].Fingerprint = certificate.Fingerprint
		}
	}
	return list
}

// smbLogin returns a command line for a Vserver's first share and user.
func smbLogin(view controlplane.View, vserver string, port uint16) string {
	share, user := "SHARE", "USER"
	if i := slices.IndexFunc(view.Shares(), func(s model.Share) bool { return s.Vserver == vserver }); i >= 0 {
		share = view.Shares()[i].Name
	}
	if i := slices.IndexFunc(view.LocalUsers(), func(u model.LocalUser) bool { return u.Vserver == vserver }); i >= 0 {
		user = view.LocalUsers()[i].Name
	}
	return fmt.Sprintf("smbclient -p %d -U %s %s", port, shellWord(user), shellWord("//127.0.0.1/"+share))
}

var plainWord = regexp.MustCompile(`^[\w./:-]*$`)

// shellWord quotes text for a POSIX shell, if it needs it.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
