package controlplane

import (
	"cmp"
	"context"
	"strings"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

// clusterIPspace is the one that every cluster has beside the default.
const clusterIPspace = "Cluster"

func putSystemVserver(tx *state.Tx, name string, kind model.VserverType, ipspace string) {
	vservers.Put(tx, name, vserverRow{Vserver: model.Vserver{ID: uuid.NewString(), Name: name, Type: kind, IPspace: ipspace}})
}

func ipspaceNamed(s *state.State, name string) error {
	_, err := lookup(s, ipspaces, name, "IPspace", name, "network ipspace show")
	return err
}

// CreateIPspace creates an IPspace, and the system Vserver of its name.
func (c *Client) CreateIPspace(ctx context.Context, name string) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error { return createIPspace(tx, name) })
}

func createIPspace(tx *state.Tx, name string) error {
	if strings.EqualFold(name, "all") {
		return model.Errorf(model.Invalid, "The name %q is reserved. Choose another.", name)
	}
	if _, exists := ipspaces.Get(tx.State, name); exists {
		return taken("IPspace", name)
	}
	if err := cmp.Or(generalNaming.check("an IPspace", name), vserverNameFree(tx.State, name)); err != nil {
		return err
	}
	ipspaces.Put(tx, name, model.IPspace{ID: uuid.NewString(), Name: name})
	putSystemVserver(tx, name, model.SystemVserver, name)
	return nil
}

// DeleteIPspace deletes an IPspace that nothing uses.
func (c *Client) DeleteIPspace(ctx context.Context, name string) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		_, hasVserver := vservers.First(tx.State, func(v vserverRow) bool { return v.IPspace == name && v.Name != name })
		_, hasLIF := lifs.First(tx.State, func(l model.LIF) bool { return l.IPspace == name })
		_, hasPeer := clusterPeers.First(tx.State, func(p peerRow) bool { return p.IPspace == name })
		switch err := ipspaceNamed(tx.State, name); {
		case err != nil:
			return err
		case name == model.DefaultIPspace || name == clusterIPspace:
			return model.Errorf(model.Invalid, "IPspace %q is built in and cannot be deleted.", name)
		case hasVserver || hasLIF || hasPeer:
			return model.Errorf(model.InUse, "IPspace %q still has Vservers, LIFs or cluster peers. Delete them first.", name)
		}
		ipspaces.Delete(tx, name)
		vservers.Delete(tx, name)
		return nil
	})
}

// CreateLIF creates a logical interface.
func (c *Client) CreateLIF(ctx context.Context, r model.LIFCreate) error {
	defer c.p.probes.soon()
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error { return createLIF(tx, r) })
}

func createLIF(tx *state.Tx, r model.LIFCreate) error {
	v, err := View{s: tx.State}.Vserver(r.Vserver)
	if err := cmp.Or(err, generalNaming.check("a LIF", r.Name)); err != nil {
		return err
	}
	if _, exists := lifs.Get(tx.State, state.Key(r.Vserver, r.Name)); exists {
		return taken("LIF", r.Name)
	}
	if r.ServicePolicy == "" && v.Type == model.DataVserver {
		r.ServicePolicy = model.DataFilesPolicy
	}
	return putLIF(tx, model.LIF{
		ID: uuid.NewString(), Name: r.Name, Vserver: v.Name, VserverID: v.ID, IPspace: cmp.Or(v.IPspace, model.DefaultIPspace),
		ServicePolicy: cmp.Or(r.ServicePolicy, model.ManagementPolicy), Address: r.Address, HomeNode: r.HomeNode, CurrentNode: r.HomeNode, Up: !r.Down, Hardware: r.Hardware,
	})
}

func putLIF(tx *state.Tx, l model.LIF) error {
	v, _ := vservers.Get(tx.State, l.Vserver)
	addr, h := l.Address.Addr(), l.Hardware
	// A node's own address may serve one LIF of each policy there, for a host that has no other.
	owner, shared := nodes.First(tx.State, func(n model.Node) bool { return n.Addr == addr })
	other, clash := lifs.First(tx.State, func(x model.LIF) bool {
		return x.ID != l.ID && x.Address.Addr() == addr && (!shared || x.ServicePolicy == l.ServicePolicy)
	})
	switch {
	case !l.Address.IsValid() || addr.IsUnspecified() || addr.IsMulticast():
		return model.Errorf(model.Invalid, "%s cannot be a LIF's address. Give a unicast address.", addr)
	case shared && (l.HomeNode != owner.Name || l.CurrentNode != owner.Name):
		return model.Errorf(model.Invalid, "%s is the address of node %q, so a LIF that has it must stay on that node.", addr, owner.Name)
	case clash:
		return model.Errorf(model.Duplicate, "Address %s belongs to LIF %q. Choose another.", addr, other.Name)
	case l.ServicePolicy == model.DataFilesPolicy && v.Type != model.DataVserver:
		return model.Errorf(model.Invalid, "A data LIF belongs to a data Vserver, and %q is not one.", l.Vserver)
	case l.ServicePolicy == model.InterclusterPolicy && v.Type != model.AdminVserver && v.Type != model.SystemVserver:
		return model.Errorf(model.Invalid, "An intercluster LIF belongs to the Vserver named after the cluster or an IPspace. Give -vserver %s.", settingsOf(tx.State).Cluster.Name)
	}
	lifs.Put(tx, state.Key(l.Vserver, l.Name), l)
	return cmp.Or(nodeNamed(tx.State, l.HomeNode), nodeNamed(tx.State, l.CurrentNode), checkText(h.HomePort, h.FailoverPolicy, h.FailoverGroup, h.FirewallPolicy, h.BroadcastDomain))
}

func lifNamed(s *state.State, vserver, name string) (model.LIF, error) {
	return lookup(s, lifs, state.Key(vserver, name), "LIF", name, "network interface show")
}

// ModifyLIF changes, migrates or reverts a logical interface.
func (c *Client) ModifyLIF(ctx context.Context, r model.LIFModify) error {
	defer c.p.probes.soon()
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		l, err := lifNamed(tx.State, r.Vserver, r.Name)
		if err != nil {
			return err
		}
		set(&l.ServicePolicy, r.ServicePolicy)
		set(&l.Address, r.Address)
		set(&l.HomeNode, r.HomeNode)
		set(&l.CurrentNode, r.CurrentNode)
		set(&l.Up, r.Up)
		set(&l.Hardware, r.Hardware)
		l.CurrentNode = cmp.Or(l.CurrentNode, l.HomeNode)
		return putLIF(tx, l)
	})
}

// DeleteLIF deletes a logical interface.
func (c *Client) DeleteLIF(ctx context.Context, vserver, name string) error {
	defer c.p.probes.soon()
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		_, err := lifNamed(tx.State, vserver, name)
		lifs.Delete(tx, state.Key(vserver, name))
		return err
	})
}
