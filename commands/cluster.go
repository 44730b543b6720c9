package commands

import (
	"fmt"
	"time"

	"flexsh/controlplane/model"
	"flexsh/internal/build"
)

func clusterFamily() family {
	type nodeRow struct {
		model.NodeStatus
		now time.Time
	}
	type identity struct {
		model.Cluster
		fingerprint string
	}
	nodes := func(c *call) (rows []nodeRow, _ error) {
		for _, s := range c.Client.NodeStatuses(c.ctx) {
			rows = append(rows, nodeRow{s, c.Client.Now()})
		}
		return rows, nil
	}
	describeNode := func(r *recorder, n nodeRow) {
		put(r, "node", nodeName, "Node", n.Name).key()
		put(r, "health", boolean, "Health", n.Serving)
		put(r, "eligibility", boolean, "Eligibility", n.Voter)
		put(r, "uptime", duration, "Uptime", n.now.Sub(n.Started)).when(n.Healthy)
		put(r, "leader", nodeName, "Raft Leader as It Sees It", n.Leader)
		put(r, "cluster-ip", address, "Node Address", n.Addr)
		put(r, "certificate-expiration", moment, "Its Certificate, Which It Renews, Expires", n.CertificateExpires)
		put(r, "uuid", text, "UUID", n.ID)
	}
	health := []column{{"node", "Node", 21}, {"health", "Health", 7}, {"eligibility", "Eligibility", 12}}
	return family{
		directories: map[string]string{
			"cluster": "Manage the cluster and its peers", "cluster identity": "The cluster's name and description",
			"system": "The cluster's nodes", "system node": "The cluster's nodes",
		},
		commands: []*command{
			show("cluster show", "Display the cluster's nodes", layout{columns: health, positional: "node"}, nodes, describeNode),
			show("system node show", "Display the nodes and their uptime", layout{columns: append(health[:3:3], column{"uptime", "Uptime", 0}), positional: "node"}, nodes, describeNode),
			show("cluster identity show", "Display the cluster's identity", layout{},
				func(c *call) ([]identity, error) {
					v, err := c.view()
					return []identity{{v.Cluster(), c.Client.SSHFingerprint()}}, err
				}, func(r *recorder, c identity) {
					put(r, "uuid", text, "Cluster UUID", c.ID)
					put(r, "name", text, "Cluster Name", c.Name)
					put(r, "serialnumber", text, "Cluster Serial Number", c.Serial)
					put(r, "location", text, "Cluster Location", c.Location)
					put(r, "contact", text, "Cluster Contact", c.Contact)
					put(r, "ssh-fingerprint", text, "SSH Host Key Fingerprint", c.fingerprint)
				}),
			action("cluster identity modify", "Change the cluster's description", func(p *params) handler {
				var r model.ClusterModify
				opt(p, &r.Location, "location", text, "Cluster Location")
				opt(p, &r.Contact, "contact", text, "Cluster Contact")
				return func(c *call) error { return c.Client.ModifyCluster(c.ctx, r) }
			}),
			action("version", "Display the release whose rules the cluster follows, and the build", func(p *params) handler {
				var verbose bool
				arg(p, &verbose, "v", boolean, "Also Show the Toolchain").Flag = true
				return func(c *call) error {
					release, line := "", "flexsh "+build.Version()
					if c.Client != nil {
						release = c.Client.LocalView().Cluster().Release.String()
						line = fmt.Sprintf("flexsh Release %s: build %s", release, build.Version())
					}
					if verbose {
						line += " (" + build.Toolchain() + ")"
					}
					c.report(line, func(r *recorder) {
						put(r, "release", text, "Release", release)
						put(r, "build", text, "Build", build.Version())
						put(r, "toolchain", text, "Toolchain", build.Toolchain())
					})
					return nil
				}
			}).acts(onSession),
		},
	}
}
