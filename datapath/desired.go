package datapath

import "flexsh/datapath/spec"

// SetVserver adds or changes a Vserver.
func (n *Node) SetVserver(v spec.Vserver) {
	n.namespace.SetVserver(v)
	n.smb.Set(v.ID, v.Name, v.SMB)
}

// RemoveVserver stops serving a Vserver.
func (n *Node) RemoveVserver(id string) {
	n.smb.Set(id, "", nil)
	n.namespace.RemoveVserver(id)
}

// SetQoSGroup adds or changes a QoS policy group.
func (n *Node) SetQoSGroup(g spec.QoSGroup) { n.namespace.SetQoSGroup(g) }

// RemoveQoSGroup removes a QoS policy group.
func (n *Node) RemoveQoSGroup(name string) { n.namespace.RemoveQoSGroup(name) }

// SetVolume adds or changes a volume of any node in the cluster.
func (n *Node) SetVolume(v spec.Volume) {
	if v.Node == n.opts.Node {
		n.mu.Lock()
		h := n.hostedLocked(v.ID)
		h.spec = &v
		n.configure(h)
		n.mu.Unlock()
	}
	n.namespace.SetVolume(v)
}

// RemoveVolume stops serving a volume. It deletes no data.
func (n *Node) RemoveVolume(id string) {
	n.namespace.RemoveVolume(id)
	n.mu.Lock()
	defer n.mu.Unlock()
	h := n.volumes[id]
	if h == nil || n.closed {
		return
	}
	h.spec = nil
	n.background.Go(func() {
		if err := n.closeVolume(h); err != nil {
			n.opts.Log.Error("cannot close a volume", "volume", id, "error", err)
		}
	})
}

// SetThresholds changes the cluster's write-back settings.
func (n *Node) SetThresholds(t spec.Thresholds) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if t != n.thresholds {
		n.thresholds = t
		n.configureAll()
	}
}

// Ready says that the state told so far is complete. Until then clients and
// caches are asked to try again, and no volume is opened: an origin that did
// not yet know of a cache would drop its delegations.
func (n *Node) Ready() {
	n.mu.Lock()
	if !n.ready {
		n.ready = true
		n.configureAll()
	}
	n.mu.Unlock()
	n.namespace.Ready()
}

func (n *Node) configureAll() {
	for _, h := range n.volumes {
		n.configure(h)
	}
}
