package lab

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/internal/hosting"
)

const (
	maxClusters = 128
	// startPatience is far above the time that a cluster takes even on a busy machine.
	startPatience = 2 * time.Minute
)

// cluster is a lab's cluster, whose nodes may be halted.
type cluster struct {
	name     string
	machines []*machine
}

// host returns the node that has the console: the first member that is running, or else the last to have run.
func (c *cluster) host() *machine {
	for _, fits := range []func(*machine) bool{
		func(m *machine) bool { return m.Plane() != nil },
		func(m *machine) bool { return !m.Running() && m.LatestPlane() != nil },
	} {
		if i := slices.IndexFunc(c.machines, fits); i >= 0 {
			return c.machines[i]
		}
	}
	return c.machines[0]
}

// view returns the cluster's configuration, as it last was if every node is halted.
func (c *cluster) view() controlplane.View { return c.host().LatestPlane().Console().LocalView() }

func (c *cluster) close() (err error) {
	for _, m := range c.machines {
		err = errors.Join(err, m.Close())
	}
	return err
}

// nodeAddr returns the address of a node, by its place in its cluster and that cluster's in the lab.
func nodeAddr(cluster, node int) netip.Addr {
	return netip.AddrFrom4([4]byte{169, 254, byte(cluster + 1), byte(node + 1)})
}

// NodeDirs returns the directories of the nodes of the lab in dir, if there is one.
func NodeDirs(dir string) (dirs []string) {
	found, _ := fs.Glob(os.DirFS(dir), clustersDir+"/*/*") // the pattern is well formed
	for _, each := range found {
		dirs = append(dirs, filepath.Join(dir, each))
	}
	return dirs
}

func (l *Lab) clusterDir(name string) string { return filepath.Join(l.dir, clustersDir, name) }

func (l *Lab) startCluster(ctx context.Context, s clusterState, place int) (_ *cluster, err error) {
	c := &cluster{name: s.Name}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("cannot start cluster %q: %w", s.Name, err), c.close())
		}
	}()
	var starting errgroup.Group
	for i := range s.Nodes {
		c.machines = append(c.machines, l.newMachine(s.Name, nodeAddr(place, i), i))
		starting.Go(c.machines[i].Start)
	}
	if err := starting.Wait(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	for _, m := range c.machines {
		if err := m.WaitReady(ctx); err != nil {
			return nil, err
		}
	}
	if c.host().LatestPlane() == nil {
		return nil, errors.New("none of its nodes has a configuration; build the lab again with --reset")
	}
	return c, nil
}

// Clusters implements hosting.Lab.
func (l *Lab) Clusters() (list []hosting.Cluster) {
	for _, c := range l.running() {
		v := c.view()
		each := hosting.Cluster{Name: c.name, Nodes: len(c.machines), Release: v.Cluster().Release}
		for _, lif := range v.LIFs() {
			if lif.ServicePolicy == model.InterclusterPolicy {
				each.InterclusterAddrs = append(each.InterclusterAddrs, lif.Address.Addr())
			}
		}
		list = append(list, each)
	}
	return list
}

// Host implements hosting.Lab.
func (l *Lab) Host(name string) hosting.Host {
	for _, c := range l.running() {
		if c.name == name {
			return c.host()
		}
	}
	return nil
}

// founding describes the lab's next cluster, or says why there can be none such.
func (l *Lab) founding(r hosting.Cluster) (model.Founding, error) {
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
			Name: model.NodeName(r.Name, i+1), Addr: nodeAddr(len(existing), i), Aggregate: fmt.Sprint("aggr", i+1),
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

// CreateCluster implements hosting.Lab.
func (l *Lab) CreateCluster(ctx context.Context, r hosting.Cluster) (generatedPassword string, err error) {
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
		c, err = l.startCluster(ctx, s, len(l.running()))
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
