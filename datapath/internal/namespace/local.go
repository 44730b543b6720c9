package namespace

import (
	"context"

	"flexsh/datapath/export"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// ProtocolFUSE is the protocol of "flexsh mount". No export rule names it.
const ProtocolFUSE spec.Protocol = "fuse"

// isLocal reports whether a protocol's callers come through the node's own
// kernel. Their identities are proved, by that kernel or by a password, so no
// export policy applies to them.
func isLocal(p spec.Protocol) bool { return p == spec.ProtocolCIFS || p == ProtocolFUSE }

// offersLocally is always true of SMB, which is stopped by ending its server.
func (vs *vserver) offersLocally(p spec.Protocol) bool {
	return p == spec.ProtocolCIFS || p == ProtocolFUSE && !vs.Stopped
}

var localGrant = export.Grant{Rule: &spec.ExportRule{AllowSUID: true}, Read: true, Write: true}

// Enter returns the directory at a path in the caller's Vserver. It follows no symbolic link.
func (n *Namespace) Enter(ctx context.Context, caller Caller, dirPath string) (File, error) {
	if err := n.awaitReady(ctx); err != nil {
		return File{}, err
	}
	vs, root := n.vserver(caller.VserverID)
	if vs == nil {
		return File{}, vfs.ErrNotFound
	}
	v, dir, err := n.walk(ctx, root, dirPath, func(v *volume) error {
		if v == nil || !v.served() {
			return vfs.ErrNotFound
		}
		return nil
	})
	if err != nil {
		return File{}, err
	}
	return n.enter(ctx, caller, vs, v, dir)
}

// VserverID returns the ID of the Vserver with a name, or "".
func (n *Namespace) VserverID(ctx context.Context, name string) (string, error) {
	if err := n.awaitReady(ctx); err != nil {
		return "", err
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	for id, vs := range n.vservers {
		if vs.Name == name {
			return id, nil
		}
	}
	return "", nil
}

// Node returns the name of the node that stores the file's volume.
func (f File) Node() string { return f.volume.Node }

// IsRemote reports whether that is another node, which can restart while this one goes on.
func (f File) IsRemote() bool { return f.volume.Node != f.ns.clients.node }

// Xattrs returns the file's extended attributes.
func (f File) Xattrs(ctx context.Context) ([]vfs.Xattr, error) { return f.fs.Xattrs(ctx, f.ID) }
