package controlplane

import (
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// told is how far the data path has been brought.
type told struct {
	mu        *sync.Mutex
	version   uint64 // zero until the node is ready
	changed   chan struct{}
	lifErrors map[string]string
}

func newTold() told { return told{mu: new(sync.Mutex), changed: make(chan struct{})} }

func (t *told) await(ctx context.Context, version uint64) error {
	for {
		t.mu.Lock()
		reached, changed := t.version >= version, t.changed
		t.mu.Unlock()
		if reached {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (t *told) reached(version uint64, lifErrors map[string]string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.version, t.lifErrors = version, maps.Clone(lifErrors)
	close(t.changed)
	t.changed = make(chan struct{})
}

// reconciler makes the node's data path and listeners match the configuration, a changed row at a time.
type reconciler struct {
	*Plane
	before, after *state.State
	endpoints     map[string]net.Listener   // by Vserver ID
	listeners     map[string][]net.Listener // by LIF ID
	lifErrors     map[string]string
}

func (p *Plane) reconcile() {
	// A restarted node replays its log, and must not act on a past state: an origin
	// told of one without its caches would drop their delegations.
	for _, err := p.latest(p.ctx); err != nil; _, err = p.latest(p.ctx) {
		if !pause(p.ctx, progressEvery) {
			return
		}
	}
	r := &reconciler{
		Plane: p, before: state.NewMachine(schema).Begin().State,
		endpoints: map[string]net.Listener{}, listeners: map[string][]net.Listener{}, lifErrors: map[string]string{},
	}
	for {
		_, changed := p.machine.Now()
		after, touched, whole := p.machine.Take()
		if r.after = after; whole {
			touched = slices.Concat(r.before.Keys(), after.Keys())
		}
		r.apply(touched)
		p.data.Ready()
		r.before = after
		p.told.reached(after.Version, r.lifErrors)
		select {
		case <-changed:
		case <-p.ctx.Done():
			return
		}
	}
}

func (r *reconciler) apply(touched []string) {
	var vserverNames, volumeIDs, lifKeys []string
	relations := false
	for _, changed := range slices.Compact(slices.Sorted(slices.Values(touched))) {
		if _, ok := settingsTable.Owns(changed); ok {
			r.data.SetThresholds(settingsOf(r.after).Thresholds)
		} else if name, ok := qosGroups.Owns(changed); ok {
			r.applyQoS(name)
		} else if name, ok := vservers.Owns(changed); ok {
			vserverNames = append(vserverNames, name)
		} else if key, ok := policies.Owns(changed); ok {
			vserverNames = append(vserverNames, key[:strings.IndexByte(key, 0)])
		} else if id, ok := volumes.Owns(changed); ok {
			volumeIDs = append(volumeIDs, id)
		} else if key, ok := lifs.Owns(changed); ok {
			lifKeys = append(lifKeys, key)
		} else if name, ok := clusterPeers.Owns(changed); ok {
			r.applyPeer(name)
			relations = true
		} else if _, ok := vserverPeers.Owns(changed); ok {
			relations = true
		}
	}
	for _, name := range slices.Compact(vserverNames) {
		r.applyVserver(name)
	}
	if relations {
		for _, v := range volumes.Where(r.after, func(v model.Volume) bool { return v.Cache != nil || len(v.Caches) > 0 }) {
			volumeIDs = append(volumeIDs, v.ID)
		}
	}
	for _, id := range volumeIDs {
		if _, ok := volumes.Get(r.after, id); !ok {
			r.data.RemoveVolume(id)
		}
	}
	for _, id := range volumeIDs {
		if v, ok := volumes.Get(r.after, id); ok && (v.Cache == nil || v.Cache.Origin.VolumeID != "") {
			r.data.SetVolume(r.volumeSpec(v))
		}
	}
	r.applyLIFs(lifKeys)
}

func (r *reconciler) applyQoS(name string) {
	if g, ok := qosGroups.Get(r.after, name); ok {
		r.data.SetQoSGroup(g.QoSGroup)
	} else {
		r.data.RemoveQoSGroup(name)
	}
}

func (r *reconciler) applyPeer(name string) {
	old, _ := clusterPeers.Get(r.before, name)
	if now, ok := clusterPeers.Get(r.after, name); old.Remote.ID != "" && (!ok || !now.inForce() || now.Encryption() != old.Encryption()) {
		r.links.hangUp(old.Remote.ID)
	}
}

func (r *reconciler) applyVserver(name string) {
	old, existed := vservers.Get(r.before, name)
	v, exists := vservers.Get(r.after, name)
	if existed && old.ID != v.ID {
		r.data.RemoveVserver(old.ID)
		if l := r.endpoints[old.ID]; l != nil {
			l.Close()
			delete(r.endpoints, old.ID)
		}
	}
	if !exists || v.Type != model.DataVserver {
		return
	}
	s := spec.Vserver{ID: v.ID, Name: v.Name, HandleKey: v.HandleKey, ExportPolicies: map[string][]spec.ExportRule{}}
	if v.NFS != nil {
		s.NFSv3, s.MaxTransferBytes = v.Running && v.NFS.Enabled && v.NFS.V3, v.NFS.MaxTransferBytes
	}
	for _, policy := range policies.Under(r.after, state.Key(name, "")) {
		s.ExportPolicies[policy.Name] = rulesOf(policy)
	}
	r.data.SetVserver(s)
	if r.endpoints[v.ID] == nil && r.opts.ListenNFS != nil {
		l, err := r.opts.ListenNFS(v.Vserver)
		if err != nil {
			r.Raise(spec.Event{Severity: spec.Alert, Name: "nfs.listenFailed", Text: "Vserver " + v.Name + " has no NFS endpoint: " + err.Error() + "."})
			return
		}
		r.endpoints[v.ID] = l
		r.data.ServeNFS(l, v.ID)
	}
}

func (r *reconciler) volumeSpec(v model.Volume) spec.Volume {
	home, _ := nodes.Get(r.after, v.Node)
	s := spec.Volume{
		ID: v.ID, Name: v.Name, VserverID: v.VserverID, Vserver: v.Vserver, Node: v.Node, NodeAddr: hostPort(home.Addr, model.DataPort),
		SizeBytes: v.SizeBytes, Constituents: v.Constituents, Online: v.Online, ReadOnly: v.Type == model.DataProtection,
		SnapdirAccess: v.SnapdirAccess, Junction: v.Junction, ExportPolicy: v.ExportPolicy, QoSGroup: v.QoSGroup, BlockInvalidation: v.BlockInvalidation,
	}
	if c := v.Cache; c != nil {
		s.Origin = &spec.Origin{Endpoint: c.Origin, Writeback: c.Writeback && !c.Draining}
		for _, addr := range r.addressesOf(r.after, c.Origin.ClusterID) {
			s.Origin.Addrs = append(s.Origin.Addrs, hostPort(addr, model.DataPort))
		}
	}
	for _, link := range v.Caches {
		_, refusal := cachePeering(r.after, v.Vserver, v.VserverID, link.VserverID, link.Vserver)
		s.Caches = append(s.Caches, spec.Cache{Endpoint: link.Endpoint, Writeback: link.Writeback, Suspended: refusal != nil})
	}
	return s
}

// applyLIFs closes listeners before it opens any, since an address may have passed from one LIF to another.
func (r *reconciler) applyLIFs(keys []string) {
	var opening []model.LIF
	for _, key := range keys {
		old, _ := lifs.Get(r.before, key)
		lif, exists := lifs.Get(r.after, key)
		if old.Hardware = lif.Hardware; old == lif {
			continue
		}
		for _, l := range r.listeners[old.ID] {
			l.Close()
		}
		delete(r.listeners, old.ID)
		delete(r.lifErrors, old.ID)
		if exists && lif.Up && lif.CurrentNode == r.self.Name {
			opening = append(opening, lif)
		}
	}
	for _, lif := range opening {
		// The node that had the address may be a moment behind this one in giving it up.
		err := r.listen(lif)
		for range 5 {
			if err != nil && pause(r.ctx, progressEvery) {
				err = r.listen(lif)
			}
		}
		if err != nil {
			r.lifErrors[lif.ID] = err.Error()
			r.Raise(spec.Event{Severity: spec.Alert, Name: "vifmgr.lifDown", Text: "LIF " + lif.Name + " cannot take its address: " + err.Error() + "."})
		}
	}
}

func (r *reconciler) listen(lif model.LIF) (err error) {
	switch lif.ServicePolicy {
	case model.InterclusterPolicy:
		r.listeners[lif.ID], err = r.listenToNodes(lif.Address.Addr())
	case model.DataFilesPolicy:
		var l net.Listener
		if l, err = r.opts.Network.Listen(hostPort(lif.Address.Addr(), model.NFSPort)); err == nil {
			r.listeners[lif.ID] = []net.Listener{l}
			r.data.ServeNFS(l, lif.VserverID)
		}
	default:
	}
	return err
}
