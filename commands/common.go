package commands

import (
	"math"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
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
