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

	"golang.org/x/crypto/ssh"

	"flexsh/commands"
	"flexsh/controlplane/model"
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

// listen opens an endpoint on the port it had, or on a new one if it had none or that is taken.
func (l *Lab) listen(cluster, vserver, protocol string) (listener net.Listener, err error) {
	key, ports := endpointKey(cluster, vserver, protocol), l.snapshot().Ports
	if port := ports[key]; port != 0 {
		if listener, err = net.Listen("tcp4", loopback(port).String()); err == nil {
			return listener, nil
		}
		l.logger(nodeName(cluster, 0)).Warn("an endpoint's port is taken, so it moves to another", "endpoint", key, "error", err)
	}
	for range portAttempts {
		port := uint16(firstPort + rand.IntN(portCount))
		if slices.Contains(slices.Collect(maps.Values(ports)), port) {
			continue
		}
		if listener, err = net.Listen("tcp4", loopback(port).String()); err == nil {
			if err = l.change(func(s *state) { s.Ports[key] = port }); err == nil {
				return listener, nil
			}
			listener.Close()
			break
		}
	}
	return nil, fmt.Errorf("cannot listen on 127.0.0.1: %w", err)
}

// Endpoints implements commands.Lab.
func (l *Lab) Endpoints() (list []commands.Endpoint) {
	ports := l.snapshot().Ports
	for _, c := range l.running() {
		view := c.console().LocalView()
		// The mount line is for a Vserver's first volume below its root.
		paths := map[string]string{}
		for _, v := range slices.Backward(view.Volumes()) {
			if v.Junction.ParentID != "" {
				paths[v.Vserver] = v.Junction.Path
			}
		}
		for _, v := range view.Vservers() {
			if port := ports[endpointKey(c.name, v.Name, "nfs")]; v.Type == model.DataVserver && port != 0 {
				list = append(list, commands.Endpoint{
					Cluster: c.name, Vserver: v.Name, Protocol: "nfs", Address: loopback(port),
					Command: fmt.Sprintf("mount -t nfs -o vers=3,tcp,nolock,port=%d,mountport=%[1]d %s /mnt", port, shellWord("127.0.0.1:"+max(paths[v.Name], "/"))),
				})
			}
		}
		port := ports[endpointKey(c.name, c.name, "ssh")]
		e := commands.Endpoint{Cluster: c.name, Vserver: c.name, Protocol: "ssh", Address: loopback(port), Command: fmt.Sprintf("ssh -p %d admin@127.0.0.1", port)}
		if key, err := ssh.NewPublicKey(c.nodes[0].Plane().SSHHostKey().Public()); err == nil {
			e.Fingerprint = ssh.FingerprintSHA256(key)
		}
		list = append(list, e)
	}
	return list
}

var plainWord = regexp.MustCompile(`^[\w./:-]*$`)

// shellWord quotes text for a POSIX shell, if it needs it.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
