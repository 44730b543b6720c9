package commands

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/internal/hosting"
)

var bandwidthPattern = regexp.MustCompile(`^(?i)(\d{1,6}(?:\.\d{1,3})?)([kmg])b(?:ps|it(?:/s)?)$`)

var (
	bandwidth = grammar.NewType("{<number>{Kbps|Mbps|Gbps}|unlimited}", func(text string) (uint64, error) {
		if strings.EqualFold(text, "unlimited") || text == "0" {
			return 0, nil
		}
		m := bandwidthPattern.FindStringSubmatch(text)
		if m == nil {
			return 0, grammar.ErrInvalid
		}
		n, _ := strconv.ParseFloat(m[1], 64) // the pattern has checked it
		if n *= map[string]float64{"k": 1e3, "m": 1e6, "g": 1e9}[strings.ToLower(m[2])]; n < 64e3 {
			return 0, errors.New("the least is 64Kbps")
		}
		return uint64(n), nil
	}, func(bits uint64) grammar.Value {
		if bits == 0 {
			return grammar.TextValue("unlimited")
		}
		return grammar.TextValue(strconv.FormatFloat(float64(bits)/1e6, 'f', -1, 64) + "Mbps")
	})
	release = grammar.NewType("<release>", model.ParseRelease, func(r model.Release) grammar.Value { return grammar.TextValue(r.String()) })
)

func fromLab[R any](get func(hosting.Lab) []R) func(*call) ([]R, error) {
	return func(c *call) ([]R, error) { return get(c.Lab), nil }
}

func noLabCluster(l hosting.Lab, name string) error {
	var names []string
	for _, c := range l.Clusters() {
		names = append(names, c.Name)
	}
	if names == nil {
		return model.Errorf(model.NotFound, `The lab has no cluster %q. Add it with "lab cluster create".`, name)
	}
	return model.Errorf(model.NotFound, "The lab has no cluster %q; it has %s. Choose another lab with --lab.", name, strings.Join(names, ", "))
}

func inLab(f family) family {
	for _, c := range f.commands {
		c.acts(onLab)
	}
	return f
}

func labFamily() family {
	return inLab(family{
		directories: map[string]string{
			"lab": "Run the lab: its clusters, links, clock and clients", "lab cluster": "The lab's clusters", "lab link": "The network between clusters",
			"lab endpoint": "Where this machine's clients connect", "lab clock": "The lab's clock",
		},
		commands: []*command{
			action("lab cluster create", "Add a cluster, with an aggregate on each node", declareLabCluster),
			show("lab cluster show", "Display the lab's clusters", layout{positional: "cluster", columns: []column{
				{"cluster", "Cluster", 0}, {"nodes", "Nodes", 0}, {"version", "Release", 0}, {"intercluster-addrs", "Intercluster Addresses", 0},
			}}, fromLab(hosting.Lab.Clusters), func(r *recorder, c hosting.Cluster) {
				put(r, "cluster", labClusterName, "Cluster", c.Name).key()
				put(r, "nodes", integer, "Nodes", c.Nodes)
				put(r, "version", release, "Release", c.Release)
				put(r, "intercluster-addrs", addresses, "Intercluster Addresses", c.InterclusterAddrs)
			}),
			action("lab connect", "Move the prompt to another cluster", func(p *params) handler {
				var name string
				arg(p, &name, "cluster", labClusterName, "Cluster").key()
				return func(c *call) error { return c.connect(name) }
			}),
			show("lab endpoint show", "Display where to mount and log in", layout{
				columns: []column{{"cluster", "Cluster", 0}, {"vserver", "Vserver", 0}, {"protocol", "Protocol", 0}, {"address", "Address", 0}},
				detail:  func(get func(string) string) string { return "  " + get("command") },
			}, fromLab(hosting.Lab.Endpoints), func(r *recorder, e hosting.Endpoint) {
				put(r, "cluster", labClusterName, "Cluster", e.Cluster)
				put(r, "vserver", labVserverName, "Vserver", e.Vserver)
				put(r, "protocol", grammar.Enum("nfs", "smb", "ssh", "https"), "Protocol", e.Protocol).key()
				put(r, "address", text, "Address", e.Address.String())
				put(r, "command", text, "Command", e.Command)
				put(r, "fingerprint", text, "Host Key or Certificate Fingerprint", e.Fingerprint)
			}),
			show("lab link show", "Display the links between clusters", layout{columns: []column{
				{"cluster", "Cluster", 0}, {"peer", "Peer", 0}, {"rtt", "RTT", 0}, {"bandwidth", "Bandwidth", 0}, {"state", "State", 0},
			}}, listLabLinks, func(r *recorder, l hosting.Link) {
				put(r, "cluster", labClusterName, "Cluster", l.Cluster)
				put(r, "peer", labClusterName, "Peer", l.Peer).key()
				put(r, "rtt", duration, "Round Trip", l.RTT)
				put(r, "bandwidth", bandwidth, "Bandwidth", l.BitsPerSecond)
				put(r, "state", upDown, "State", !l.Down)
			}),
			action("lab link modify", "Delay, narrow or cut the link between two clusters", declareLabLink).
				more("It shapes real bytes in both directions. A link that is down is silent, so each side takes a few seconds to notice."),
			action("lab clock advance", "Move the clock on, and run the timers that fall due", func(p *params) handler {
				var by time.Duration
				arg(p, &by, "by", duration, "How Far").key()
				return func(c *call) error { return c.Lab.Advance(c.ctx, by) }
			}).more("Caches that can reach their origins stay connected."),
			show("lab clock show", "Display the lab's time", layout{}, fromLab(func(l hosting.Lab) []time.Time { return []time.Time{l.Now()} }),
				func(r *recorder, now time.Time) {
					put(r, "time", moment, "Time", now)
					put(r, "offset", duration, "Ahead of the Host By", time.Until(now).Round(time.Second))
				}),
		},
	})
}

func declareLabCluster(p *params) handler {
	r := hosting.Cluster{Nodes: 1, Release: model.DefaultRelease()}
	arg(p, &r.Name, "cluster", unusedName, "Cluster Name").key()
	arg(p, &r.Nodes, "nodes", grammar.Integer(1, 8), "Nodes; Three or Five Survive a Failure").byDefault("1")
	arg(p, &r.Release, "version", release, "ONTAP Release Whose Rules It Follows").byDefault(r.Release.String())
	arg(p, &r.InterclusterAddrs, "intercluster-addrs", addresses, "Intercluster Addresses, Dealt to the Nodes in Turn").byDefault("127.0.<cluster>.<node>")
	return func(c *call) error {
		password, err := c.Lab.CreateCluster(c.ctx, r)
		if err != nil {
			return err
		}
		if password != "" {
			c.notice("Notice: ", fmt.Sprintf("The admin password is %s, for SSH and the web console. It is shown only now; set FLEXSH_PASSWORD to choose your own.", password))
		}
		if c.Cluster == "" {
			return c.connect(r.Name)
		}
		return nil
	}
}

// listLabLinks turns a link around if that is how the query names it.
func listLabLinks(c *call) ([]hosting.Link, error) {
	links := c.Lab.Links()
	for i, l := range links {
		if !c.selects("cluster", l.Cluster) || !c.selects("peer", l.Peer) {
			links[i].Cluster, links[i].Peer = l.Peer, l.Cluster
		}
	}
	return links, nil
}

func declareLabLink(p *params) handler {
	var a, b string
	var e edits[hosting.Link]
	arg(p, &a, "cluster", labClusterName, "Cluster").key()
	arg(p, &b, "peer", labClusterName, "The Other Cluster").key()
	edit(p, &e, "rtt", duration, "Round Trip", func(l *hosting.Link) *time.Duration { return &l.RTT })
	edit(p, &e, "bandwidth", bandwidth, "Bandwidth in Each Direction", func(l *hosting.Link) *uint64 { return &l.BitsPerSecond })
	edit(p, &e, "state", grammar.Switch("down", "up"), "State", func(l *hosting.Link) *bool { return &l.Down })
	return func(c *call) error {
		for _, l := range c.Lab.Links() {
			if l.Cluster == a && l.Peer == b || l.Cluster == b && l.Peer == a {
				return c.Lab.SetLink(e.appliedTo(l))
			}
		}
		return model.Errorf(model.NotFound, `There is no link between %q and %q. Name two different clusters of "lab cluster show".`, a, b)
	}
}
