package controlplane

import (
	"cmp"
	"slices"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// View is an unchanging picture of the configuration, confined to what its caller may see. Lists are sorted by name.
type View struct {
	s    *state.State
	only string // the one Vserver that it shows, or ""
}

func (v View) sees(vserver string) bool { return v.only == "" || v.only == vserver }

// owned returns the rows whose Vserver the view sees. One that belongs to the cluster has none.
func owned[T any](v View, t state.Table[T], vserver func(T) string) []T {
	return t.Where(v.s, func(row T) bool { return v.sees(vserver(row)) })
}

func ofCluster[T any](T) string { return wholeCluster }

func each[A, B any](all []A, convert func(A) B) []B {
	out := make([]B, len(all))
	for i, a := range all {
		out[i] = convert(a)
	}
	return out
}

// Cluster returns the cluster's identity.
func (v View) Cluster() model.Cluster { return settingsOf(v.s).Cluster }

// Thresholds returns the write-back settings.
func (v View) Thresholds() spec.Thresholds { return settingsOf(v.s).Thresholds }

// PeerPolicy returns what the cluster demands of its peerings.
func (v View) PeerPolicy() model.PeerPolicy { return settingsOf(v.s).PeerPolicy }

// Nodes returns the cluster's members.
func (v View) Nodes() []model.Node { return nodes.Where(v.s, nil) }

// Aggregates returns the aggregates.
func (v View) Aggregates() []model.Aggregate { return owned(v, aggregates, ofCluster) }

// IPspaces returns the IPspaces.
func (v View) IPspaces() []model.IPspace { return owned(v, ipspaces, ofCluster) }

// LIFs returns the logical interfaces.
func (v View) LIFs() []model.LIF {
	return owned(v, lifs, func(l model.LIF) string { return l.Vserver })
}

// Vservers includes those that stand for the cluster, its nodes and its IPspaces.
func (v View) Vservers() []model.Vserver {
	return each(owned(v, vservers, func(r vserverRow) string { return r.Name }), func(r vserverRow) model.Vserver { return r.Vserver })
}

// Vserver returns one Vserver.
func (v View) Vserver(name string) (model.Vserver, error) {
	key := name
	if !v.sees(name) {
		key = ""
	}
	row, err := lookup(v.s, vservers, key, "Vserver", name, "vserver show")
	return row.Vserver, err
}

// Volumes returns the volumes, by Vserver and name.
func (v View) Volumes() []model.Volume {
	all := owned(v, volumes, func(x model.Volume) string { return x.Vserver })
	slices.SortFunc(all, func(a, b model.Volume) int {
		return cmp.Or(cmp.Compare(a.Vserver, b.Vserver), cmp.Compare(a.Name, b.Name))
	})
	return all
}

// Volume returns one volume.
func (v View) Volume(ref model.VolumeRef) (model.Volume, error) {
	if _, err := v.Vserver(ref.Vserver); err != nil {
		return model.Volume{}, err
	}
	id, _ := volumeNames.Get(v.s, state.Key(ref.Name, ref.Vserver))
	found, ok := volumes.Get(v.s, id)
	if !ok {
		return found, model.Errorf(model.NotFound, `Volume %q does not exist in Vserver %q. "volume show" lists those that do.`, ref.Name, ref.Vserver)
	}
	return found, nil
}

func volumeIn(s *state.State, ref model.VolumeRef) (model.Volume, error) {
	return View{s: s}.Volume(ref)
}

// VolumeByID returns one volume.
func (v View) VolumeByID(id string) (model.Volume, error) {
	if found, ok := volumes.Get(v.s, id); ok && v.sees(found.Vserver) {
		return found, nil
	}
	return model.Volume{}, model.Errorf(model.NotFound, "The volume no longer exists.")
}

// VolumesNamed returns the volumes that have a name, in any Vserver.
func (v View) VolumesNamed(name string) (found []model.Volume) {
	for _, id := range volumeNames.Under(v.s, state.Key(name, "")) {
		if volume, err := v.VolumeByID(id); err == nil {
			found = append(found, volume)
		}
	}
	return found
}

// ExportPolicies returns the export policies.
func (v View) ExportPolicies() []model.ExportPolicy {
	return owned(v, policies, func(p model.ExportPolicy) string { return p.Vserver })
}

// QoSGroups returns the QoS policy groups.
func (v View) QoSGroups() []model.QoSGroup {
	return each(owned(v, qosGroups, func(g model.QoSGroup) string { return g.Vserver }), func(g model.QoSGroup) model.QoSGroup {
		g.Workloads = len(workloads(v.s, g.Name))
		return g
	})
}

// ClusterPeers includes offers.
func (v View) ClusterPeers() []model.ClusterPeer {
	return each(owned(v, clusterPeers, ofCluster), func(r peerRow) model.ClusterPeer { return r.ClusterPeer })
}

// VserverPeers returns this side of each Vserver peering.
func (v View) VserverPeers() []model.VserverPeer {
	return owned(v, vserverPeers, func(p model.VserverPeer) string { return p.Vserver })
}

// PeerPermissions returns the peering permissions.
func (v View) PeerPermissions() []model.PeerPermission { return owned(v, permissions, ofCluster) }

// Samples returns the statistics samples.
func (v View) Samples() []model.Sample {
	return each(owned(v, samples, func(r sampleRow) string { return r.Owner }), func(r sampleRow) model.Sample { return r.Sample })
}

// Logins returns each way that each user may log in.
func (v View) Logins() (all []model.Login) {
	for _, a := range owned(v, accounts, func(a account) string { return a.Vserver }) {
		for _, l := range a.Logins {
			l.Locked, l.HasPassword = a.Locked, a.Password != nil
			all = append(all, l)
		}
	}
	return all
}

// UserKeys returns users' SSH public keys.
func (v View) UserKeys() (all []model.UserKey) {
	for _, a := range owned(v, accounts, func(a account) string { return a.Vserver }) {
		all = append(all, a.Keys...)
	}
	return all
}
