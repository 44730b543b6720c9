package controlplane

import (
	"cmp"
	"context"

	"flexsh/controlplane/model"
)

func noNFS(vserver string) error {
	return model.Errorf(model.NotFound, `Vserver %q has no NFS server. Create it with "vserver nfs create".`, vserver)
}

func defaultNFSServer() model.NFSServer {
	return model.NFSServer{Enabled: true, V3: true, V40: true, V41: true, MaxTransferBytes: 1 << 20, V4LeaseSeconds: 30, V4GraceSeconds: 45}
}

func applyNFS(v *vserverRow, nfs model.NFSServer, r model.NFSSettings) error {
	set(&nfs.Enabled, r.Enabled)
	set(&nfs.V3, r.V3)
	set(&nfs.V40, r.V40)
	set(&nfs.V41, r.V41)
	set(&nfs.V4LeaseSeconds, r.V4LeaseSeconds)
	set(&nfs.V4GraceSeconds, r.V4GraceSeconds)
	set(&nfs.MaxTransferBytes, r.MaxTransferBytes)
	v.NFS = &nfs
	return cmp.Or(
		between("largest transfer", nfs.MaxTransferBytes, 8192, 1<<20, "from 8192 to 1048576 bytes"),
		between("NFSv4 lease", nfs.V4LeaseSeconds, 10, 179, "from 10 to 179 seconds"),
		// A client that is idle learns of a restart only when it next renews its lease.
		between("NFSv4 grace period", nfs.V4GraceSeconds, nfs.V4LeaseSeconds+1, 180, "longer than the lease, and at most 180 seconds"),
	)
}

// CreateNFS gives a Vserver an NFS server.
func (c *Client) CreateNFS(ctx context.Context, r model.NFSSettings) error {
	return c.changeVserver(ctx, r.Vserver, func(v *vserverRow) error {
		if v.NFS != nil {
			return model.Errorf(model.Duplicate, `Vserver %q has an NFS server already. Change it with "vserver nfs modify".`, v.Name)
		}
		return applyNFS(v, defaultNFSServer(), r)
	})
}

// ModifyNFS changes a Vserver's NFS server.
func (c *Client) ModifyNFS(ctx context.Context, r model.NFSSettings) error {
	return c.changeVserver(ctx, r.Vserver, func(v *vserverRow) error {
		if v.NFS == nil {
			return noNFS(v.Name)
		}
		return applyNFS(v, *v.NFS, r)
	})
}

// DeleteNFS deletes a Vserver's NFS server.
func (c *Client) DeleteNFS(ctx context.Context, vserver string) error {
	return c.changeVserver(ctx, vserver, func(v *vserverRow) error {
		if v.NFS == nil {
			return noNFS(v.Name)
		}
		v.NFS = nil
		return nil
	})
}
