package commands

import (
	"fmt"

	"flexsh/commands/internal/grammar"
	"flexsh/internal/hosting"
)

var labNodeName = grammar.Name("lab node")

func labNodeFamily() family {
	return inLab(family{
		directories: map[string]string{"lab node": "The power of the lab's nodes"},
		commands: []*command{
			show("lab node show", "Display the lab's nodes", layout{positional: "node", columns: []column{
				{"node", "Node", 0}, {"cluster", "Cluster", 0}, {"state", "State", 0},
			}}, fromLab(hosting.Lab.Nodes), func(r *recorder, n hosting.Node) {
				put(r, "node", labNodeName, "Node", n.Name).key()
				put(r, "cluster", labClusterName, "Cluster", n.Cluster).when(n.Applicant.Secret == "")
				put(r, "state", grammar.Switch("running", "halted"), "State", n.Running)
				put(r, "cluster-ip", address, "Address, Once Removed from Its Cluster", n.Applicant.Addr)
				put(r, "join-secret", text, "Join Secret, Once Removed from Its Cluster", n.Applicant.Secret)
			}),
			action("lab node halt", "Cut a node's power", func(p *params) handler {
				var name string
				arg(p, &name, "node", labNodeName, "Node").key()
				return func(c *call) error { return c.Lab.HaltNode(name) }
			}).actsOn("lab node show").more("What its volumes had not synced is lost or torn. The prompt and the endpoints move to another node of the cluster."),
			action("lab node start", "Start a halted node, and wait until it serves", func(p *params) handler {
				var name string
				arg(p, &name, "node", labNodeName, "Node").key()
				return func(c *call) error {
					serving, err := c.Lab.StartNode(c.ctx, name)
					if err == nil && !serving {
						c.notice("Notice: ", fmt.Sprintf("Node %s is running, and will serve once a majority of its cluster is.", name))
					}
					return err
				}
			}).actsOn("lab node show"),
		},
	})
}
