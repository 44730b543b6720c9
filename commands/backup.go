package commands

import (
	"fmt"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
)

func backupFamily() family {
	backupName := grammar.Text("backup name")
	return family{
		directories: map[string]string{
			"system configuration": "Back up and recover the configuration", "system configuration backup": "Copies of the configuration",
			"system configuration recovery": "Recover the configuration", "system configuration recovery cluster": "Recover the cluster",
		},
		commands: []*command{
			action("system configuration backup create", "Save the configuration in a node's directory", func(p *params) handler {
				var node, name string
				arg(p, &node, "node", nodeName, "Node").byDefault("this one")
				arg(p, &name, "backup-name", backupName, "Backup Name").byDefault("<cluster>.<date>.<time>").positional()
				fixed(p, "backup-type", grammar.Enum("node", "cluster"), "Backup Type", "cluster")
				return func(c *call) error {
					b, err := c.Client.CreateBackup(c.ctx, node, name)
					if err == nil {
						c.report(fmt.Sprintf("The backup is %s on node %s. Copy it to another host, and keep it private.", b.Path, b.Node), func(r *recorder) { describeBackup(r, b) })
					}
					return err
				}
			}).advanced().more("A backup holds the cluster's keys and no file data."),
			show("system configuration backup show", "Display backups", layout{positional: "backup", columns: []column{
				{"node", "Node", 0}, {"backup", "Backup Name", 0}, {"time", "Time", 0}, {"size", "Size", 0},
			}}, fromNodes((*controlplane.Client).Backups), describeBackup).advanced(),
			action("system configuration backup delete", "Delete a backup", func(p *params) handler {
				var node, name string
				arg(p, &node, "node", nodeName, "Node").byDefault("this one")
				arg(p, &name, "backup", backupName, "Backup Name").key()
				return func(c *call) error { return c.Client.DeleteBackup(c.ctx, node, name) }
			}).advanced().deletes("system configuration backup show"),
			action("system configuration recovery cluster recreate", "Make this node the cluster's only voter, after a lost majority or from a backup", func(p *params) handler {
				var r model.Recreate
				var from string
				arg(p, &from, "from", grammar.Enum("node", "backup"), "Start from This Node's Own Copy, or from a Backup").required()
				arg(p, &r.Backup, "backup", backupName, "The Backup, in This Node's backups Folder")
				arg(p, &r.Node, "node", grammar.Text("node name"), "Which of the Backup's Nodes This New Node Is").byDefault("the one at its address, or else the one that made it")
				return func(c *call) error {
					if (from == "backup") != (r.Backup != "") {
						return model.Errorf(model.Invalid, "Give -from node alone, or -from backup with -backup.")
					}
					if err := c.confirm("This restarts the node, and gives up every change to the configuration that this copy lacks. " +
						"Volumes and caches created since then are no longer served, though their files stay on disk. Run it on one node only."); err != nil {
						return err
					}
					if err := c.Host.RecreateCluster(c.ctx, r); err != nil {
						return err
					}
					c.notice("Notice: ", `The cluster has been recreated. Its other nodes rejoin as they answer; remove or replace those that are lost.`)
					return nil
				}
			}).advanced().acts(onHost),
		},
	}
}

func describeBackup(r *recorder, b model.Backup) {
	put(r, "node", nodeName, "Node", b.Node)
	put(r, "backup", text, "Backup Name", b.Name).key()
	put(r, "time", moment, "Backup Creation Time", b.Created)
	put(r, "size", size, "Backup Size", b.SizeBytes)
	put(r, "path", text, "Path on the Node's Host", b.Path)
}
