package controlplane

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

// told is how far the data path has been brought.
type told struct {
	mu      *sync.Mutex
	version uint64 // zero until the node is ready
	changed chan struct{}
	faults  map[string]model.LIFFault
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

func (t *told) serving() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.version > 0
}

func (t *told) reached(version uint64, faults map[string]model.LIFFault) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.version, t.faults = version, faults
	close(t.changed)
	t.changed = make(chan struct{})
}

// reconciler makes the node's data path and listeners match the configuration, a changed row at a time.
type reconciler struct {
	*Plane
	before, after *state.State
	listeners     listeners
}

func (p *Plane) reconcile() {
	// A restarted node replays its log, and must not act on a past state: an origin
	// told of one without its caches would drop their delegations.
	if !awaitMajority(p.ctx, func(ctx context.Context) error { _, err := p.latest(ctx); return err }) {
		return
	}
	r := &reconciler{Plane: p, before: state.NewMachine(schema).Begin().State, listeners: listeners{}}
	defer r.listeners.closeAll()
	for {
		_, changed := p.machine.Now()
		after, touched, whole := p.machine.Take()
		if r.after = after; whole {
			touched = slices.Concat(r.before.Keys(), after.Keys())
		}
		r.apply(touched)
		if p.data.Ready(); r.before.Version == 0 {
			p.opts.Log.Info("the node serves", "cluster", settingsOf(after).Cluster.Name, "name", p.self.Name)
		}
		r.before = after
		faults := r.listeners.faults()
		p.told.reached(after.Version, faults)
		var retry <-chan time.Time
		if len(faults) > 0 {
			retry = time.After(rebindEvery)
		}
		select {
		case <-changed:
		case <-retry:
			r.reopen()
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
		} else if name, ok := cifsOwner(changed); ok {
			vserverNames = append(vserverNames, name)
		} else if id, ok := volumes.Owns(changed); ok {
			volumeIDs = append(volumeIDs, id)
		} else if key, ok := lifs.Owns(changed); ok {
			lifKeys = append(lifKeys, key)
		} else if name, ok := clusterPeers.Owns(changed); ok {
			r.applyPeer(name)
			relations = true
		} else if _, ok := vserverPeers.Owns(changed); ok {
			relations = true
		} else if name, ok := nodes.Owns(changed); ok {
			volumeIDs = append(volumeIDs, r.applyNode(name)...)
		}
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(vserverNames))) {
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

// applyNode returns the volumes that must be told again, since nodes' addresses are part of them.
func (r *reconciler) applyNode(name string) (volumeIDs []string) {
	old, _ := nodes.Get(r.before, name)
	now, _ := nodes.Get(r.after, name)
	if r.before.Version == 0 || old == now {
		return nil
	}
	// A node that restarts without a majority knows its cluster only as far as its last snapshot.
	r.background.Go(func() {
		if clock.Pause(r.ctx, helloEvery) { // Raft takes none while its group is changing
			_ = r.raft.Snapshot() // it logs a failure, and takes another in time
		}
	})
	return each(volumes.Where(r.after, nil), func(v model.Volume) string { return v.ID })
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
		r.links.hangUp(func(clusterID string, _ netip.Addr) bool { return clusterID == old.Remote.ID })
	}
}

func (r *reconciler) applyVserver(name string) {
	old, existed := vservers.Get(r.before, name)
	v, exists := vservers.Get(r.after, name)
	if existed && old.ID != v.ID {
		r.data.RemoveVserver(old.ID)
		r.listeners.close(old.ID)
	}
	if exists && old.ID != v.ID {
		defer r.openEndpoints(v.Vserver)
	} else if exists {
		defer r.switchServices(old.Vserver, v.Vserver)
	}
	if !exists || v.Type != model.DataVserver {
		return
	}
	s := spec.Vserver{ID: v.ID, Name: v.Name, HandleKey: v.HandleKey, ExportPolicies: map[string][]spec.ExportRule{}}
	// Clients keep their leases while their server is deleted and created again.
	nfs := cmp.Or(v.NFS, new(defaultNFSServer()))
	s.NFSv4Lease, s.NFSv4Grace = time.Duration(nfs.V4LeaseSeconds)*time.Second, time.Duration(nfs.V4GraceSeconds)*time.Second
	if v.NFS != nil {
		on := v.Running && v.NFS.Enabled
		s.NFSv3, s.NFSv40, s.NFSv41, s.MaxTransferBytes = on && v.NFS.V3, on && v.NFS.V40, on && v.NFS.V41, v.NFS.MaxTransferBytes
	}
	for _, policy := range policies.Under(r.after, state.Key(name, "")) {
		s.ExportPolicies[policy.Name] = rulesOf(policy)
	}
	s.Stopped, s.SMB = !v.Running, r.smbSpec(v.Vserver)
	r.data.SetVserver(s)
}

func (r *reconciler) volumeSpec(v model.Volume) spec.Volume {
	home, _ := nodes.Get(r.after, v.Node)
	s := spec.Volume{
		ID: v.ID, Name: v.Name, VserverID: v.VserverID, Vserver: v.Vserver, Node: v.Node, NodeAddr: hostPort(home.Addr, dataPort),
		SizeBytes: v.SizeBytes, Constituents: v.Constituents, Online: v.Online, ReadOnly: v.Type == model.DataProtection,
		SnapdirAccess: v.SnapdirAccess, Junction: v.Junction, ExportPolicy: v.ExportPolicy, QoSGroup: v.QoSGroup, BlockInvalidation: v.BlockInvalidation,
		GlobalLocking: v.GlobalLocking,
	}
	if c := v.Cache; c != nil {
		s.Origin = &spec.Origin{Endpoint: c.Origin, Writeback: c.Writeback && !c.Draining}
		for _, addr := range r.addressesOf(r.after, c.Origin.ClusterID) {
			s.Origin.Addrs = append(s.Origin.Addrs, hostPort(addr, dataPort))
		}
	}
	for _, link := range v.Caches {
		_, refusal := cachePeering(r.after, v.Vserver, v.VserverID, link.VserverID, link.Vserver)
		s.Caches = append(s.Caches, spec.Cache{Endpoint: link.Endpoint, Writeback: link.Writeback, Suspended: refusal != nil})
	}
	return s
}
