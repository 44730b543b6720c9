package namespace

import (
	"context"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// The methods in this file are for clients that walk down from the Vserver's root themselves.

// Vserver returns a Vserver's desired state, which offers nothing if it does not exist.
func (n *Namespace) Vserver(ctx context.Context, id string) (*spec.Vserver, error) {
	if err := n.awaitReady(ctx); err != nil {
		return nil, err
	}
	if vs, _ := n.vserver(id); vs != nil {
		return &vs.Vserver, nil
	}
	return &spec.Vserver{}, nil
}

// Root returns the root directory of the Vserver's root volume.
func (n *Namespace) Root(ctx context.Context, caller Caller) (File, error) {
	if err := n.awaitReady(ctx); err != nil {
		return File{}, err
	}
	vs, root := n.vserver(caller.VserverID)
	switch {
	case vs == nil || !vs.offers(caller.Protocol):
		return File{}, vfs.ErrAccess
	case root == nil || !root.served():
		return File{}, vfs.ErrNotFound
	}
	return n.enter(ctx, caller, vs, root, vfs.Root())
}

// IsTop reports whether the file is the one that Root returns.
func (f File) IsTop() bool { return f.ID == vfs.Root() && !f.isMountedRoot() }

// MountedOn returns the number that the file has in its directory's listing.
func (f File) MountedOn() uint64 {
	if f.isMountedRoot() {
		return f.volume.junctionNumber()
	}
	return uint64(f.ID.Inode)
}

// Flavors returns the flavours with which the caller's host may read the file's volume.
func (f File) Flavors() []spec.Flavor { return f.vserver.readers(f.volume, f.caller, allFlavors()) }

// Owns reports whether the caller has an owner's powers over a file.
func (f File) Owns(attr *vfs.Attr) bool { return f.who.Owns(attr) }
