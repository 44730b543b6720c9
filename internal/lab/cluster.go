package lab

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flexsh/commands"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/node"
	"flexsh/shell"
)

const (
	maxClusters = 128
	// startPatience is far above the time that a cluster takes even on a busy machine.
	startPatience = 2 * time.Minute
)

// cluster is a running cluster. Its first node has the endpoints and the console.
type cluster struct {
	name  string
	nodes []*node.Node
}

func (c *cluster) console() *controlplane.Client { return c.nodes[0].Plane().Console() }

func (c *cluster) close() (err error) {
	for _, n := range c.nodes {
		err = errors.Join(err, n.Close())
	}
	return err
}

func nodeName(cluster string, i int) string { return fmt.Sprintf("%s-%02d", cluster, i+1) }

func (l *Lab) clusterDir(name string) string { return filepath.Join(l.dir, clustersDir, name) }

func (l *Lab) startCluster(ctx context.Context, s clusterState) (_ *cluster, err error) {
	c := &cluster{name: s.Name}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("cannot start cluster %q: %w", s.Name, err), c.close())
		}
	}()
	for i := range s.Nodes {
		name := nodeName(s.Name, i)
		o := node.Options{
			Dir: filepath.Join(l.clusterDir(s.Name), name), Clock: &l.clock, Network: l.net.Cluster(s.Name), Log: l.logger(name),
			Trace: func(m spec.Message) { m.Origin.Cluster = s.Name; l.record(m) },
		}
		if i == 0 {
			o.ListenNFS = func(v model.Vserver) (net.Listener, error) { return l.listen(s.Name, v.Name, "nfs") }
		}
		n, err := node.Start(o)
		if err != nil {
			return nil, err
		}
		c.nodes = append(c.nodes, n)
	}
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	for _, n := range c.nodes {
		if err := n.WaitReady(ctx); err != nil {
			return nil, err
		}
	}
	listener, err := l.listen(s.Name, s.Name, "ssh")
	if err != nil {
		return nil, err
	}
	l.background.Go(func() {
		if err := shell.ServeSSH(l.ctx, listener, commands.Door{Plane: c.nodes[0].Plane()}); err != nil {
			l.logger(nodeName(s.Name, 0)).Error("cannot serve SSH", "error", err)
		}
	})
	return c, nil
}

// Clusters implements commands.Lab.
func (l *Lab) Clusters() (list []commands.LabCluster) {
	for _, c := range l.running() {
		v := c.console().LocalView()
		each := commands.LabCluster{Name: c.name, Nodes: len(c.nodes), Release: v.Cluster().Release}
		for _, lif := range v.LIFs() {
			if lif.ServicePolicy == model.InterclusterPolicy {
				each.InterclusterAddrs = append(each.InterclusterAddrs, lif.Address.Addr())
			}
		}
		list = append(list, each)
	}
	return list
}

// Console implements commands.Lab.
func (l *Lab) Console(name string) (*controlplane.Client, error) {
	var names []string
	for _, c := range l.running() {
		if names = append(names, c.name); c.name == name {
			return c.console(), nil
		}
	}
	if names == nil {
		return nil, model.Errorf(model.NotFound, `The lab has no cluster %q. Add it with "lab cluster create".`, name)
	}
	return nil, model.Errorf(model.NotFound, "The lab has no cluster %q; it has %s. Choose another lab with --lab.", name, strings.Join(names, ", "))
}

// founding describes the lab's next cluster, or says why there can be none such.
func (l *Lab) founding(r commands.LabCluster) (model.Founding, error) {
	f, existing := model.Founding{Name: r.Name, Release: r.Release}, l.Clusters()
	switch {
	case len(existing) >= maxClusters:
		return f, model.Errorf(model.Limit, "A lab can have at most %d clusters.", maxClusters)
	case !filepath.IsLocal(r.Name) || filepath.Base(r.Name) != r.Name || r.Name == ".":
		return f, model.Errorf(model.Invalid, "%q cannot name a cluster. Use letters, digits, - and _, with a letter first.", r.Name)
	case len(r.InterclusterAddrs) > 0 && len(r.InterclusterAddrs) < r.Nodes:
		return f, model.Errorf(model.Invalid, "Each of the %d nodes needs an intercluster address. Give more, or fewer nodes.", r.Nodes)
	}
	number, addrs := byte(len(existing)+1), r.InterclusterAddrs
	for i := range r.Nodes {
		f.Nodes = append(f.Nodes, model.FoundingNode{
			Name: nodeName(r.Name, i), Addr: netip.AddrFrom4([4]byte{169, 254, number, byte(i + 1)}), Aggregate: fmt.Sprint("aggr", i+1),
		})
		if len(r.InterclusterAddrs) == 0 {
			addrs = append(addrs, netip.AddrFrom4([4]byte{127, 0, number, byte(i + 1)}))
		}
	}
	for i, addr := range addrs {
		n := &f.Nodes[i%r.Nodes]
		n.InterclusterAddrs = append(n.InterclusterAddrs, netip.PrefixFrom(addr, map[bool]int{true: 24, false: 64}[addr.Is4()]))
	}
	for _, other := range existing {
		if strings.EqualFold(other.Name, r.Name) { // their folders would be one on some hosts
			return f, model.Errorf(model.Duplicate, "The lab has a cluster %q already. Choose another name.", other.Name)
		}
		if i := slices.IndexFunc(addrs, func(a netip.Addr) bool { return slices.Contains(other.InterclusterAddrs, a) }); i >= 0 {
			return f, model.Errorf(model.Duplicate, "Address %s belongs to cluster %q. Choose another with -intercluster-addrs.", addrs[i], other.Name)
		}
	}
	return f, nil
}

// CreateCluster implements commands.Lab.
func (l *Lab) CreateCluster(ctx context.Context, r commands.LabCluster) (generatedPassword string, err error) {
	l.changing.Lock()
	defer l.changing.Unlock()
	f, err := l.founding(r)
	if err != nil {
		return "", err
	}
	if f.AdminPassword = l.password; l.password == "" {
		generatedPassword = strings.ToLower(rand.Text()[:15]) + "7"
		f.AdminPassword = generatedPassword
	}
	// The folder is there already only if an earlier attempt was cut short.
	if err := os.RemoveAll(l.clusterDir(r.Name)); err != nil {
		return "", err
	}
	var dirs []string
	for _, n := range f.Nodes {
		dirs = append(dirs, filepath.Join(l.clusterDir(r.Name), n.Name))
	}
	s := clusterState{Name: r.Name, Nodes: r.Nodes}
	var c *cluster
	if err = controlplane.Found(f, dirs); err == nil {
		c, err = l.startCluster(ctx, s)
	}
	if err == nil {
		if err = l.change(func(all *state) { all.add(s) }); err != nil {
			err = errors.Join(err, c.close())
		}
	}
	if err != nil {
		return "", errors.Join(err, os.RemoveAll(l.clusterDir(r.Name)))
	}
	l.password, l.generated = f.AdminPassword, l.generated || generatedPassword != ""
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clusters = append(slices.Clip(l.clusters), c)
	return generatedPassword, nil
}

// add lists a cluster, with a link to each of the others.
func (s *state) add(c clusterState) {
	for _, other := range s.Clusters {
		s.Links = append(s.Links, linkState{Cluster: other.Name, Peer: c.Name})
	}
	s.Clusters = append(s.Clusters, c)
}
