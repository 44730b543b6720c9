package commands

import (
	"fmt"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

var peerState = grammar.Enum(model.Peered, model.Pending, model.Initiated, model.Initializing, model.Rejected, model.Suspended)

func vserverPeerFamily() family {
	peers := func(path string) *command {
		return show(path, "Display Vserver peerings", layout{columns: []column{
			{"vserver", "Vserver", 11}, {"peer-vserver", "Peer\nVserver", 11}, {"state", "Peer\nState", 12}, {"peer-cluster", "Peer Cluster", 17},
			{"applications", "Peering\nApplications", 14}, {"remote-vserver-name", "Remote\nVserver", 9},
		}}, fromView(view.VserverPeers), func(r *recorder, p model.VserverPeer) {
			put(r, "vserver", vserverName, "Local Vserver Name", p.Vserver)
			put(r, "peer-vserver", peerVserverName, "Peer Vserver Name", p.LocalName).key()
			put(r, "state", peerState, "Peering State", p.State).alias("peer-state")
			put(r, "applications", applications, "Peering Applications", p.Applications)
			put(r, "peer-cluster", peerClusterName, "Peer Cluster Name", p.PeerCluster)
			put(r, "remote-vserver-name", text, "Remote Vserver Name", p.RemoteName)
			put(r, "uuid", text, "Peering UUID", p.ID)
		})
	}
	return family{
		directories: map[string]string{
			"vserver peer": "Manage peerings between Vservers", "vserver peer permission": "Let peer clusters peer without being accepted",
		},
		commands: []*command{
			peers("vserver peer show"), peers("vserver peer show-all"),
			action("vserver peer create", "Ask to peer with another Vserver", declareVserverPeerCreate).
				more(`Unless a permission covers it, the other cluster must then run "vserver peer accept".`),
			changePeer(model.AcceptPeer, "Accept a pending peering").actsOn("vserver peer show"),
			changePeer(model.RejectPeer, "Reject a pending peering").actsOn("vserver peer show"),
			changePeer(model.ModifyPeer, "Change a peering's applications").modifies("vserver peer show"),
			changePeer(model.SuspendPeer, "Stop all traffic of a peering for a while").actsOn("vserver peer show"),
			changePeer(model.ResumePeer, "Resume a suspended peering").actsOn("vserver peer show"),
			changePeer(model.DeletePeer, "End a peering on both sides").deletes("vserver peer show"),

			show("vserver peer permission show", "Display peering permissions", layout{columns: []column{
				{"peer-cluster", "Peer Cluster", 19}, {"vserver", "Vserver", 19}, {"applications", "Applications", 19},
			}}, fromView(view.PeerPermissions), func(r *recorder, p model.PeerPermission) {
				put(r, "peer-cluster", peerClusterName, "Peer Cluster Name", p.PeerCluster)
				put(r, "vserver", vserverName, "Vserver Name", p.Vserver).key()
				put(r, "applications", applications, "Peering Applications", p.Applications)
			}),
			action("vserver peer permission create", "Let a peer cluster's Vservers peer with a Vserver", func(p *params) handler {
				r := p.permission(true)
				return func(c *call) error {
					if r.Vserver == model.AllVservers {
						warning := fmt.Sprintf("Any Vserver of cluster %q will be able to peer with every Vserver here, without being accepted.", r.PeerCluster)
						if err := c.confirm(warning); err != nil {
							return err
						}
					}
					return c.Client.CreatePeerPermission(c.ctx, *r)
				}
			}),
			action("vserver peer permission modify", "Change a permission's applications", func(p *params) handler {
				r := p.permission(true)
				return func(c *call) error { return c.Client.ModifyPeerPermission(c.ctx, *r) }
			}).modifies("vserver peer permission show"),
			action("vserver peer permission delete", "Delete a permission; existing peerings stay", func(p *params) handler {
				r := p.permission(false)
				return func(c *call) error { return c.Client.DeletePeerPermission(c.ctx, r.PeerCluster, r.Vserver) }
			}).deletes("vserver peer permission show"),
		},
	}
}

func (p *params) permission(withApplications bool) *model.PeerPermission {
	r := new(model.PeerPermission)
	arg(p, &r.PeerCluster, "peer-cluster", peerClusterName, "Peer Cluster Name").required()
	p.vserver(&r.Vserver, "vserver", nil).Label = `Vserver Name, or "*" for All`
	if withApplications {
		arg(p, &r.Applications, "applications", applications, "Peering Applications").required()
	}
	return r
}

func declareVserverPeerCreate(p *params) handler {
	var r model.VserverPeerCreate
	p.vserver(&r.Vserver, "vserver", nil)
	arg(p, &r.PeerVserver, "peer-vserver", unusedName, "Peer Vserver Name").required()
	arg(p, &r.Applications, "applications", applications, "Peering Applications").required()
	arg(p, &r.PeerCluster, "peer-cluster", peerClusterName, "Peer Cluster Name")
	arg(p, &r.LocalName, "local-name", unusedName, "Name for the Peer Vserver Here, if Its Own Is Taken")
	return func(c *call) error {
		job, err := c.Client.CreateVserverPeer(c.ctx, r)
		return c.await(job, err)
	}
}

func changePeer(what model.VserverPeerAction, help string) *command {
	return action("vserver peer "+string(what), help, func(p *params) handler {
		r := model.VserverPeerChange{Action: what}
		p.vserver(&r.Vserver, "vserver", func(v view) []string {
			return vserversOf(v.VserverPeers(), func(x model.VserverPeer) (string, bool) { return x.Vserver, x.LocalName == r.PeerVserver })
		})
		arg(p, &r.PeerVserver, "peer-vserver", peerVserverName, "Peer Vserver Name").required()
		switch what {
		case model.AcceptPeer:
			arg(p, &r.LocalName, "local-name", unusedName, "Name for the Peer Vserver Here, if Its Own Is Taken")
		case model.ModifyPeer:
			arg(p, &r.Applications, "applications", applications, "Peering Applications").required()
		case model.RejectPeer:
		default:
			arg(p, &r.Force, "force", boolean, "Go Ahead Without the Peer Cluster").bare()
		}
		wait := foreground(p)
		return func(c *call) error {
			job, err := c.Client.ChangeVserverPeer(c.ctx, r)
			return wait(c, job, err)
		}
	})
}
