package commands

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
)

type view = controlplane.View

// Types that many commands share.
var (
	text      = grammar.Text("text")
	boolean   = grammar.Bool()
	count     = grammar.Integer[uint64](0, math.MaxInt64)
	integer   = grammar.Integer(0, math.MaxInt32)
	size      = grammar.Size()
	percent   = grammar.Percent(0, 100)
	duration  = grammar.Duration()
	moment    = grammar.Time()
	address   = grammar.Address()
	addresses = grammar.ListOf(address)
	texts     = grammar.ListOf(text)
	filePath  = grammar.Text("path")
	enabled   = grammar.Switch("enabled", "disabled")
	upDown    = grammar.Switch("up", "down")

	vserverName     = grammar.Name("Vserver")
	volumeName      = grammar.Name("volume")
	aggregateName   = grammar.Name("aggregate")
	nodeName        = grammar.Name("node")
	lifName         = grammar.Name("LIF")
	ipspaceName     = grammar.Name("IPspace")
	policyName      = grammar.Name("export policy")
	qosName         = grammar.Name("policy group")
	peerClusterName = grammar.Name("peer cluster")
	peerVserverName = grammar.Name("peer Vserver")
	labClusterName  = grammar.Name("cluster")
	labVserverName  = grammar.Name("lab Vserver")
	// unusedName names what does not exist yet.
	unusedName = grammar.Text("name")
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
func (s *Session) liveNames(kind string, args []grammar.Arg) []grammar.Choice {
	switch {
	case kind == labClusterName.Names && s.Lab != nil:
		return choicesOf(s.Lab.Clusters(), func(c LabCluster) (string, string, bool) { return c.Name, "release " + c.Release.String(), true })
	case kind == labVserverName.Names && s.Lab != nil:
		return choicesOf(s.Lab.Endpoints(), func(e Endpoint) (string, string, bool) { return e.Vserver, "in " + e.Cluster, e.Protocol == "nfs" })
	case kind == labNodeName.Names && s.Lab != nil:
		return choicesOf(s.Lab.Nodes(), func(n LabNode) (string, string, bool) { return n.Name, "in " + n.Cluster, true })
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
func (s *Session) nearestName(inv *grammar.Invocation) string {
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
		pairs[i] = render.Pair{Name: render.Safe(choice.Text), Text: render.Safe(choice.Help)}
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

// Complete returns what Tab does at the end of a line, on a terminal of some width.
func (s *Session) Complete(line string, columns int) Completion {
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
		done.Text = render.Safe(choices[0].Text) + " "
	case len(string(common)) > len(done.Text):
		done.Text = render.Safe(string(common))
	case len(choices) > maxListed:
		done.Listing = described(choices[:maxListed], columns) + fmt.Sprintf("  ... and %d more\n", len(choices)-maxListed)
	default:
		done.Listing = described(choices, columns)
	}
	return done
}

// vserver declares -vserver, which may be left out where only one Vserver fits.
// Has, if not nil, returns the Vservers that have the object in question.
func (p *params) vserver(to *string, name string, has func(view) []string) *param {
	bound := arg(p, to, name, vserverName, "Vserver Name").byDefault("the only one that fits")
	bound.imply = func(c *call) error {
		if *to = c.vserver; *to != "" {
			return nil
		}
		v, err := c.view()
		if err != nil {
			return err
		}
		var fitting []string
		if has != nil {
			fitting = slices.Compact(has(v))
		}
		kind, cause := model.Invalid, ""
		if len(fitting) == 0 {
			if has != nil {
				kind, cause = model.NotFound, "No Vserver has one of that name. "
			}
			for _, each := range v.Vservers() {
				if each.Type == model.DataVserver {
					fitting = append(fitting, each.Name)
				}
			}
		}
		switch len(fitting) {
		case 0:
			return model.Errorf(model.NotFound, `The cluster has no data Vserver. Create one with "vserver create".`)
		case 1:
			*to = fitting[0]
			return nil
		}
		return model.Errorf(kind, "%sSay which Vserver is meant with -%s: %s.", cause, name, strings.Join(fitting[:min(len(fitting), 10)], ", "))
	}
	return bound
}

// vserversOf returns the Vserver of each item that fits.
func vserversOf[T any](all []T, owner func(T) (vserver string, fits bool)) (names []string) {
	for _, each := range all {
		if name, fits := owner(each); fits {
			names = append(names, name)
		}
	}
	return names
}

// volume declares the two parameters that name an existing volume, after a prefix such as "origin-".
func (p *params) volume(prefix string) *model.VolumeRef {
	ref := new(model.VolumeRef)
	p.vserver(&ref.Vserver, prefix+"vserver", func(v view) []string {
		return vserversOf(v.VolumesNamed(ref.Name), func(x model.Volume) (string, bool) { return x.Vserver, true })
	})
	arg(p, &ref.Name, prefix+"volume", volumeName, "Volume Name").key()
	return ref
}

// volumes returns the volumes that pass keep and the queries on -vserver and -volume.
func (c *call) volumes(keep func(model.Volume) bool) ([]model.Volume, error) {
	v, err := c.view()
	if err != nil {
		return nil, err
	}
	candidates := v.Volumes
	if name, ok := c.sole("volume"); ok {
		candidates = func() []model.Volume { return v.VolumesNamed(name) }
	}
	var kept []model.Volume
	for _, each := range candidates() {
		if keep(each) && c.selects("vserver", each.Vserver) && c.selects("volume", each.Name) {
			kept = append(kept, each)
		}
	}
	return kept, nil
}

func isCache(v model.Volume) bool  { return v.Cache != nil }
func isOrigin(v model.Volume) bool { return len(v.Caches) > 0 }

// within is one of the things that a volume has.
type within[T any] struct {
	volume model.Volume
	item   T
}

// perVolume makes a list function of a query that returns things by volume ID.
func perVolume[T any](keep func(model.Volume) bool, query func(*call, []model.Volume) (map[string][]T, error)) func(*call) ([]within[T], error) {
	return func(c *call) (rows []within[T], err error) {
		volumes, err := c.volumes(keep)
		if err != nil {
			return nil, err
		}
		found, err := query(c, volumes)
		for _, v := range volumes {
			for _, item := range found[v.ID] {
				rows = append(rows, within[T]{v, item})
			}
		}
		return rows, err
	}
}

func putVolumeName(r *recorder, ref model.VolumeRef) *recorder {
	put(r, "vserver", vserverName, "Vserver Name", ref.Vserver)
	return put(r, "volume", volumeName, "Volume Name", ref.Name)
}

func share(part, whole uint64) int {
	if whole == 0 {
		return 0
	}
	return int(float64(part) / float64(whole) * 100)
}
