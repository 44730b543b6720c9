package rest

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"strconv"

	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
)

var ipspaces = api.Resource[identity, named, api.None]{
	Path: "network/ipspaces", ID: []string{"uuid"}, Order: []string{"name"},
	List: func(r *api.Request) ([]identity, error) {
		return each(ipspacesOf(r), func(s reference) identity { return identity{s.UUID, s.Name} }), nil
	},
	Create: func(r *api.Request, b named) (api.Created[identity], error) {
		return created[identity](model.Job{}, "name", b.Name), r.Client.CreateIPspace(r.Ctx, b.Name)
	},
	Delete: func(r *api.Request, s identity) (model.Job, error) {
		return done(r.Client.DeleteIPspace(r.Ctx, s.Name))
	},
}

// fcInterfaces is always empty. Ansible looks there for an interface that it does not find among the others.
var fcInterfaces = api.Resource[identity, api.None, api.None]{
	Path: "network/fc/interfaces", ID: []string{"uuid"}, Lacks: "comment data_protocol enabled location state svm wwnn wwpn",
	List: func(*api.Request) ([]identity, error) { return nil, nil },
}

type port struct {
	Name string `api:"name"`
	Node named  `api:"node"`
}

type interfaceRecord struct {
	identity
	IP struct {
		Address string `api:"address"`
		Netmask string `api:"netmask"`
		Family  string `api:"family"`
	} `api:"ip"`
	Enabled       bool      `api:"enabled"`
	State         string    `api:"state"`
	Scope         string    `api:"scope"`
	SVM           reference `api:"svm"`
	IPspace       reference `api:"ipspace"`
	ServicePolicy named     `api:"service_policy"`
	Services      []string  `api:"services"`
	Location      struct {
		IsHome          bool      `api:"is_home"`
		AutoRevert      bool      `api:"auto_revert"`
		Failover        string    `api:"failover"`
		BroadcastDomain named     `api:"broadcast_domain"`
		Node            reference `api:"node"`
		Port            port      `api:"port"`
		HomeNode        reference `api:"home_node"`
		HomePort        port      `api:"home_port"`
	} `api:"location"`

	lif model.LIF
}

// netmask is a prefix's length, which a body may write as a dotted mask.
type netmask int

func (m *netmask) UnmarshalText(text []byte) error {
	bits, err := strconv.Atoi(string(text))
	if dotted, notDotted := netip.ParseAddr(string(text)); notDotted == nil {
		bits, _ = net.IPMask(dotted.AsSlice()).Size()
	} else if err != nil {
		bits = 0
	}
	if *m = netmask(bits); bits < 1 || bits > 128 {
		return errors.New("write a length such as 24, or a mask such as 255.255.255.0")
	}
	return nil
}

type interfaceChange struct {
	IP struct {
		Address address `api:"address"`
		Netmask netmask `api:"netmask"`
	} `api:"ip"`
	Enabled       *bool `api:"enabled"`
	ServicePolicy struct {
		Name model.ServicePolicy `api:"name" enum:"default-data-files,default-intercluster,default-management"`
	} `api:"service_policy"`
	Location struct {
		IsHome          *bool     `api:"is_home"`
		AutoRevert      *bool     `api:"auto_revert"`
		Failover        string    `api:"failover"`
		BroadcastDomain named     `api:"broadcast_domain"`
		Node            reference `api:"node"`
		Port            port      `api:"port"`
		HomeNode        reference `api:"home_node"`
		HomePort        port      `api:"home_port"`
	} `api:"location"`
}

type interfaceCreation struct {
	Name    string    `api:"name"`
	Scope   string    `api:"scope" enum:"svm,cluster"`
	SVM     reference `api:"svm"`
	IPspace reference `api:"ipspace"`
	interfaceChange
}

var services = map[model.ServicePolicy][]string{
	model.InterclusterPolicy: {"intercluster_core"},
	model.DataFilesPolicy:    {"data_core", "data_cifs", "data_nfs"},
	model.ManagementPolicy:   {"management_core", "management_https", "management_ssh"},
}

var interfaces = api.Resource[interfaceRecord, interfaceCreation, interfaceChange]{
	Path: "network/ip/interfaces", ID: []string{"uuid"}, Order: []string{"svm.name", "name"},
	Lacks: `ddns_enabled=false dns_zone fail_if_subnet_conflicts=true location.broadcast_domain.uuid location.home_port.uuid location.port.uuid
		metric probe_port rdma_protocols service_policy.uuid statistics subnet vip=false`,
	List: listInterfaces, Create: createInterface,
	Modify: func(r *api.Request, i interfaceRecord, b interfaceChange) (model.Job, error) {
		l, err := b.appliedTo(r, i.lif)
		if err != nil {
			return done(err)
		}
		// Only what the body changes is passed on, so that it undoes no change made meanwhile.
		was := i.lif
		return done(r.Client.ModifyLIF(r.Ctx, model.LIFModify{
			Vserver: l.Vserver, Name: l.Name, ServicePolicy: changed(was.ServicePolicy, l.ServicePolicy), Address: changed(was.Address, l.Address),
			HomeNode: changed(was.HomeNode, l.HomeNode), CurrentNode: changed(was.CurrentNode, l.CurrentNode), Up: b.Enabled, Hardware: changed(was.Hardware, l.Hardware),
		}))
	},
	Delete: func(r *api.Request, i interfaceRecord) (model.Job, error) {
		return done(r.Client.DeleteLIF(r.Ctx, i.lif.Vserver, i.Name))
	},
}

func listInterfaces(r *api.Request) ([]interfaceRecord, error) {
	statuses, members, spaces := nodeStatuses(r, "state"), nodesOf(r), ipspacesOf(r)
	return each(r.View.LIFs(), func(l model.LIF) interfaceRecord {
		node, addr := statuses[l.CurrentNode], l.Address.Addr()
		record := interfaceRecord{
			identity: identity{l.ID, l.Name}, Enabled: l.Up, State: either(node.Serves(l), "up", "down"), Scope: "cluster",
			IPspace: spaces.named(l.IPspace), ServicePolicy: named{string(l.ServicePolicy)}, Services: services[l.ServicePolicy], lif: l,
		}
		if v, _ := r.View.Vserver(l.Vserver); v.Type == model.DataVserver {
			record.Scope, record.SVM = "svm", reference{l.Vserver, l.VserverID}
		}
		record.IP.Address, record.IP.Netmask, record.IP.Family = addr.String(), strconv.Itoa(l.Address.Bits()), either(addr.Is4(), "ipv4", "ipv6")
		at, h := &record.Location, l.Hardware
		at.IsHome, at.AutoRevert, at.Failover, at.BroadcastDomain = l.CurrentNode == l.HomeNode, h.AutoRevert, h.FailoverPolicy, named{h.BroadcastDomain}
		at.Node, at.HomeNode = members.named(l.CurrentNode), members.named(l.HomeNode)
		at.Port, at.HomePort = port{h.HomePort, named{l.CurrentNode}}, port{h.HomePort, named{l.HomeNode}}
		return record
	}), nil
}

func (b interfaceChange) appliedTo(r *api.Request, l model.LIF) (model.LIF, error) {
	at, h := b.Location, &l.Hardware
	home, homeErr := nodesOf(r).resolve("location.home_node", at.HomeNode)
	current, err := nodesOf(r).resolve("location.node", at.Node)
	l.HomeNode = cmp.Or(home, at.HomePort.Node.Name, l.HomeNode)
	l.CurrentNode = cmp.Or(current, at.Port.Node.Name, either(valueOr(at.IsHome, false), "", l.CurrentNode), l.HomeNode)
	l.ServicePolicy, l.Up = cmp.Or(b.ServicePolicy.Name, l.ServicePolicy), valueOr(b.Enabled, l.Up)
	l.Address = netip.PrefixFrom(cmp.Or(b.IP.Address.Addr, l.Address.Addr()), cmp.Or(int(b.IP.Netmask), l.Address.Bits()))
	h.HomePort, h.FailoverPolicy = cmp.Or(at.HomePort.Name, h.HomePort), cmp.Or(at.Failover, h.FailoverPolicy)
	h.BroadcastDomain, h.AutoRevert = cmp.Or(at.BroadcastDomain.Name, h.BroadcastDomain), valueOr(at.AutoRevert, h.AutoRevert)
	switch {
	case !l.Address.IsValid():
		err = api.Errorf(api.CodeBadValue, "ip.netmask", "The netmask is too long for that address. An IPv4 address has at most 32 bits.")
	case at.IsHome != nil && *at.IsHome != (l.CurrentNode == l.HomeNode):
		err = api.Errorf(api.CodeBadValue, "location.is_home", "That disagrees with the interface's node. Give location.node to move it, or is_home true alone to revert it.")
	case at.Port.Name != "" && at.Port.Name != h.HomePort:
		err = api.Errorf(api.CodeUnsupported, "location.port.name", "An interface is always on its home port. To move it, give location.node.")
	}
	return l, cmp.Or(homeErr, err)
}

func createInterface(r *api.Request, b interfaceCreation) (made api.Created[interfaceRecord], _ error) {
	svm, svmErr := svmsOf(r).resolve("svm", b.SVM)
	ipspace, ipspaceErr := ipspacesOf(r).resolve("ipspace", b.IPspace)
	l, err := b.appliedTo(r, model.LIF{Up: true})
	if all := r.View.Nodes(); l.HomeNode == "" && len(all) == 1 {
		l.HomeNode, l.CurrentNode = all[0].Name, cmp.Or(l.CurrentNode, all[0].Name)
	}
	// Outside an SVM it belongs to the Vserver that stands for its IPspace.
	l.Vserver = cmp.Or(svm, either(ipspace == model.DefaultIPspace, "", ipspace), r.View.Cluster().Name)
	v, _ := r.View.Vserver(l.Vserver) // the operation refuses one that is not there
	switch err := cmp.Or(
		svmErr, ipspaceErr, api.Missing("name", b.Name != ""), api.Missing("ip.address", b.IP.Address.IsValid()), api.Missing("ip.netmask", b.IP.Netmask != 0),
		err, api.Missing("location.home_node.name", l.HomeNode != ""), api.Missing("svm.name", svm != "" || b.Scope != "svm"),
	); {
	case err != nil:
		return made, err
	case l.CurrentNode != l.HomeNode:
		return made, api.Errorf(api.CodeBadValue, "location.node", "A new interface is on its home node. Leave location.node out.")
	case v.Type == model.DataVserver && (b.Scope == "cluster" || cmp.Or(ipspace, v.IPspace) != v.IPspace):
		return made, api.Errorf(api.CodeBadValue, "svm", "An interface of SVM %q has the scope svm and the IPspace %q. Leave scope and ipspace out.", v.Name, v.IPspace)
	}
	return created[interfaceRecord](model.Job{}, "name", b.Name, "ip.address", l.Address.Addr().String()), r.Client.CreateLIF(r.Ctx, model.LIFCreate{
		Vserver: l.Vserver, Name: b.Name, ServicePolicy: l.ServicePolicy, Address: l.Address, HomeNode: l.HomeNode, Down: !l.Up, Hardware: l.Hardware,
	})
}
