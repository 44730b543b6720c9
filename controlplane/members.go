package controlplane

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/disk"
	"flexsh/raftstore"
)

// The node table says who should be in the Raft group, and the leader makes it
// so. Adding or removing a node is therefore finished by whichever node leads.

// joinPatience is how long a command waits for the Raft group to change.
const joinPatience = time.Minute

const callRejoin rpc.Method[identity, rpc.None] = "rejoin"

func member(n model.Node) raftstore.Member {
	return raftstore.Member{ID: n.ID, Addr: hostPort(n.Addr, raftPort)}
}

func nodeWithID(s *state.State, id string) (model.Node, bool) {
	return nodes.First(s, func(n model.Node) bool { return n.ID == id })
}

func nodeNamed(s *state.State, name string) error {
	n, err := lookup(s, nodes, name, "Node", name, "cluster show")
	if n.Leaving {
		return model.Errorf(model.WrongState, "Node %q is being removed. Choose another.", name)
	}
	return err
}

// putNode adds a node, or gives one a new ID and address.
func putNode(tx *state.Tx, name string, addr netip.Addr) model.Node {
	if old, existed := nodes.Get(tx.State, name); existed {
		formerNodes.Put(tx, old.ID, name)
	} else {
		putSystemVserver(tx, name, model.NodeVserver, "")
	}
	n := model.Node{ID: uuid.NewString(), Name: name, Addr: addr}
	nodes.Put(tx, name, n)
	return n
}

func (p *Plane) votes(n model.Node) bool { return slices.Contains(p.raft.Members(), member(n)) }

func (p *Plane) handleMembership() {
	rpc.Handle(p.nodeCalls, callHello, p.answerHello)
	rpc.Handle(p.nodeCalls, callRejoin, func(_ context.Context, _ rpc.Caller, id identity) (rpc.None, error) {
		return rpc.None{}, p.rejoin(id)
	})
}

// rejoin takes an identity of a later epoch.
func (p *Plane) rejoin(id identity) error {
	if id.Epoch <= p.identity.Epoch {
		return nil
	}
	return p.end("cluster.rejoined", "The cluster has been recreated, so this node takes its configuration.", func() error { return id.install(p.opts.Dir, nil) })
}

// leave gives up the node's identity. Its volumes' files stay.
func (p *Plane) leave() {
	if err := p.end("cluster.removed", "This node has been removed from its cluster.", func() error {
		return errors.Join(os.Remove(filepath.Join(p.opts.Dir, identityFile)), disk.SyncDir(p.opts.Dir))
	}); err != nil {
		p.opts.Log.Error("cannot leave the cluster", "error", err)
	}
}

// end changes the directory's identity, once, after making a backup of the present configuration.
func (p *Plane) end(event, text string, change func() error) error {
	p.ending.Lock()
	defer p.ending.Unlock()
	select {
	case <-p.outdated:
		return nil
	case <-p.ctx.Done():
		return errStopping
	default:
	}
	// A node that has restarted without a majority has its latest changes only in its log.
	all, err := p.charterAt(p.now()).machine()
	if err != nil {
		return err
	}
	if err := p.raft.Salvage(all); p.ctx.Err() != nil {
		return errStopping
	} else if err != nil {
		p.opts.Log.Warn("the superseded configuration may lack its latest changes", "error", err)
	}
	if err = saveSuperseded(p.opts.Dir, identity{charter: p.charterAt(all.Begin().State), Node: p.self.Name}); err == nil {
		err = change()
	}
	if err == nil {
		p.Raise(spec.Event{Severity: spec.Notice, Name: event, Text: text})
		close(p.outdated)
	}
	return err
}

// keepMembers runs on the leader.
func (p *Plane) keepMembers(ctx context.Context) {
	for wait := time.Millisecond; ; wait = min(2*wait, 500*time.Millisecond) {
		s, changed := p.machine.Now()
		var again <-chan time.Time
		if !p.adjustMembers(ctx, s) {
			again = time.After(wait)
		}
		select {
		case <-changed:
			wait = time.Millisecond
		case <-again:
		case <-ctx.Done():
			return
		}
	}
}

// adjustMembers takes a step towards a group that matches the table, and reports whether none was needed.
// A step that fails is met again.
func (p *Plane) adjustMembers(ctx context.Context, s *state.State) (settled bool) {
	members := p.raft.Members()
	for _, m := range members {
		if n, listed := nodeWithID(s, m.ID); listed && !n.Leaving {
			continue
		}
		if m.ID == p.self.ID {
			_ = p.raft.Resign()
		} else {
			_ = p.raft.Remove(m.ID)
		}
		return false
	}
	settled = true
	for _, n := range nodes.Where(s, func(n model.Node) bool { return !slices.Contains(members, member(n)) }) {
		learner := member(n)
		learner.Learner, settled = true, false
		if n.Leaving {
			_ = p.update(ctx, func(tx *state.Tx) error { dropNode(tx, n); return nil })
		} else if h, err := p.greetNode(ctx, n.Name); err == nil && !slices.Contains(members, learner) {
			_ = p.raft.Add(learner)
		} else if err == nil && h.Serving { // a voter that had yet to catch up could cost the majority
			_ = p.raft.Add(member(n))
		}
	}
	return settled
}

func dropNode(tx *state.Tx, n model.Node) {
	if now, _ := nodes.Get(tx.State, n.Name); now.ID == n.ID {
		formerNodes.Put(tx, n.ID, n.Name)
		nodes.Delete(tx, n.Name)
		vservers.Delete(tx, n.Name)
		deleteWhere(tx, outbox, func(o notice) bool { return o.Destroy != nil && o.Destroy.Node == n.Name })
	}
}

// awaitMembers waits until the Raft group has changed.
func (p *Plane) awaitMembers(ctx context.Context, what string, done func() bool) error {
	for began := time.Now(); !done(); {
		if !clock.Pause(ctx, 10*time.Millisecond) {
			return ctx.Err()
		}
		if time.Since(began) > joinPatience || p.ctx.Err() != nil {
			return model.Errorf(model.Unavailable, `%s is not finished yet, and goes on by itself. Check that the nodes reach each other's ports %d to %d, and follow it with "cluster show".`,
				what, raftPort, dataPort)
		}
	}
	return nil
}

// RemoveNode takes a node that holds nothing out of the cluster, with its empty aggregates. The node may be down.
func (c *Client) RemoveNode(ctx context.Context, name string) error {
	s, err := c.authorize(ctx, wholeCluster)
	n, _ := nodes.Get(c.p.now(), name)
	switch {
	case err != nil:
		return err
	case name == c.p.self.Name:
		return model.Errorf(model.Invalid, "This session is on node %q, which cannot remove itself. Run the command on another node.", name)
	case n.ID == "":
		return nodeNamed(s, name)
	case !c.p.votes(c.p.self):
		return model.Errorf(model.WrongState, `This session's node has no vote yet. Wait until "cluster show" finds it eligible.`)
	case c.p.checkMajority(ctx, n.ID) != nil:
		return model.Errorf(model.WrongState, "Without node %q, too few nodes would answer to make a majority. Start or remove those that are down first.", name)
	}
	err = c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		// The check of the majority holds for one removal at a time, and two nodes must not remove each other.
		if other, busy := nodes.First(tx.State, func(x model.Node) bool { return x.Leaving && x.Name != name }); busy {
			return model.Errorf(model.Busy, `Node %q is being removed. Wait until "cluster show" no longer lists it.`, other.Name)
		}
		deleteWhere(tx, aggregates, func(a model.Aggregate) bool { return a.Node == name && a.Volumes == 0 })
		if a, used := aggregates.First(tx.State, func(a model.Aggregate) bool { return a.Node == name }); used {
			return model.Errorf(model.InUse, `Node %q still has volumes on aggregate %q. Delete them first; "volume make-vsroot" replaces a root volume.`, name, a.Name)
		}
		if l, used := lifs.First(tx.State, func(l model.LIF) bool { return l.HomeNode == name || l.CurrentNode == name }); used {
			return model.Errorf(model.InUse, `Node %q still has LIF %q of Vserver %q. Delete it, or give it another home and revert it, first.`, name, l.Name, l.Vserver)
		}
		if now, _ := nodes.Get(tx.State, name); now.ID == n.ID {
			n.Leaving = true
			nodes.Put(tx, name, n)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.p.awaitMembers(ctx, "The removal", func() bool { _, listed := nodeWithID(c.p.now(), n.ID); return !listed })
}
