package namespace

import (
	"context"
	"fmt"
	"net/netip"

	"flexsh/datapath/export"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// Caller is the sender of a request, before any export policy has mapped it.
type Caller struct {
	VserverID string
	Addr      netip.Addr
	Protocol  spec.Protocol
	Flavor    spec.Flavor
	Cred      vfs.Cred
}

func (vs *vserver) offers(p spec.Protocol) bool {
	return p == spec.ProtocolNFS3 && vs.NFSv3 || p == spec.ProtocolNFS4 && (vs.NFSv40 || vs.NFSv41)
}

func (vs *vserver) grant(v *volume, c Caller) export.Grant {
	if isLocal(c.Protocol) {
		return localGrant
	}
	return export.Check(vs.ExportPolicies[v.ExportPolicy], export.Client{
		Addr: c.Addr, Protocol: c.Protocol, Flavor: c.Flavor, Root: c.Flavor == spec.FlavorSys && c.Cred.IsRoot(),
	})
}

// access is one request's admission to one volume.
type access struct {
	ns      *Namespace
	caller  Caller
	vserver *vserver
	volume  *volume
	grant   export.Grant
	who     vfs.Cred
	fs      vfs.FS
}

// Open returns the file that a handle names, if the export policy lets the
// caller read its volume. The File is good for one request.
func (n *Namespace) Open(ctx context.Context, caller Caller, handle []byte) (File, error) {
	return n.resolve(ctx, caller, handle, n.enter)
}

// OpenToUnlock is Open for giving up a lock, which must work while the volume is
// offline or unmounted: the lock would outlast that, and its holder never asks again.
func (n *Namespace) OpenToUnlock(ctx context.Context, caller Caller, handle []byte) (File, error) {
	return n.resolve(ctx, caller, handle, n.admit)
}

func (n *Namespace) resolve(
	ctx context.Context, caller Caller, handle []byte, enter func(context.Context, Caller, *vserver, *volume, vfs.FileID) (File, error),
) (File, error) {
	if err := n.awaitReady(ctx); err != nil {
		return File{}, err
	}
	vs, _ := n.vserver(caller.VserverID)
	if vs == nil {
		return File{}, vfs.ErrStale
	}
	key, id, err := vs.signer.check(handle)
	if err != nil {
		return File{}, err
	}
	// An error would make mounted clients drop the writes that they still hold.
	if !vs.offers(caller.Protocol) && !vs.offersLocally(caller.Protocol) {
		return File{}, &vfs.WaitError{For: fmt.Sprintf("Vserver %q to serve %s again", vs.Name, caller.Protocol)}
	}
	return enter(ctx, caller, vs, n.volume(key), id)
}

// enter admits a caller to v, which may be nil.
func (n *Namespace) enter(ctx context.Context, caller Caller, vs *vserver, v *volume, id vfs.FileID) (File, error) {
	if v != nil && !v.served() {
		return File{}, vfs.ErrStale
	}
	return n.admit(ctx, caller, vs, v, id)
}

// admit is enter whether or not v is served.
func (n *Namespace) admit(ctx context.Context, caller Caller, vs *vserver, v *volume, id vfs.FileID) (File, error) {
	if v == nil || v.VserverID != vs.ID || v.hides(id) {
		return File{}, vfs.ErrStale
	}
	a := &access{ns: n, caller: caller, vserver: vs, volume: v, grant: vs.grant(v, caller), who: caller.Cred}
	if !a.grant.Read {
		return File{}, vfs.ErrAccess
	}
	if a.grant.Anonymous {
		a.who = vfs.Cred{UID: a.grant.Rule.AnonUID, GID: a.grant.Rule.AnonUID}
	}
	var err error
	a.fs, err = n.open(ctx, &v.Volume)
	return File{ID: id, access: a}, err
}

func (v *volume) hides(id vfs.FileID) bool { return id.Snapshot != 0 && !v.SnapdirAccess }

// HandleOf returns the handle of a file in the same volume.
func (a *access) HandleOf(id vfs.FileID) Handle { return a.vserver.signer.sign(a.volume.key, id) }

// FSIDOf identifies the file system of a file in the same volume. Each snapshot
// counts as one, because it repeats the volume's inode numbers.
func (a *access) FSIDOf(id vfs.FileID) uint64 { return a.volume.key.number() + uint64(id.Snapshot) }

// MaxTransfer returns the most bytes that one read or write may carry.
func (a *access) MaxTransfer() uint32 {
	if n := a.vserver.MaxTransferBytes; n != 0 && n < vfs.MaxIO {
		return n
	}
	return vfs.MaxIO
}

// Admit counts a request that is neither a read nor a write, and waits for its
// turn under the volume's QoS limit. Read and Write do that themselves.
func (a *access) Admit(ctx context.Context) error {
	if _, err := a.ns.limiterOf(a.volume).admit(ctx, 0); err != nil {
		return err
	}
	a.volume.otherOps.Add(1)
	return nil
}

// permitted drops what the export rule does not let a client set.
func (a *access) permitted(set vfs.SetAttr) vfs.SetAttr {
	if set.Mode != nil && !a.grant.Rule.AllowSUID {
		set.Mode = new(*set.Mode &^ (vfs.ModeSetUID | vfs.ModeSetGID))
	}
	return set
}
