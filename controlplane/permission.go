package controlplane

import (
	"context"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

func (c *Client) changePermission(ctx context.Context, p model.PeerPermission, isNew bool, rules func(tx *state.Tx, key string) error) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		key := state.Key(p.PeerCluster, p.Vserver)
		if peer, _ := clusterPeers.Get(tx.State, p.PeerCluster); peer.Remote.ID == "" {
			return model.Errorf(model.NotPeered, `This cluster is not peered with %q. Run "cluster peer create" on both first.`, p.PeerCluster)
		}
		if _, err := dataVserver(tx.State, p.Vserver); err != nil && p.Vserver != model.AllVservers {
			return err
		}
		switch _, exists := permissions.Get(tx.State, key); {
		case exists && isNew:
			return model.Errorf(model.Duplicate, `Cluster %q has a permission for Vserver %q already. Change it with "vserver peer permission modify".`, p.PeerCluster, p.Vserver)
		case !exists && !isNew:
			return model.Errorf(model.NotFound, `Cluster %q has no permission for Vserver %q. "vserver peer permission show" lists those there are.`, p.PeerCluster, p.Vserver)
		}
		return rules(tx, key)
	})
}

func (c *Client) putPermission(ctx context.Context, p model.PeerPermission, isNew bool) error {
	return c.changePermission(ctx, p, isNew, func(tx *state.Tx, key string) error {
		permissions.Put(tx, key, p)
		return checkApplications(p.Applications)
	})
}

// CreatePeerPermission lets a peer cluster's Vservers peer without being accepted.
func (c *Client) CreatePeerPermission(ctx context.Context, p model.PeerPermission) error {
	return c.putPermission(ctx, p, true)
}

// ModifyPeerPermission changes a permission's applications.
func (c *Client) ModifyPeerPermission(ctx context.Context, p model.PeerPermission) error {
	return c.putPermission(ctx, p, false)
}

// DeletePeerPermission deletes a permission. Existing peerings stay.
func (c *Client) DeletePeerPermission(ctx context.Context, peerCluster, vserver string) error {
	return c.changePermission(ctx, model.PeerPermission{PeerCluster: peerCluster, Vserver: vserver}, false, func(tx *state.Tx, key string) error {
		permissions.Delete(tx, key)
		return nil
	})
}
