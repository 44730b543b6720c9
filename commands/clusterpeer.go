package commands

import (
	"fmt"
	"net/netip"
	"time"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/internal/units"
)

var (
	applications   = grammar.ListOf(grammar.Enum(model.SnapMirror, model.FileCopy, model.LUNCopy, model.FlexCache))
	encryptionName = grammar.Enum(model.EncryptionNone, model.EncryptionTLS)
	vserverNames   = grammar.ListOf(vserverName)
	availability   = grammar.Enum(model.PeerAvailable, model.PeerPartial, model.PeerUnavailable, model.PeerPending)
)

// expiry is a moment, or a time from now.
type expiry struct {
	at time.Time
	in time.Duration
}

func (e *expiry) from(now time.Time) time.Time {
	if e.at.IsZero() {
		return now.Add(e.in)
	}
	return e.at
}

var expiryType = grammar.NewType(`{"MM/DD/YYYY HH:MM:SS"|{1..7}days|{1..168}hours|PnDTnHnMnS}`, func(text string) (e expiry, err error) {
	if e.in, err = units.ParseDuration(text); err != nil {
		e.at, err = grammar.ParseTime(text)
	}
	return e, err
}, func(e expiry) grammar.Value { return duration.Value(e.in) })

func clusterPeerFamily() family {
	return family{
		directories: map[string]string{
			"cluster peer": "Manage peerings with other clusters", "cluster peer offer": "Manage passphrases that wait for a peer",
			"cluster peer policy": "What the cluster demands of its peerings", "cluster peer health": "The paths to peer clusters",
		},
		commands: []*command{
			action("cluster peer create", "Offer a peering to another cluster, or take up its offer", declareClusterPeerCreate).asks(2).
				more("Generate a passphrase on one cluster and enter it on the other, or enter one of your own on both, with each other's addresses."),
			show("cluster peer show", "Display peer clusters", layout{positional: "cluster", columns: []column{
				{"cluster", "Peer Cluster Name", 25}, {"serialnumber", "Cluster Serial Number", 21},
				{"availability", "Availability", 14}, {"auth-status-operational", "Authentication", 14},
			}}, peerStatuses, describeClusterPeer),
			action("cluster peer modify", "Change a peer's addresses, standing or encryption", func(p *params) handler {
				var r model.ClusterPeerModify
				arg(p, &r.Name, "cluster", peerClusterName, "Peer Cluster Name").key()
				arg(p, &r.Addrs, "peer-addrs", addresses, "Remote Intercluster Addresses; Replaces Them All")
				standing := grammar.Only(grammar.Enum("no-authentication", "revoked", "use-authentication"), "revoked", "use-authentication")
				bind(p, "auth-status-admin", standing, "Authentication Status", func(v string) { r.Revoked = new(v == "revoked") })
				opt(p, &r.Proposed, "encryption-protocol-proposed", encryptionName, "Encryption to Propose")
				return func(c *call) error { return c.Client.ModifyClusterPeer(c.ctx, r) }
			}).modifies("cluster peer show"),
			action("cluster peer delete", "End a peering on this cluster", func(p *params) handler {
				var name string
				arg(p, &name, "cluster", peerClusterName, "Peer Cluster Name").key()
				return func(c *call) error { return c.Client.DeleteClusterPeer(c.ctx, name) }
			}).deletes("cluster peer show"),
			show("cluster peer ping", "Call every address of the peer clusters now", layout{columns: []column{
				{"originating-node", "Node", 0}, {"destination-cluster", "Destination\nCluster", 0}, {"destination-node", "Destination\nNode", 0},
				{"ip-address", "IP Address", 0}, {"rtt", "RTT", 0}, {"status", "Status", 0},
			}}, pingPeers, describePeerPath),
			show("cluster peer health show", "Display the latest probes of the peer clusters", layout{group: "originating-node", columns: []column{
				{"originating-node", "Node", 10}, {"destination-cluster", "Cluster-Name", 16}, {"destination-node", "Node-Name", 16},
				{"status", "Ping-Status", 21}, {"rdb-health", "RDB-Health", 10},
			}}, func(c *call) (paths []model.PeerPath, err error) {
				peers, err := peerStatuses(c)
				for _, peer := range peers {
					paths = append(paths, peer.Paths...)
				}
				return paths, err
			}, describePeerPath),
			offerShow(),
			action("cluster peer offer modify", "Change an offer that has not been taken up", func(p *params) handler {
				var r model.OfferModify
				var expires *expiry
				arg(p, &r.Name, "cluster", peerClusterName, "Peer Cluster Name").key()
				opt(p, &expires, "offer-expiration", expiryType, "When the Passphrase Expires")
				opt(p, &r.AllowedVservers, "initial-allowed-vserver-peers", vserverNames, "Vservers That May Be Peered Without Being Accepted, or *")
				return func(c *call) error {
					if expires != nil {
						r.Expires = new(expires.from(c.Client.Now()))
					}
					return c.Client.ModifyOffer(c.ctx, r)
				}
			}).modifies("cluster peer offer show"),
			action("cluster peer offer cancel", "Withdraw an offer", func(p *params) handler {
				var name string
				arg(p, &name, "cluster", peerClusterName, "Peer Cluster Name").key()
				return func(c *call) error { return c.Client.CancelOffer(c.ctx, name) }
			}).actsOn("cluster peer offer show"),
			show("cluster peer policy show", "Display the peering policy", layout{},
				fromView(func(v view) []model.PeerPolicy { return []model.PeerPolicy{v.PeerPolicy()} }),
				func(r *recorder, p model.PeerPolicy) {
					put(r, "is-unauthenticated-access-permitted", boolean, "Is Unauthenticated Cluster Peer Communication Permitted", false)
					put(r, "passphrase-minlength", integer, "Minimum Length for a Passphrase", p.MinPassphraseLength)
					put(r, "is-unencrypted-access-permitted", boolean, "Is Unencrypted Cluster Peer Communication Permitted", p.UnencryptedPermitted)
				}),
			action("cluster peer policy modify", "Change the peering policy", func(p *params) handler {
				var e edits[model.PeerPolicy]
				fixed(p, "is-unauthenticated-access-permitted", boolean, "Permit Unauthenticated Peers", false)
				edit(p, &e, "passphrase-minlength", integer, "Minimum Length for a Passphrase", func(x *model.PeerPolicy) *int { return &x.MinPassphraseLength })
				edit(p, &e, "is-unencrypted-access-permitted", boolean, "Permit Unencrypted Data", func(x *model.PeerPolicy) *bool { return &x.UnencryptedPermitted })
				return func(c *call) error {
					v, err := c.view()
					if err != nil {
						return err
					}
					return c.Client.SetPeerPolicy(c.ctx, e.appliedTo(v.PeerPolicy()))
				}
			}),
		},
	}
}

func declareClusterPeerCreate(p *params) handler {
	var r model.ClusterPeerCreate
	var expires *expiry
	arg(p, &r.Addrs, "peer-addrs", addresses, "Remote Intercluster Addresses").positional()
	arg(p, &r.Generate, "generate-passphrase", boolean, "Generate the Passphrase").bare()
	arg(p, &r.Passphrase, "passphrase", grammar.Verbatim("text"), "The Passphrase, Instead of Typing It at the Hidden Prompt").secret()
	opt(p, &expires, "offer-expiration", expiryType, "When the Passphrase Expires").byDefault("1hours")
	arg(p, &r.AllowedVservers, "initial-allowed-vserver-peers", vserverNames, "Vservers That May Be Peered Without Being Accepted, or *")
	arg(p, &r.Applications, "applications", applications, "Applications for Those Vservers").byDefault("snapmirror,flexcache")
	arg(p, &r.IPspace, "ipspace", ipspaceName, "IPspace").byDefault(model.DefaultIPspace)
	arg(p, &r.Proposed, "encryption-protocol-proposed", encryptionName, "Encryption to Propose").byDefault(string(model.EncryptionTLS))
	return func(c *call) (err error) {
		local := c.Client.LocalView()
		if !r.Generate && len(r.Addrs) > 0 && c.Arg("passphrase") == nil {
			c.notice("Notice: ", fmt.Sprintf("Enter the passphrase that the other cluster generated, or choose one of %d or more characters and enter it on both clusters.\n",
				local.PeerPolicy().MinPassphraseLength))
			r.Passphrase, err = c.askSecret(Passphrase, "Enter the passphrase: ", "Confirm the passphrase: ", "Put the passphrase on each of the next two lines, or give -passphrase")
			if err != nil {
				return err
			}
		}
		if expires != nil {
			r.Expires = expires.from(c.Client.Now())
		}
		made, err := c.Client.CreateClusterPeer(c.ctx, r)
		switch {
		case err != nil:
			return err
		case made.Peer.Offer == nil:
			c.messagef("\nClusters %s and %s are peered.", made.Peer.Name, local.Cluster().Name)
		case r.Generate:
			c.reportOffer(made, len(r.Addrs) == 0)
		default:
			c.notice("Notice: ", fmt.Sprintf(`Now run "cluster peer create -peer-addrs %s" on the other cluster, with the same passphrase.`,
				addresses.Value(made.LocalAddrs).Format("")))
		}
		return nil
	}
}

func (c *call) reportOffer(made model.ClusterPeerCreated, temporary bool) {
	name := made.Peer.Name
	if temporary && !c.JSON {
		name += " (temporary generated)"
	}
	c.report("", func(r *recorder) {
		put(r, "passphrase", text, "Passphrase", made.Passphrase)
		put(r, "offer-expiration", moment, "Expiration Time", made.Peer.Offer.Expires)
		put(r, "initial-allowed-vserver-peers", texts, "Initial Allowed Vserver Peers", made.Peer.Offer.AllowedVservers)
		put(r, "intercluster-lif-ip", address, "Intercluster LIF IP", append(made.LocalAddrs, netip.Addr{})[0])
		put(r, "cluster", text, "Peer Cluster Name", name)
	})
	c.notice("Warning: ", "make a note of the passphrase - it cannot be displayed again.")
}

func peerStatuses(c *call) ([]model.ClusterPeerStatus, error) {
	return c.Client.ClusterPeerStatuses(c.ctx)
}

func describeClusterPeer(r *recorder, p model.ClusterPeerStatus) {
	var active []netip.Addr
	for _, lif := range p.Remote.LIFs {
		active = append(active, lif.Addr)
	}
	put(r, "cluster", peerClusterName, "Peer Cluster Name", p.Name).key()
	put(r, "cluster-uuid", text, "Cluster UUID", p.Remote.ID)
	put(r, "peer-addrs", addresses, "Remote Intercluster Addresses", p.Addrs)
	put(r, "availability", availability, "Availability of the Remote Cluster", p.Availability)
	put(r, "rcluster", text, "Remote Cluster Name", p.Remote.Name)
	put(r, "ip-addrs", addresses, "Active IP Addresses", active)
	put(r, "serialnumber", text, "Cluster Serial Number", p.Remote.Serial)
	put(r, "version", text, "Remote Cluster Release", p.Remote.Release.String()).when(p.Offer == nil)
	put(r, "auth-status-admin", grammar.Switch("revoked", "use-authentication"), "Authentication Status Administrative", p.Revoked)
	put(r, "auth-status-operational", text, "Authentication Status Operational", p.Authentication)
	put(r, "ipspace", ipspaceName, "IPspace for the Relationship", p.IPspace)
	put(r, "encryption-protocol-proposed", encryptionName, "Proposed Setting for Encryption of Inter-Cluster Communication", p.Proposed)
	put(r, "encryption-protocol", encryptionName, "Encryption Protocol For Inter-Cluster Communication", p.Encryption()).when(p.Offer == nil)
}

func pingPeers(c *call) (paths []model.PeerPath, err error) {
	v, err := c.view()
	if err != nil {
		return nil, err
	}
	for _, peer := range v.ClusterPeers() {
		if peer.Offer == nil && c.selects("destination-cluster", peer.Name) {
			found, err := c.Client.PingPeers(c.ctx, peer.Name)
			if paths = append(paths, found...); err != nil {
				return paths, err
			}
		}
	}
	return paths, nil
}

func describePeerPath(r *recorder, p model.PeerPath) {
	var why string
	if p.Error != nil {
		why = p.Error.Message
	}
	put(r, "originating-node", nodeName, "Local Node", p.Node)
	put(r, "destination-cluster", peerClusterName, "Peer Cluster", p.Cluster)
	put(r, "destination-node", text, "Peer Node", p.Remote.Node)
	put(r, "ip-address", address, "Peer Address", p.Remote.Addr).key()
	put(r, "status", grammar.Switch("interface_reachable", "unreachable"), "Ping Status", p.Reachable)
	put(r, "rtt", duration, "Round Trip", p.RoundTrip).when(p.Reachable)
	put(r, "rdb-health", boolean, "Peer Node Has a Leader", p.Quorum).when(p.Reachable)
	put(r, "last-updated", moment, "Probed", p.Checked)
	put(r, "error", text, "Error", why)
}

func offerShow() *command {
	type offer struct {
		model.ClusterPeerStatus
		model.Offer
	}
	return show("cluster peer offer show", "Display offers that have not been taken up", layout{positional: "cluster", columns: []column{
		{"cluster", "Peer Cluster Name", 23}, {"auth-status-operational", "Authentication", 14}, {"offer-creation", "Creation", 19}, {"offer-expiration", "Expiration", 19},
	}}, func(c *call) (offers []offer, err error) {
		peers, err := peerStatuses(c)
		for _, p := range peers {
			if p.Offer != nil {
				offers = append(offers, offer{p, *p.Offer})
			}
		}
		return offers, err
	}, func(r *recorder, o offer) {
		put(r, "cluster", peerClusterName, "Peer Cluster Name", o.Name).key()
		put(r, "peer-addrs", addresses, "Remote Intercluster Addresses", o.Addrs)
		put(r, "auth-status-operational", text, "Authentication", o.Authentication)
		put(r, "offer-creation", moment, "Creation", o.Created)
		put(r, "offer-expiration", moment, "Expiration", o.Expires)
		put(r, "initial-allowed-vserver-peers", texts, "Initial Allowed Vserver Peers", o.AllowedVservers)
		put(r, "applications", applications, "Applications", o.Applications)
	})
}
