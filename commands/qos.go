package commands

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

// throughput is a ceiling; zero is none.
type throughput struct {
	iops, bytesPerSecond uint64
}

var ratePattern = regexp.MustCompile(`^(?i)(\d{1,9})(iops|([kmg]?)b(?:/s|ps)?)?$`)

func parseThroughput(text string) (t throughput, err error) {
	for part := range strings.SplitSeq(text, ",") {
		if strings.EqualFold(part, "INF") {
			continue
		}
		m := ratePattern.FindStringSubmatch(part)
		if m == nil || strings.Trim(m[1], "0") == "" {
			return t, errors.New("write a rate above zero, such as 100iops, 50MB/s or 100iops,400KB/s, or INF")
		}
		n, _ := strconv.ParseUint(m[1], 10, 64) // the pattern has checked it
		if m[2] == "" || strings.EqualFold(m[2], "iops") {
			t.iops = n
		} else {
			t.bytesPerSecond = n * map[string]uint64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[strings.ToLower(m[3])]
		}
	}
	return t, nil
}

func (t throughput) String() string {
	var parts []string
	if t.iops > 0 {
		parts = append(parts, fmt.Sprintf("%dIOPS", t.iops))
	}
	if n, unit := t.bytesPerSecond, 0; n > 0 {
		for ; unit < 3 && n%1000 == 0; unit++ {
			n /= 1000
		}
		parts = append(parts, fmt.Sprintf("%d%s/s", n, grammar.SizeUnits()[unit]))
	}
	if parts == nil {
		return "INF"
	}
	return strings.Join(parts, ",")
}

var throughputType = grammar.NewType("<qos_tput>", parseThroughput, func(t throughput) grammar.Value { return grammar.TextValue(t.String()) })

func qosFamily() family {
	const groups, ceiling = "qos policy-group show", "Maximum Throughput, such as 100iops,50MB/s; Powers of Ten"
	return family{
		directories: map[string]string{"qos": "Limit clients' throughput", "qos policy-group": "Manage throughput ceilings"},
		commands: []*command{
			show(groups, "Display policy groups", layout{positional: "policy-group", columns: []column{
				{"policy-group", "Name", 16}, {"vserver", "Vserver", 11}, {"class", "Class", 12}, {"num-workloads", "Wklds", 5}, {"throughput-policy", "Throughput", 12}, {"is-shared", "Is Shared", 9},
			}}, fromView(view.QoSGroups), func(r *recorder, g model.QoSGroup) {
				most := throughput{g.MaxIOPS, g.MaxBytesPerSecond}
				put(r, "policy-group", qosName, "Policy Group Name", g.Name).key()
				put(r, "vserver", vserverName, "Vserver", g.Vserver)
				put(r, "uuid", text, "Uuid", g.ID)
				put(r, "class", text, "Policy Group Class", "user-defined")
				put(r, "max-throughput", throughputType, "Maximum Throughput", most)
				put(r, "num-workloads", integer, "Number of Workloads", g.Workloads)
				put(r, "throughput-policy", text, "Throughput Policy", "0-"+most.String())
				put(r, "is-shared", boolean, "Is Shared", g.Shared)
			}),
			action("qos policy-group create", "Create a policy group", func(p *params) handler {
				var r model.QoSGroupCreate
				r.Shared = true
				arg(p, &r.Name, "policy-group", unusedName, "Policy Group Name").key()
				p.vserver(&r.Vserver, "vserver", nil)
				bind(p, "max-throughput", throughputType, ceiling, func(t throughput) { r.MaxIOPS, r.MaxBytesPerSecond = t.iops, t.bytesPerSecond }).byDefault("INF")
				arg(p, &r.Shared, "is-shared", boolean, "Its Volumes Share One Allowance").byDefault("true")
				return func(c *call) error { return c.Client.CreateQoSGroup(c.ctx, r) }
			}).more(`Apply it with "volume modify -qos-policy-group". It limits a volume's own clients, never traffic between a cache and its origin.`),
			action("qos policy-group modify", "Change a policy group's ceiling", func(p *params) handler {
				var r model.QoSGroupModify
				arg(p, &r.Name, "policy-group", qosName, "Policy Group Name").key()
				bind(p, "max-throughput", throughputType, ceiling, func(t throughput) { r.MaxIOPS, r.MaxBytesPerSecond = &t.iops, &t.bytesPerSecond })
				return func(c *call) error { return c.Client.ModifyQoSGroup(c.ctx, r) }
			}).modifies(groups),
			action("qos policy-group rename", "Rename a policy group", func(p *params) handler {
				var r model.QoSGroupModify
				arg(p, &r.Name, "policy-group", qosName, "Policy Group Name").key()
				opt(p, &r.NewName, "new-name", unusedName, "New Name").key()
				return func(c *call) error { return c.Client.ModifyQoSGroup(c.ctx, r) }
			}),
			action("qos policy-group delete", "Delete a policy group that no volume uses", func(p *params) handler {
				var name string
				arg(p, &name, "policy-group", qosName, "Policy Group Name").key()
				return func(c *call) error { return c.Client.DeleteQoSGroup(c.ctx, name) }
			}).deletes(groups),
		},
	}
}
