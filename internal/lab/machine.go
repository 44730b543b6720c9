package lab

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"path/filepath"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/disk"
	"flexsh/internal/hosting"
	"flexsh/internal/node"
)

// machine is a node with a disk and a network cable that the lab can pull.
type machine struct {
	*node.Node
	name, cluster string
	disk          *disk.Volatile
}

func (l *Lab) newMachine(cluster string, addr netip.Addr, index int) *machine {
	m := &machine{name: model.NodeName(cluster, index+1), cluster: cluster, disk: &disk.Volatile{Durable: true, Blank: true}}
	var step func(context.Context, string)
	if l.step != nil {
		step = func(ctx context.Context, label string) { l.step(ctx, m.name, label) }
	}
	m.Node = node.New(node.Options{
		Options: controlplane.Options{
			Dir: filepath.Join(l.clusterDir(cluster), m.name), Clock: &l.clock, Network: l.net.Cluster(cluster), Log: l.logger(m.name), Step: step,
			Endpoint: func(vserver, protocol string) (net.Listener, error) {
				return l.listen(cluster, vserver, protocol, index)
			},
		},
		Addr: addr, Ports: node.StandardPorts(), Disk: m.disk,
		Trace: func(message spec.Message) { message.Origin.Cluster = cluster; l.record(message) },
	})
	return m
}

func (l *Lab) machines() (all []*machine) {
	for _, c := range l.running() {
		all = append(all, c.machines...)
	}
	return all
}

func (l *Lab) machine(name string) (*machine, error) {
	for _, m := range l.machines() {
		if m.name == name {
			return m, nil
		}
	}
	return nil, model.Errorf(model.NotFound, `The lab has no node %q. "lab node show" lists those it has.`, name)
}

// Nodes implements hosting.Lab.
func (l *Lab) Nodes() (list []hosting.Node) {
	for _, m := range l.machines() {
		n := hosting.Node{Name: m.name, Cluster: m.cluster, Running: m.Running()}
		n.Applicant, _ = m.Applicant()
		list = append(list, n)
	}
	return list
}

// HaltNode implements hosting.Lab.
func (l *Lab) HaltNode(name string) error {
	m, err := l.machine(name)
	if err != nil {
		return err
	}
	if !m.Running() {
		return model.Errorf(model.WrongState, `Node %q is halted already. Start it with "lab node start".`, name)
	}
	return m.Halt(func() error { return m.disk.LosePower(rand.New(rand.NewPCG(rand.Uint64(), 0))) })
}

// StartNode implements hosting.Lab.
func (l *Lab) StartNode(ctx context.Context, name string) (serving bool, err error) {
	m, err := l.machine(name)
	if err != nil {
		return false, err
	}
	if m.Running() {
		return false, model.Errorf(model.WrongState, "Node %q is running already.", name)
	}
	if err := m.Start(); err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	if !m.HasMajority(ctx) {
		return false, nil
	}
	// Those that were waiting for this one to make a majority can serve now too.
	for _, each := range l.machines() {
		if each.cluster == m.cluster {
			err = cmp.Or(err, each.WaitReady(ctx))
		}
	}
	return true, err
}
