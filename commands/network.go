package commands

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

var (
	servicePolicy = grammar.Enum(model.InterclusterPolicy, model.DataFilesPolicy, model.ManagementPolicy)
	lifRole       = grammar.Enum("data", "intercluster", "cluster-mgmt", "node-mgmt", "cluster")
	dataProtocols = grammar.Enum("nfs", "cifs", "iscsi", "fcp", "fcache", "nvme-fc", "nvme-tcp", "s3", "none")
)

func roleOf(policy model.ServicePolicy) string {
	return map[model.ServicePolicy]string{model.InterclusterPolicy: "intercluster", model.DataFilesPolicy: "data", model.ManagementPolicy: "cluster-mgmt"}[policy]
}

type lifRow struct {
	model.LIF
	node model.NodeStatus
}

func networkFamily() family {
	return family{
		directories: map[string]string{
			"network": "Manage addresses", "network interface": "Manage logical interfaces (LIFs)", "network ipspace": "Manage IPspaces",
		},
		commands: []*command{
			show("network interface show", "Display logical interfaces", layout{positional: "lif", group: "vserver", columns: []column{
				{"vserver", "Vserver", 11}, {"lif", "Logical\nInterface", 10}, {"status", "Status\nAdmin/Oper", 10}, {"address-mask", "Network\nAddress/Mask", 18},
				{"curr-node", "Current\nNode", 13}, {"curr-port", "Current\nPort", 7}, {"is-home", "Is\nHome", 5},
			}, views: map[string][]column{"failover": {
				{"vserver", "Vserver", 8}, {"lif", "Logical\nInterface", 15}, {"home-node", "Home\nNode", 14}, {"home-port", "Home\nPort", 6},
				{"failover-policy", "Failover\nPolicy", 15}, {"failover-group", "Failover\nGroup", 15},
			}}}, listLIFs, describeLIF),
			action("network interface create", "Create a logical interface", declareLIFCreate),
			action("network interface modify", "Change a logical interface", declareLIFModify).modifies("network interface show"),
			action("network interface migrate", "Move a logical interface to another node", func(p *params) handler {
				var r model.LIFModify
				p.lif(&r.Vserver, &r.Name)
				opt(p, &r.CurrentNode, "destination-node", nodeName, "Destination Node").required()
				return func(c *call) error { return c.warnOfLIF(r.Vserver, r.Name, c.Client.ModifyLIF(c.ctx, r)) }
			}).actsOn("network interface show"),
			action("network interface revert", "Move a logical interface back to its home node", func(p *params) handler {
				r := model.LIFModify{CurrentNode: new("")}
				p.lif(&r.Vserver, &r.Name)
				return func(c *call) error { return c.warnOfLIF(r.Vserver, r.Name, c.Client.ModifyLIF(c.ctx, r)) }
			}).actsOn("network interface show"),
			action("network interface delete", "Delete a logical interface", func(p *params) handler {
				var vserver, name string
				p.lif(&vserver, &name)
				return func(c *call) error { return c.Client.DeleteLIF(c.ctx, vserver, name) }
			}).deletes("network interface show"),
			ipspaceShow(),
			action("network ipspace create", "Create an IPspace", func(p *params) handler {
				var name string
				arg(p, &name, "ipspace", unusedName, "IPspace Name").key()
				return func(c *call) error { return c.Client.CreateIPspace(c.ctx, name) }
			}),
			action("network ipspace delete", "Delete an unused IPspace", func(p *params) handler {
				var name string
				arg(p, &name, "ipspace", ipspaceName, "IPspace Name").key()
				return func(c *call) error { return c.Client.DeleteIPspace(c.ctx, name) }
			}).deletes("network ipspace show"),
		},
	}
}

func (p *params) lif(vserver, name *string) {
	p.vserver(vserver, "vserver", func(v view) []string {
		return vserversOf(v.LIFs(), func(l model.LIF) (string, bool) { return l.Vserver, l.Name == *name })
	})
	arg(p, name, "lif", lifName, "Logical Interface Name").key()
}

func listLIFs(c *call) (rows []lifRow, err error) {
	v, err := c.view()
	if err != nil {
		return nil, err
	}
	nodes := c.nodesByName()
	for _, l := range v.LIFs() {
		rows = append(rows, lifRow{l, nodes[l.CurrentNode]})
	}
	return rows, nil
}

// warnOfLIF follows a change that succeeded with the ports that the LIF could not open.
func (c *call) warnOfLIF(vserver, name string, outcome error) error {
	if outcome != nil {
		return outcome
	}
	rows, _ := listLIFs(c) // the change is made, whatever this finds
	for _, l := range rows {
		if fault, found := l.node.LIFFaults[l.ID]; found && l.Vserver == vserver && l.Name == name {
			c.notice("Warning: ", fmt.Sprintf("LIF %q cannot open all of its ports, and its node keeps trying: %s.", name, fault.Reason))
		}
	}
	return nil
}

func describeLIF(r *recorder, l lifRow) {
	fault, ip := l.node.LIFFaults[l.ID], l.Address.Addr()
	running := l.node.Serves(l.LIF)
	mask, _ := netip.AddrFromSlice(net.CIDRMask(l.Address.Bits(), ip.BitLen()))
	protocols := []string{"none"}
	if l.ServicePolicy == model.DataFilesPolicy {
		protocols = []string{"nfs", "cifs"}
	}
	put(r, "vserver", vserverName, "Vserver Name", l.Vserver)
	put(r, "lif", lifName, "Logical Interface Name", l.Name).key()
	put(r, "service-policy", servicePolicy, "Service Policy", l.ServicePolicy)
	put(r, "role", lifRole, "Role", roleOf(l.ServicePolicy))
	put(r, "data-protocol", grammar.ListOf(dataProtocols), "Data Protocol", protocols)
	put(r, "address", address, "Network Address", ip)
	put(r, "netmask", address, "Netmask", mask)
	put(r, "netmask-length", integer, "Bits in the Netmask", l.Address.Bits())
	put(r, "address-mask", text, "Network Address/Mask", l.Address.String())
	put(r, "home-node", nodeName, "Home Node", l.HomeNode)
	put(r, "home-port", text, "Home Port", l.Hardware.HomePort)
	put(r, "curr-node", nodeName, "Current Node", l.CurrentNode)
	put(r, "curr-port", text, "Current Port", l.Hardware.HomePort)
	put(r, "status-oper", upDown, "Operational Status", running)
	put(r, "is-home", boolean, "Is Home", l.CurrentNode == l.HomeNode)
	put(r, "status-admin", upDown, "Administrative Status", l.Up)
	put(r, "status", text, "Status Admin/Oper", upDown.Value(l.Up).Text+"/"+upDown.Value(running).Text)
	put(r, "down-reason", text, "Why It or Some of Its Ports Are Down", fault.Reason)
	put(r, "failover-policy", text, "Failover Policy", l.Hardware.FailoverPolicy)
	put(r, "firewall-policy", text, "Firewall Policy", l.Hardware.FirewallPolicy)
	put(r, "auto-revert", boolean, "Auto Revert", l.Hardware.AutoRevert)
	put(r, "failover-group", text, "Failover Group Name", l.Hardware.FailoverGroup)
	put(r, "broadcast-domain", text, "Broadcast Domain", l.Hardware.BroadcastDomain)
	put(r, "ipspace", ipspaceName, "IPspace of LIF", l.IPspace)
	put(r, "uuid", text, "UUID", l.ID)
}

// lifSettings are the parameters that creating and modifying a LIF share.
type lifSettings struct {
	addr, mask netip.Addr
	bits       *int
	hardware   edits[model.LIFHardware]
}

func (p *params) lifSettings() *lifSettings {
	s := &lifSettings{}
	arg(p, &s.addr, "address", address, "Network Address")
	arg(p, &s.mask, "netmask", address, "Netmask")
	opt(p, &s.bits, "netmask-length", grammar.Integer(0, 128), "Bits in the Netmask")
	type h = model.LIFHardware
	edit(p, &s.hardware, "home-port", text, "Home Port", func(h *h) *string { return &h.HomePort }).hardware()
	edit(p, &s.hardware, "failover-policy", text, "Failover Policy", func(h *h) *string { return &h.FailoverPolicy }).hardware()
	edit(p, &s.hardware, "failover-group", text, "Failover Group", func(h *h) *string { return &h.FailoverGroup }).hardware()
	edit(p, &s.hardware, "firewall-policy", text, "Firewall Policy", func(h *h) *string { return &h.FirewallPolicy }).hardware()
	edit(p, &s.hardware, "broadcast-domain", text, "Broadcast Domain", func(h *h) *string { return &h.BroadcastDomain }).hardware()
	edit(p, &s.hardware, "auto-revert", boolean, "Auto Revert", func(h *h) *bool { return &h.AutoRevert }).hardware()
	return s
}

// prefix returns the address and mask given, with what is left out taken from old.
func (s *lifSettings) prefix(old netip.Prefix) (netip.Prefix, error) {
	bits := old.Bits()
	switch {
	case s.bits != nil && s.mask.IsValid():
		return old, model.Errorf(model.Invalid, "Give -netmask or -netmask-length, not both.")
	case s.bits != nil:
		bits = *s.bits
	case s.mask.IsValid():
		var total int
		if bits, total = net.IPMask(s.mask.AsSlice()).Size(); total == 0 {
			return old, model.Errorf(model.Invalid, "%s is not a netmask. Write one like 255.255.255.0.", s.mask)
		}
	}
	prefix := netip.PrefixFrom(cmp.Or(s.addr, old.Addr()), bits)
	if !prefix.IsValid() {
		return old, model.Errorf(model.Invalid, "Give -address with a -netmask or -netmask-length that suits it.")
	}
	return prefix, nil
}

func declareLIFCreate(p *params) handler {
	var r model.LIFCreate
	var role string
	var protocols []string
	p.vserver(&r.Vserver, "vserver", nil)
	arg(p, &r.Name, "lif", unusedName, "Logical Interface Name").key()
	arg(p, &r.ServicePolicy, "service-policy", grammar.Among(servicePolicy), "Service Policy")
	arg(p, &role, "role", grammar.Only(lifRole, "data", "intercluster", "cluster-mgmt"), "Role, the Older Form of -service-policy")
	arg(p, &protocols, "data-protocol", grammar.ListOf(grammar.Only(dataProtocols, "nfs", "cifs", "none")), "Data Protocol; a data LIF serves both nfs and cifs")
	arg(p, &r.HomeNode, "home-node", nodeName, "Home Node").required()
	s := p.lifSettings()
	bind(p, "status-admin", upDown, "Administrative Status", func(up bool) { r.Down = !up }).byDefault("up")
	return func(c *call) (err error) {
		files := slices.Contains(protocols, "nfs") || slices.Contains(protocols, "cifs")
		if files {
			role = cmp.Or(role, "data")
		} else if protocols != nil && cmp.Or(role, "data") == "data" && r.ServicePolicy == "" {
			role = "cluster-mgmt"
		}
		for _, policy := range []model.ServicePolicy{model.InterclusterPolicy, model.DataFilesPolicy, model.ManagementPolicy} {
			if roleOf(policy) == role && r.ServicePolicy == "" {
				r.ServicePolicy = policy
			}
		}
		if role != "" && role != roleOf(r.ServicePolicy) || files && role != "data" {
			return model.Errorf(model.Invalid, "-service-policy, -role and -data-protocol disagree. Give only -service-policy.")
		}
		if r.Address, err = s.prefix(netip.Prefix{}); err != nil {
			return err
		}
		r.Hardware = s.hardware.appliedTo(r.Hardware)
		return c.warnOfLIF(r.Vserver, r.Name, c.Client.CreateLIF(c.ctx, r))
	}
}

func declareLIFModify(p *params) handler {
	var r model.LIFModify
	p.lif(&r.Vserver, &r.Name)
	opt(p, &r.ServicePolicy, "service-policy", grammar.Among(servicePolicy), "Service Policy")
	opt(p, &r.HomeNode, "home-node", nodeName, "Home Node")
	s := p.lifSettings()
	opt(p, &r.Up, "status-admin", upDown, "Administrative Status")
	return func(c *call) error {
		v, err := c.view()
		if err != nil {
			return err
		}
		for _, old := range v.LIFs() {
			if old.Vserver == r.Vserver && old.Name == r.Name {
				prefix, err := s.prefix(old.Address)
				if err != nil {
					return err
				}
				r.Address, r.Hardware = &prefix, new(s.hardware.appliedTo(old.Hardware))
			}
		}
		return c.warnOfLIF(r.Vserver, r.Name, c.Client.ModifyLIF(c.ctx, r))
	}
}

func ipspaceShow() *command {
	type row struct {
		model.IPspace
		vservers []string
	}
	return show("network ipspace show", "Display IPspaces", layout{positional: "ipspace", columns: []column{{"ipspace", "IPspace", 19}, {"vservers", "Vserver List", 29}}},
		fromView(func(v view) (rows []row) {
			for _, space := range v.IPspaces() {
				rows = append(rows, row{space, vserversOf(v.Vservers(), func(x model.Vserver) (string, bool) { return x.Name, x.IPspace == space.Name })})
			}
			return rows
		}), func(r *recorder, s row) {
			put(r, "ipspace", ipspaceName, "IPspace Name", s.Name).key()
			put(r, "vservers", vserverNames, "Vservers", s.vservers)
			put(r, "uuid", text, "UUID", s.ID)
		})
}
