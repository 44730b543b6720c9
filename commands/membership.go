package commands

import (
	"cmp"
	"fmt"
	"net/netip"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

func membershipFamily() family {
	return family{
		directories: map[string]string{"cluster join-secret": "What lets a cluster add this node", "cluster ring": "The cluster's Raft group"},
		commands: []*command{
			action("cluster create", "Found a cluster on this node", func(p *params) handler {
				var name string
				arg(p, &name, "clustername", unusedName, "Cluster Name").key()
				fixed(p, "node-count", integer, "Nodes", 1)
				return func(c *call) error {
					if err := c.Host.CreateCluster(c.ctx, name); err != nil {
						return err
					}
					c.messagef("Cluster %s has been created.", name)
					c.notice("Notice: ", `Nobody can log in over the network until you run "security login password -username admin" and create a management LIF.`)
					return nil
				}
			}).acts(onHost),
			show("cluster join-secret show", "Display the secret with which a cluster can add this node", layout{}, func(c *call) ([]model.Applicant, error) {
				if a, ok := c.Host.Applicant(); ok {
					return []model.Applicant{a}, nil
				}
				return nil, model.Errorf(model.WrongState, "This node belongs to a cluster, so it has no join secret. Run the command on the node that is to be added.")
			}, func(r *recorder, a model.Applicant) {
				put(r, "cluster-ip", address, "Node Address", a.Addr)
				put(r, "join-secret", text, "Join Secret", a.Secret)
			}).acts(onHost).more("The secret works once, and is new each time that the node starts."),
			action("cluster add-node", "Add nodes that belong to no cluster", declareAddNode).asks(model.MaxNodes).
				more("Naming a member that is down replaces it. The new node takes over its aggregates, and serves the volumes whose files it has."),
			action("cluster remove-node", "Remove a node that has no volumes or LIFs", func(p *params) handler {
				var name string
				arg(p, &name, "node", nodeName, "Node").key()
				return func(c *call) error {
					if err := c.confirm(fmt.Sprintf("This removes node %q and its empty aggregates from the cluster.", name)); err != nil {
						return err
					}
					if err := c.Client.RemoveNode(c.ctx, name); err != nil {
						return err
					}
					c.messagef("Node %s has been removed.", name)
					return nil
				}
			}).advanced().more("The node may be down. It leaves the cluster when it next hears from it."),
			show("cluster ring show", "Display each node's view of the Raft group", layout{positional: "node", columns: []column{
				{"node", "Node", 0}, {"unitname", "UnitName", 8}, {"epoch", "Epoch", 8}, {"db-epoch", "DB Epoch", 8}, {"db-trnxs", "DB Trnxs", 8},
				{"master", "Master", 0}, {"online", "Online", 9},
			}}, func(c *call) ([]model.NodeStatus, error) { return c.Client.NodeStatuses(c.ctx), nil }, func(r *recorder, n model.NodeStatus) {
				role := map[string]string{n.Name: "master", "": "offline"}[n.Leader]
				put(r, "node", nodeName, "Node", n.Name)
				put(r, "unitname", grammar.Enum("mgmt", "vldb", "vifmgr", "bcomd"), "Unit Name; One Ring Holds Everything", "mgmt").key()
				put(r, "online", grammar.Enum("master", "secondary", "offline"), "Status", cmp.Or(role, "secondary"))
				put(r, "epoch", count, "Epoch: the Raft Term", n.Term).when(n.Healthy)
				put(r, "master", nodeName, "Master Node", n.Leader)
				put(r, "db-epoch", count, "DB Epoch: the Term of the Last Entry", n.LogTerm).when(n.Healthy)
				put(r, "db-trnxs", count, "DB Transactions: the Index of the Last Entry", n.Logged).when(n.Healthy)
			}).advanced(),
		},
	}
}

func declareAddNode(p *params) handler {
	var addrs []netip.Addr
	var secrets, names []string
	arg(p, &addrs, "cluster-ips", addresses, "The New Nodes' Addresses").key()
	arg(p, &secrets, "join-secrets", texts, "Their Secrets, Instead of Typing Them at Hidden Prompts").secret()
	arg(p, &names, "node-names", grammar.ListOf(unusedName), "Their Names").byDefault("<cluster>-<number>")
	return func(c *call) error {
		if secrets != nil && len(secrets) != len(addrs) || names != nil && len(names) != len(addrs) {
			return model.Errorf(model.Invalid, "Give one join secret and one name for each address, in the same order.")
		}
		for i, addr := range addrs {
			r := model.NodeAdd{Applicant: model.Applicant{Addr: addr}}
			var err error
			if names != nil {
				r.Name = names[i]
			}
			if secrets != nil {
				r.Secret = secrets[i]
			} else if r.Secret, err = c.askHidden(Password, fmt.Sprintf("Enter the join secret of the node at %s: ", addr), "Put it on the next line, or give -join-secrets"); err != nil {
				return err
			}
			name, err := c.Client.AddNode(c.ctx, r)
			if err != nil {
				return err
			}
			c.messagef("Node %s has joined the cluster.", name)
		}
		return nil
	}
}
