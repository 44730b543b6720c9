package controlplane

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

// rebindEvery spaces the attempts to open a LIF's port, whose address the host may not have yet.
const rebindEvery = 2 * time.Second

// Service is something that clients reach at the LIFs of one policy.
type Service struct {
	Protocol string
	Policy   model.ServicePolicy
	Port     uint16
	// Optional leaves a LIF up although the port cannot be opened.
	Optional bool
	// LIFOnly keeps the service from Options.Endpoint.
	LIFOnly bool
	// While, if set, says whether a Vserver has the service. Its ports are closed while it does not.
	While func(model.Vserver) bool
	// Wrap, if set, gives the listener to serve and to close, for a service that opens more beside its port.
	Wrap func(l net.Listener, vserverID string) net.Listener
	// Serve returns at once, and serves until the listener is closed.
	Serve func(l net.Listener, vserverID string)
}

// port is one service at one LIF or endpoint.
type port struct {
	name     string // for events
	protocol string
	optional bool
	open     func() ([]net.Listener, error)

	listeners []net.Listener
	failure   error
}

// listeners holds the node's ports, by the ID of their LIF or of their endpoint's Vserver.
type listeners map[string][]*port

func (p *port) close() {
	for _, l := range p.listeners {
		l.Close()
	}
}

func (all listeners) close(id string) {
	for _, p := range all[id] {
		p.close()
	}
	delete(all, id)
}

func (all listeners) closeService(id, protocol string) {
	if i := slices.IndexFunc(all[id], func(p *port) bool { return p.protocol == protocol }); i >= 0 {
		all[id][i].close()
		all[id] = slices.Delete(all[id], i, i+1)
	}
}

func (all listeners) closeAll() {
	for id := range all {
		all.close(id)
	}
}

func (all listeners) faults() map[string]model.LIFFault {
	faults := map[string]model.LIFFault{}
	for id, ports := range all {
		for _, p := range ports {
			if f := faults[id]; p.failure != nil {
				faults[id] = model.LIFFault{Reason: strings.TrimPrefix(f.Reason+"; "+p.failure.Error(), "; "), Down: f.Down || !p.optional}
			}
		}
	}
	return faults
}

// add opens a port. Patience is for an address that another node may be a moment late in giving up.
func (r *reconciler) add(id string, p *port, patience time.Duration) {
	r.listeners[id] = append(r.listeners[id], p)
	p.listeners, p.failure = p.open()
	for began := time.Now(); errors.Is(p.failure, syscall.EADDRINUSE) && time.Since(began) < patience && clock.Pause(r.ctx, patience/20); {
		p.listeners, p.failure = p.open()
	}
	if p.failure != nil {
		r.Raise(spec.Event{Severity: spec.Alert, Name: "vifmgr.portDown", Text: fmt.Sprintf("%s cannot be served: %v. The node keeps trying.", p.name, p.failure)})
	}
}

func (r *reconciler) reopen() {
	for _, ports := range r.listeners {
		for _, p := range ports {
			if p.failure == nil {
				continue
			}
			if p.listeners, p.failure = p.open(); p.failure == nil {
				r.Raise(spec.Event{Severity: spec.Notice, Name: "vifmgr.portUp", Text: p.name + " is served now."})
			}
		}
	}
}

func (s Service) at(where, vserverID string, listen func() (net.Listener, error)) *port {
	return &port{name: s.Protocol + " at " + where, protocol: s.Protocol, optional: s.Optional, open: func() ([]net.Listener, error) {
		l, err := listen()
		if err != nil {
			return nil, err
		}
		if s.Wrap != nil {
			l = s.Wrap(l, vserverID)
		}
		s.Serve(l, vserverID)
		return []net.Listener{l}, nil
	}}
}

func (r *reconciler) openEndpoints(v model.Vserver) {
	policy := map[model.VserverType]model.ServicePolicy{model.DataVserver: model.DataFilesPolicy, model.AdminVserver: model.ManagementPolicy}[v.Type]
	for _, s := range r.services {
		if s.Policy == policy {
			r.openEndpoint(s, v)
		}
	}
}

func (s Service) isOfferedBy(v model.Vserver) bool { return s.While == nil || s.While(v) }

func (r *reconciler) openEndpoint(s Service, v model.Vserver) {
	if !s.LIFOnly && r.opts.Endpoint != nil && s.isOfferedBy(v) {
		r.add(v.ID, s.at("Vserver "+v.Name, v.ID, func() (net.Listener, error) { return r.opts.Endpoint(v.Name, s.Protocol) }), 0)
	}
}

// switchServices opens or closes the ports of the services that a Vserver has gained or lost, and leaves its others alone.
func (r *reconciler) switchServices(old, v model.Vserver) {
	for _, s := range r.services {
		if s.isOfferedBy(old) == s.isOfferedBy(v) {
			continue
		}
		r.listeners.closeService(v.ID, s.Protocol)
		r.openEndpoint(s, v)
		// These are the LIFs that are open now. One that has changed is dealt with afterwards.
		for _, lif := range rowsOf(r.before, lifs, v.Name) {
			if r.listeners.closeService(lif.ID, s.Protocol); lif.Up && lif.CurrentNode == r.self.Name {
				r.openService(s, lif, 0)
			}
		}
	}
}

// applyLIFs closes ports before it opens any, since an address may have passed from one LIF to another.
func (r *reconciler) applyLIFs(keys []string) {
	var opening []func()
	for _, key := range keys {
		old, _ := lifs.Get(r.before, key)
		lif, exists := lifs.Get(r.after, key)
		if old.Hardware, old.HomeNode = lif.Hardware, lif.HomeNode; old == lif {
			continue
		}
		if r.listeners.close(old.ID); old.ServicePolicy == model.InterclusterPolicy {
			r.links.hangUp(func(clusterID string, local netip.Addr) bool {
				return clusterID != r.clusterID && local == old.Address.Addr()
			})
		}
		var patience time.Duration
		if old.Up && old.CurrentNode != r.self.Name {
			patience = time.Second
		}
		if exists && lif.Up && lif.CurrentNode == r.self.Name {
			opening = append(opening, func() { r.openLIF(lif, patience) })
		}
	}
	for _, open := range opening {
		open()
	}
}

func (r *reconciler) openLIF(lif model.LIF, patience time.Duration) {
	addr, where := lif.Address.Addr(), "LIF "+lif.Name
	if lif.ServicePolicy == model.InterclusterPolicy && addr != r.self.Addr { // the node's own address has the ports already
		r.add(lif.ID, &port{name: "peering at " + where, open: func() ([]net.Listener, error) { return r.listenToNodes(addr) }}, patience)
	}
	for _, s := range r.services {
		r.openService(s, lif, patience)
	}
}

func (r *reconciler) openService(s Service, lif model.LIF, patience time.Duration) {
	if v, _ := vservers.Get(r.after, lif.Vserver); s.Policy == lif.ServicePolicy && s.Port != 0 && s.isOfferedBy(v.Vserver) {
		listen := func() (net.Listener, error) { return r.opts.Network.Listen(hostPort(lif.Address.Addr(), s.Port)) }
		r.add(lif.ID, s.at("LIF "+lif.Name, lif.VserverID, listen), patience)
	}
}
