package controlplane

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"slices"
	"time"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

const (
	maxClusterPeers, maxPeerAddrs = 255, 64
	maxOfferTime                  = 7 * 24 * time.Hour
	maxPassphrase                 = 256
)

// clusterInfo returns what the cluster tells a peer in an IPspace of itself.
func clusterInfo(s *state.State, ipspace string, proposed model.Encryption) model.ClusterInfo {
	c := settingsOf(s).Cluster
	info := model.ClusterInfo{ID: c.ID, Name: c.Name, Serial: c.Serial, Release: c.Release, Proposed: proposed}
	for _, l := range lifs.Where(s, func(l model.LIF) bool {
		return l.ServicePolicy == model.InterclusterPolicy && l.IPspace == ipspace && l.Up
	}) {
		info.LIFs = append(info.LIFs, model.PeerLIF{Node: l.CurrentNode, Addr: l.Address.Addr()})
	}
	return info
}

func checkEncryption(s *state.State, proposed model.Encryption) error {
	if proposed == model.EncryptionNone && !settingsOf(s).PeerPolicy.UnencryptedPermitted {
		return model.Errorf(model.Forbidden, `The peering policy demands encryption. To do without, first run "cluster peer policy modify -is-unencrypted-access-permitted true".`)
	}
	return nil
}

func checkOffer(s *state.State, o model.Offer, now time.Time) error {
	if !o.Expires.After(now) || o.Expires.Sub(now) > maxOfferTime {
		return model.Errorf(model.Invalid, "An offer must expire in the future, and within 7 days. Give another -offer-expiration.")
	}
	for _, name := range o.AllowedVservers {
		if _, err := dataVserver(s, name); err != nil && name != model.AllVservers {
			return err
		}
	}
	return nil
}

func checkPeerCreate(s *state.State, r model.ClusterPeerCreate, row peerRow, now time.Time) error {
	if err := cmp.Or(ipspaceNamed(s, row.IPspace), checkEncryption(s, row.Proposed), checkOffer(s, *row.Offer, now)); err != nil {
		return err
	}
	own := clusterInfo(s, row.IPspace, "").LIFs
	for _, n := range nodes.Where(s, nil) {
		if !slices.ContainsFunc(own, func(l model.PeerLIF) bool { return l.Node == n.Name }) {
			return model.Errorf(model.WrongState, `Node %q has no intercluster LIF that is up in IPspace %q. Add one with "network interface create -service-policy default-intercluster".`, n.Name, row.IPspace)
		}
	}
	switch least := settingsOf(s).PeerPolicy.MinPassphraseLength; {
	case r.Generate && r.Passphrase != "":
		return model.Errorf(model.Invalid, "Generate a passphrase or give one, not both.")
	case !r.Generate && len(r.Addrs) == 0:
		return cause.NoPeerAddresses.Errorf(model.Invalid, "Give the other cluster's addresses with -peer-addrs, or make an offer with -generate-passphrase.")
	case !r.Generate && (len(r.Passphrase) < least || len(r.Passphrase) > maxPassphrase):
		return cause.PassphraseLength.Errorf(model.Invalid, "The passphrase must have %d to %d characters. Choose another.", least, maxPassphrase)
	case slices.ContainsFunc(own, func(l model.PeerLIF) bool { return slices.Contains(r.Addrs, l.Addr) }):
		return cause.OwnCluster.Errorf(model.Invalid, "That is an address of this cluster, which cannot peer with itself. Give the other cluster's intercluster addresses.")
	}
	return cmp.Or(between("number of addresses", len(r.Addrs), 0, maxPeerAddrs, "at most 64"),
		between("number of peers and offers", len(clusterPeers.Where(s, nil)), 0, maxClusterPeers-1, "at most 255"))
}

// CreateClusterPeer takes up another cluster's offer or, if it has none, makes one.
func (c *Client) CreateClusterPeer(ctx context.Context, r model.ClusterPeerCreate) (made model.ClusterPeerCreated, err error) {
	now := c.Now()
	row := peerRow{ClusterPeer: model.ClusterPeer{
		ID: uuid.NewString(), IPspace: cmp.Or(r.IPspace, model.DefaultIPspace), Addrs: r.Addrs, Proposed: cmp.Or(r.Proposed, model.EncryptionTLS), Created: now,
		Offer: &model.Offer{Generated: r.Generate, Expires: cmp.Or(r.Expires, now.Add(time.Hour)), AllowedVservers: r.AllowedVservers, Applications: r.Applications},
	}}
	if len(r.Applications) == 0 {
		row.Offer.Applications = []model.Application{model.SnapMirror, model.FlexCache}
	}
	row.Applications = row.Offer.Applications
	s, err := c.authorize(ctx, wholeCluster)
	if err == nil {
		err = checkPeerCreate(s, r, row, now)
	}
	if err != nil {
		return made, err
	}
	info := clusterInfo(s, row.IPspace, row.Proposed)
	for _, l := range info.LIFs {
		made.LocalAddrs = append(made.LocalAddrs, l.Addr)
	}
	var found taking
	if r.Generate {
		made.Passphrase = generatePassphrase()
		r.Passphrase, row.Name = made.Passphrase, "Clus_"+made.Passphrase[len(made.Passphrase)-4:]
	} else if found, err = c.p.offerTo(ctx, r, info); err != nil {
		return made, err
	} else {
		row.Name = found.Info.Name
	}
	if found.Proof == nil {
		row.Key = pki.Stretch(r.Passphrase, c.p.identity.Authority.Certificate)
	}
	err = c.change(ctx, wholeCluster, func(tx *state.Tx) (err error) {
		old, exists := clusterPeers.Get(tx.State, row.Name)
		if made.Peer = row.ClusterPeer; found.Proof != nil {
			made.Peer, err = pin(tx, row, found.Info, found.authority, now)
		} else if clusterPeers.Put(tx, row.Name, row); exists && old.Offer == nil {
			err = alreadyPeered(tx.State, row.Name)
		}
		return err
	})
	if err == nil && found.Proof != nil {
		_, err = c.PingPeers(ctx, made.Peer.Name)
	}
	return made, err
}

// generatePassphrase returns 24 characters.
func generatePassphrase() string {
	var random [18]byte
	_, _ = rand.Read(random[:]) // it never fails
	return base64.StdEncoding.EncodeToString(random[:])
}

func alreadyPeered(s *state.State, name string) error {
	return model.Errorf(model.Duplicate, `Cluster %q has a peer %q already. To peer afresh, first run "cluster peer delete -cluster %[2]s" on %[1]s.`, settingsOf(s).Cluster.Name, name)
}

// pin turns an offer into a peering with the cluster that proved its passphrase.
func pin(tx *state.Tx, row peerRow, remote model.ClusterInfo, authority []byte, now time.Time) (model.ClusterPeer, error) {
	here := settingsOf(tx.State).Cluster
	if old, exists := clusterPeers.First(tx.State, func(p peerRow) bool { return p.Offer == nil && (p.Name == remote.Name || p.Remote.ID == remote.ID) }); exists {
		return row.ClusterPeer, alreadyPeered(tx.State, old.Name)
	}
	if remote.ID == "" || remote.ID == here.ID || remote.Name == here.Name {
		return row.ClusterPeer, model.Errorf(model.Invalid, "Both clusters are named %q. Clusters must have different names to peer.", here.Name)
	}
	for _, name := range row.Offer.AllowedVservers {
		permissions.Put(tx, state.Key(remote.Name, name), model.PeerPermission{PeerCluster: remote.Name, Vserver: name, Applications: row.Offer.Applications})
	}
	clusterPeers.Delete(tx, row.Name)
	row.Name, row.Offer, row.Remote, row.Authority, row.Peered = remote.Name, nil, remote, authority, now
	if len(row.Addrs) == 0 {
		for _, l := range remote.LIFs {
			row.Addrs = append(row.Addrs, l.Addr)
		}
	}
	clusterPeers.Put(tx, row.Name, row)
	return row.ClusterPeer, cmp.Or(clusterNaming.check("a cluster", remote.Name), between("number of addresses", len(remote.LIFs), 1, maxPeerAddrs, "from 1 to 64"))
}

func clusterPeerNamed(s *state.State, name string) (peerRow, error) {
	return lookup(s, clusterPeers, name, "Peer cluster", name, "cluster peer show")
}

func (c *Client) changePeer(ctx context.Context, name string, rules func(*state.Tx, *peerRow) error) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		row, err := clusterPeerNamed(tx.State, name)
		if err == nil {
			err = rules(tx, &row)
		}
		clusterPeers.Put(tx, name, row)
		return err
	})
}

// ModifyClusterPeer changes a peer.
func (c *Client) ModifyClusterPeer(ctx context.Context, r model.ClusterPeerModify) error {
	s, err := c.authorize(ctx, wholeCluster)
	if err != nil {
		return err
	}
	if peer, _ := clusterPeers.Get(s, r.Name); peer.Remote.ID != "" {
		for _, addr := range r.Addrs {
			if path := c.p.probe(ctx, peer, model.PeerLIF{Addr: addr}); !path.Reachable {
				return model.Errorf(model.Unavailable, "Cluster %q does not answer at %s (%v). Every new address must answer.", r.Name, addr, path.Error)
			}
		}
	}
	err = c.changePeer(ctx, r.Name, func(tx *state.Tx, row *peerRow) error {
		if r.Addrs != nil {
			row.Addrs = r.Addrs
		}
		set(&row.Revoked, r.Revoked)
		set(&row.Proposed, r.Proposed)
		return cmp.Or(checkEncryption(tx.State, row.Proposed), between("number of addresses", len(row.Addrs), 0, maxPeerAddrs, "at most 64"))
	})
	if err == nil {
		_, err = c.PingPeers(ctx, r.Name) // which tells the peer
	}
	return err
}

// DeleteClusterPeer ends a peering on this side, or withdraws an offer.
func (c *Client) DeleteClusterPeer(ctx context.Context, name string) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		row, err := clusterPeerNamed(tx.State, name)
		if p, used := vserverPeers.First(tx.State, func(p model.VserverPeer) bool { return p.PeerCluster == name }); err == nil && used {
			return model.Errorf(model.InUse, `Vserver %q is still peered with %q of cluster %q. Run "vserver peer delete" first.`, p.Vserver, p.LocalName, name)
		}
		clusterPeers.Delete(tx, name)
		deleteWhere(tx, permissions, func(p model.PeerPermission) bool { return p.PeerCluster == name })
		forgetNotices(tx, row.Remote.ID)
		return err
	})
}

func mustBeOffer(row peerRow) error {
	if row.Offer == nil {
		return model.Errorf(model.WrongState, `Cluster %q is peered, so there is no offer. Use "cluster peer modify" or "cluster peer delete".`, row.Name)
	}
	return nil
}

// ModifyOffer changes an offer.
func (c *Client) ModifyOffer(ctx context.Context, r model.OfferModify) error {
	return c.changePeer(ctx, r.Name, func(tx *state.Tx, row *peerRow) error {
		if err := mustBeOffer(*row); err != nil {
			return err
		}
		row.Offer = new(*row.Offer)
		set(&row.Offer.Expires, r.Expires)
		set(&row.Offer.AllowedVservers, r.AllowedVservers)
		return checkOffer(tx.State, *row.Offer, c.Now())
	})
}

// CancelOffer withdraws an offer.
func (c *Client) CancelOffer(ctx context.Context, name string) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		row, err := clusterPeerNamed(tx.State, name)
		clusterPeers.Delete(tx, name)
		return cmp.Or(err, mustBeOffer(row))
	})
}

// SetPeerPolicy changes what the cluster demands of its peerings.
func (c *Client) SetPeerPolicy(ctx context.Context, policy model.PeerPolicy) error {
	return c.changeSettings(ctx, func(tx *state.Tx, s *settings) error {
		if p, used := clusterPeers.First(tx.State, func(p peerRow) bool { return p.Proposed == model.EncryptionNone }); used && !policy.UnencryptedPermitted {
			return model.Errorf(model.InUse, `The peering with %q proposes no encryption. Run "cluster peer modify -encryption-protocol-proposed tls-psk" first.`, p.Name)
		}
		s.PeerPolicy = policy
		return between("least length of a passphrase", policy.MinPassphraseLength, 8, 64, "from 8 to 64")
	})
}
