package commands

import (
	"fmt"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/controlplane/model"
	"flexsh/internal/hosting"
	"flexsh/internal/safe"
)

func choicesOf[T any](all []T, describe func(T) (name, help string, fits bool)) (choices []grammar.Choice) {
	seen := map[string]bool{}
	for _, each := range all {
		if name, help, fits := describe(each); fits && !seen[name] {
			choices, seen[name] = append(choices, grammar.Choice{Text: name, Help: help}), true
		}
	}
	return choices
}

// liveNames implements grammar.Names, from the node's own state so that it never waits.
func (s *session) liveNames(kind string, args []grammar.Arg) []grammar.Choice {
	switch {
	case kind == labClusterName.Names && s.Lab != nil:
		return choicesOf(s.Lab.Clusters(), func(c hosting.Cluster) (string, string, bool) { return c.Name, "release " + c.Release.String(), true })
	case kind == labVserverName.Names && s.Lab != nil:
		return choicesOf(s.Lab.Endpoints(), func(e hosting.Endpoint) (string, string, bool) {
			return e.Vserver, "in " + e.Cluster, e.Protocol == "nfs"
		})
	case kind == labNodeName.Names && s.Lab != nil:
		return choicesOf(s.Lab.Nodes(), func(n hosting.Node) (string, string, bool) { return n.Name, "in " + n.Cluster, true })
	case s.Client == nil:
		return nil
	}
	v := s.Client.LocalView()
	within := func(vserver string) bool {
		return !slices.ContainsFunc(args, func(a grammar.Arg) bool {
			return strings.HasSuffix(a.Name, "vserver") && a.Names == vserverName.Names && a.Word.Text != vserver && !grammar.IsQuery(a.Word)
		})
	}
	switch kind {
	case vserverName.Names:
		return choicesOf(v.Vservers(), func(x model.Vserver) (string, string, bool) { return x.Name, string(x.Type) + " Vserver", true })
	case volumeName.Names:
		return choicesOf(v.Volumes(), func(x model.Volume) (string, string, bool) {
			if x.Cache != nil {
				return x.Name, fmt.Sprintf("cache of %s in %s", x.Cache.Origin.Volume, x.Vserver), within(x.Vserver)
			}
			return x.Name, grammar.FormatSize(x.SizeBytes) + " volume in " + x.Vserver, within(x.Vserver)
		})
	case aggregateName.Names:
		return choicesOf(v.Aggregates(), func(x model.Aggregate) (string, string, bool) { return x.Name, "on " + x.Node, true })
	case nodeName.Names:
		return choicesOf(v.Nodes(), func(x model.Node) (string, string, bool) { return x.Name, "node", true })
	case lifName.Names:
		return choicesOf(v.LIFs(), func(x model.LIF) (string, string, bool) { return x.Name, x.Address.String(), within(x.Vserver) })
	case ipspaceName.Names:
		return choicesOf(v.IPspaces(), func(x model.IPspace) (string, string, bool) { return x.Name, "IPspace", true })
	case policyName.Names:
		return choicesOf(v.ExportPolicies(), func(x model.ExportPolicy) (string, string, bool) { return x.Name, "in " + x.Vserver, within(x.Vserver) })
	case shareName.Names:
		return choicesOf(v.Shares(), func(x model.Share) (string, string, bool) {
			return x.Name, x.Path + " in " + x.Vserver, within(x.Vserver)
		})
	case qosName.Names:
		return choicesOf(v.QoSGroups(), func(x model.QoSGroup) (string, string, bool) { return x.Name, "in " + x.Vserver, within(x.Vserver) })
	case peerClusterName.Names:
		return choicesOf(v.ClusterPeers(), func(x model.ClusterPeer) (string, string, bool) { return x.Name, "peer cluster", true })
	case peerVserverName.Names:
		return choicesOf(v.VserverPeers(), func(x model.VserverPeer) (string, string, bool) {
			return x.LocalName, fmt.Sprintf("in %s, %s", x.PeerCluster, x.State), within(x.Vserver)
		})
	}
	return nil
}

// nearestName offers the nearest live name to the first argument that names nothing.
func (s *session) nearestName(inv *grammar.Invocation) string {
	if inv == nil {
		return ""
	}
	for i, a := range inv.Args {
		var names []string
		for _, choice := range s.liveNames(a.Names, inv.Args[:i]) {
			names = append(names, choice.Text)
		}
		if hint := grammar.Suggest("", a.Word.Text, names); hint != "" && !slices.Contains(names, a.Word.Text) {
			return hint
		}
	}
	return ""
}

func described(choices []grammar.Choice, width int) string {
	pairs := make([]render.Pair, len(choices))
	for i, choice := range choices {
		pairs[i] = render.Pair{Name: safe.Line(choice.Text), Text: safe.Line(choice.Help)}
	}
	return render.Described(pairs, width)
}

func (c *call) help(words []grammar.Word) error {
	choices, err := c.table.Help(c.Place, words, c.liveNames)
	if err != nil {
		return &grammar.Error{Text: err.Error()}
	}
	columns, _ := c.terminal.Size()
	c.shown, c.quit = 0, false
	c.print(described(choices, columns))
	return nil
}

// maxListed is the most candidates that Tab lists.
const maxListed = 100

func (s *session) Complete(line string, columns int) Completion {
	start, choices := s.table.Complete(s.Place, line, s.liveNames)
	done := Completion{Start: start, Text: line[start:]}
	if len(choices) == 0 {
		return done
	}
	common := []rune(choices[0].Text)
	for _, choice := range choices {
		for !strings.HasPrefix(choice.Text, string(common)) {
			common = common[:len(common)-1]
		}
	}
	switch {
	case len(choices) == 1:
		done.Text = safe.Line(choices[0].Text) + " "
	case len(string(common)) > len(done.Text):
		done.Text = safe.Line(string(common))
	case len(choices) > maxListed:
		done.Listing = described(choices[:maxListed], columns) + fmt.Sprintf("  ... and %d more\n", len(choices)-maxListed)
	default:
		done.Listing = described(choices, columns)
	}
	return done
}
