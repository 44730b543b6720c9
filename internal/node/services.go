package node

import (
	"log/slog"
	"net"
	"net/netip"
	"runtime"

	"flexsh/commands"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest"
	"flexsh/internal/fusedev"
	"flexsh/shell"
)

// Ports are those that LIFs listen on. Zero turns a service off there.
type Ports struct {
	NFS, Portmap, SMB, SSH, HTTPS uint16
}

// StandardPorts returns the ports that clients use unless told otherwise.
func StandardPorts() Ports { return Ports{NFS: 2049, Portmap: 111, SMB: 445, SSH: 22, HTTPS: 443} }

// services lists what a member offers to clients, at its LIFs and at a lab's endpoints.
func (l *life) services(o Options) []controlplane.Service {
	return []controlplane.Service{
		{Protocol: "nfs", Policy: model.DataFilesPolicy, Port: o.Ports.NFS, Serve: l.data.ServeNFS},
		{
			Protocol: "portmap", Policy: model.DataFilesPolicy, Port: o.Ports.Portmap, Optional: true, LIFOnly: true,
			Wrap: func(at net.Listener, vserverID string) net.Listener { return l.hearRestarts(o, at, vserverID) },
			Serve: func(at net.Listener, vserverID string) {
				l.data.ServePortmap(at, vserverID, netip.AddrPortFrom(addressOf(at).Addr(), o.Ports.NFS))
			},
		},
		{Protocol: "smb", Policy: model.DataFilesPolicy, Port: o.Ports.SMB, Optional: true, Serve: l.data.ServeSMB, While: func(v model.Vserver) bool { return v.CIFS != nil }},
		{Protocol: "ssh", Policy: model.ManagementPolicy, Port: o.Ports.SSH, Serve: l.blocking(o.Log, func(at net.Listener) error {
			return shell.ServeSSH(l.ctx, at, commands.Door{Plane: l.plane})
		})},
		{Protocol: "https", Policy: model.ManagementPolicy, Port: o.Ports.HTTPS, Optional: true, Serve: l.blocking(o.Log, func(at net.Listener) error {
			return rest.Serve(l.ctx, at, rest.Options{Plane: l.plane, Shell: commands.Passthrough{}, Log: o.Log})
		})},
	}
}

// blocking adapts a server that runs until its listener is closed or the life ends.
func (l *life) blocking(log *slog.Logger, serve func(net.Listener) error) func(net.Listener, string) {
	return func(at net.Listener, _ string) {
		l.serving.Go(func() {
			if err := serve(at); err != nil {
				log.Error("cannot serve", "address", at.Addr(), "error", err)
			}
		})
	}
}

// serveMounts opens the socket for "flexsh mount", which a node can do without.
func (l *life) serveMounts(o Options) {
	if runtime.GOOS != "linux" {
		return
	}
	at, err := fusedev.Listen(o.Dir)
	if err != nil {
		o.Log.Warn("flexsh mount cannot reach this node", "error", err)
		return
	}
	l.data.ServeMounts(at)
}
