package commands

import "flexsh/controlplane/model"

type aggregateRow struct {
	model.Aggregate
	node model.NodeStatus
}

func storageFamily() family {
	return family{
		directories: map[string]string{"storage": "Manage where volumes are stored", "storage aggregate": "Manage aggregates"},
		commands: []*command{
			show("storage aggregate show", "Display aggregates", layout{positional: "aggregate", columns: []column{
				{"aggregate", "Aggregate", 9}, {"size", "Size", 8}, {"availsize", "Available", 9}, {"percent-used", "Used%", 5},
				{"state", "State", 7}, {"volcount", "#Vols", 6}, {"nodes", "Nodes", 16},
			}}, listAggregates, func(r *recorder, a aggregateRow) {
				up, used := a.node.Healthy, a.node.DiskBytes-a.node.DiskFreeBytes
				put(r, "aggregate", aggregateName, "Aggregate", a.Name).key()
				put(r, "nodes", nodeName, "Node", a.Node).alias("node")
				put(r, "state", onlineState, "State", up)
				put(r, "size", size, "Size", a.node.DiskBytes).when(up)
				put(r, "usedsize", size, "Used Size", used).when(up)
				put(r, "availsize", size, "Available Size", a.node.DiskFreeBytes).when(up)
				put(r, "percent-used", percent, "Used Percentage", share(used, a.node.DiskBytes)).when(up)
				put(r, "volcount", integer, "Number Of Volumes", a.Volumes)
				put(r, "diskcount", integer, "Number Of Disks (only stored)", a.DiskCount).when(a.DiskCount > 0)
				put(r, "uuid", text, "UUID", a.ID)
			}).more("A node's aggregates share the host file system that holds its directory, and show that file system's size."),
			action("storage aggregate create", "Create an aggregate", func(p *params) handler {
				var r model.AggregateCreate
				arg(p, &r.Name, "aggregate", unusedName, "Aggregate").key()
				arg(p, &r.DiskCount, "diskcount", integer, "Number Of Disks").hardware()
				arg(p, &r.Node, "node", nodeName, "Node").byDefault("the one with the fewest")
				return func(c *call) error { return c.Client.CreateAggregate(c.ctx, r) }
			}),
			action("storage aggregate delete", "Delete an empty aggregate", func(p *params) handler {
				var name string
				arg(p, &name, "aggregate", aggregateName, "Aggregate").key()
				return func(c *call) error { return c.Client.DeleteAggregate(c.ctx, name) }
			}).deletes("storage aggregate show"),
		},
	}
}

func (c *call) nodesByName() map[string]model.NodeStatus {
	nodes := map[string]model.NodeStatus{}
	for _, s := range c.Client.NodeStatuses(c.ctx) {
		nodes[s.Name] = s
	}
	return nodes
}

func listAggregates(c *call) (rows []aggregateRow, err error) {
	v, err := c.view()
	if err != nil {
		return nil, err
	}
	nodes := c.nodesByName()
	for _, a := range v.Aggregates() {
		rows = append(rows, aggregateRow{a, nodes[a.Node]})
	}
	return rows, nil
}
