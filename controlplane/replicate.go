package controlplane

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/internal/clock"
	"flexsh/raftstore"
)

const (
	// leaderPatience outlasts an election, even one that must be held twice.
	leaderPatience = 10 * time.Second
	// nodePatience is how long a node has to answer something quick before it counts as down.
	nodePatience = 5 * time.Second
)

type proposed struct {
	Accepted bool
	Version  uint64
}

// settlement asks a node to bring its data path up to a version. The change
// that made it, if at hand, spares the node from waiting to hear of it through Raft.
type settlement struct {
	Version uint64
	Change  *state.Change
}

const (
	callPropose rpc.Method[state.Change, proposed] = "propose"
	callLatest  rpc.Method[rpc.None, uint64]       = "latest"
	callSettle  rpc.Method[settlement, rpc.None]   = "settle"
)

func noMajority() error {
	return model.Errorf(model.Unavailable, `The cluster has no leader, so its configuration cannot change. File I/O goes on. Check its nodes with "cluster show", then try again.`)
}

// diskTrouble returns an error if this node could not write the last entry that it was given.
func (p *Plane) diskTrouble() error {
	if err := p.raft.WriteFailure(); err != nil {
		return model.Errorf(model.Unavailable, "The configuration cannot change, because node %q cannot write to its disk (%v). Free space on that host or mend the disk, then try again.", p.self.Name, err)
	}
	return nil
}

// asLeader gives a failure of Raft its likely cause.
func (p *Plane) asLeader(err error) error {
	if err == nil {
		return nil
	}
	return cmp.Or(p.diskTrouble(), err)
}

func (p *Plane) handleReplication() {
	rpc.Handle(p.nodeCalls, callPropose, func(_ context.Context, _ rpc.Caller, c state.Change) (proposed, error) {
		entry, err := json.Marshal(c)
		if err == nil {
			err = p.raft.Apply(entry)
		}
		s := p.now()
		return proposed{Accepted: s.Includes(c.ID), Version: s.Version}, cmp.Or(p.asLeader(err), p.fitToLead())
	})
	rpc.Handle(p.nodeCalls, callLatest, func(context.Context, rpc.Caller, rpc.None) (uint64, error) {
		err := p.raft.Verify()
		return p.now().Version, cmp.Or(p.asLeader(err), p.fitToLead())
	})
	rpc.Handle(p.nodeCalls, callSettle, func(ctx context.Context, _ rpc.Caller, s settlement) (rpc.None, error) {
		if s.Change != nil {
			p.machine.Learn(*s.Change)
		}
		return rpc.None{}, p.told.await(ctx, s.Version)
	})
}

// fitToLead hands the lead on if this node's machine has stopped at an entry that it cannot read.
// Its answers would otherwise have a proposer repeat a change that the other nodes have made.
func (p *Plane) fitToLead() error {
	err := p.machine.Err()
	if err != nil {
		_ = p.raft.Resign() // the next call tries again
	}
	return err
}

// leader returns the node that this one takes to lead.
func (p *Plane) leader() (model.Node, bool) { return nodeWithID(p.now(), p.raft.Leader()) }

// atLeader repeats a call until a leader answers it. It gives up at once if too few voters answer for there to be one.
func atLeader[Q, R any](ctx context.Context, p *Plane, m rpc.Method[Q, R], request Q) (reply R, err error) {
	limited, cancel := context.WithTimeout(ctx, leaderPatience)
	defer cancel()
	var leadersTrouble error
	for wait := time.Millisecond; ; wait = min(2*wait, 100*time.Millisecond) {
		if err := p.machine.Err(); err != nil {
			return reply, err
		}
		if leader, known := p.leader(); known && p.ctx.Err() == nil {
			attempt, cancel := context.WithTimeout(limited, nodePatience)
			reply, err = m.Call(attempt, p.node(leader.Name), request)
			if cancel(); err == nil {
				p.lostMajority.Store(nil)
				return reply, nil
			}
			if model.KindOf(err) == model.Unavailable && !rpc.Unanswered(err) {
				leadersTrouble = err
			}
		}
		switch lost := p.checkMajority(limited, ""); {
		case p.ctx.Err() != nil:
			return reply, errStopping
		case ctx.Err() != nil:
			return reply, ctx.Err()
		case lost != nil:
			p.lostMajority.Store(new(time.Now()))
			return reply, lost
		case !clock.Pause(limited, wait):
			return reply, cmp.Or(ctx.Err(), leadersTrouble, p.diskTrouble(), noMajority())
		}
	}
}

var errStopping = model.Errorf(model.Unavailable, "The node is stopping.")

// checkMajority returns an error unless most of the voters answer, leaving out the one with some ID.
func (p *Plane) checkMajority(ctx context.Context, without string) error {
	voters := slices.DeleteFunc(p.raft.Members(), func(m raftstore.Member) bool { return m.Learner || m.ID == without })
	down := slices.DeleteFunc(inParallel(voters, func(m raftstore.Member) string {
		n, known := nodeWithID(p.now(), m.ID)
		if known && p.answers(ctx, n.Name) == nil {
			return ""
		}
		return cmp.Or(n.Name, m.Addr)
	}), func(name string) bool { return name == "" })
	if len(down) == 0 || 2*len(down) < len(voters) {
		return nil
	}
	slices.Sort(down)
	return model.Errorf(model.Unavailable, `The configuration cannot change without a majority of the cluster's %d nodes, and there is no answer from %s. File I/O goes on. `+
		`Bring nodes back or, if they are lost for good, run "system configuration recovery cluster recreate" at this node's console.`, len(voters), strings.Join(down, ", "))
}

// awaitMajority repeats a step that needs a majority until it succeeds, and is false if ctx ends first.
func awaitMajority(ctx context.Context, step func(context.Context) error) bool {
	for wait := time.Millisecond; step(ctx) != nil; wait = min(2*wait, 250*time.Millisecond) {
		if !clock.Pause(ctx, wait) {
			return false
		}
	}
	return true
}

// until waits for this node's copy to satisfy done, and returns it.
func (p *Plane) until(ctx context.Context, done func(*state.State) bool) (*state.State, error) {
	for {
		s, changed := p.machine.Now()
		if done(s) {
			return s, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-p.ctx.Done():
			return nil, errStopping
		}
	}
}

func (p *Plane) reach(ctx context.Context, version uint64) (*state.State, error) {
	limited, cancel := context.WithTimeout(ctx, leaderPatience)
	defer cancel()
	s, err := p.until(limited, func(s *state.State) bool { return s.Version >= version })
	if err != nil && ctx.Err() == nil && limited.Err() != nil {
		err = noMajority()
	}
	return s, err
}

// latest returns a state that has every finished write.
func (p *Plane) latest(ctx context.Context) (*state.State, error) {
	version, err := atLeader(ctx, p, callLatest, rpc.None{})
	if err != nil {
		return nil, err
	}
	return p.reach(ctx, version)
}

// update runs rules against the latest state and commits their changes. It may
// run them several times, so they must have no other effect. It returns once
// every node that answers has told its data path.
func (p *Plane) update(ctx context.Context, rules func(*state.Tx) error) error {
	change, err := p.commit(ctx, rules)
	if err == nil && change.Rows != nil {
		p.settle(ctx, settlement{Version: change.Base + 1, Change: &change})
	}
	return err
}

func (p *Plane) commit(ctx context.Context, rules func(*state.Tx) error) (change state.Change, err error) {
	select {
	case p.proposing <- struct{}{}:
		defer func() { <-p.proposing }()
	case <-ctx.Done():
		return change, ctx.Err()
	}
	for {
		if _, err := p.latest(ctx); err != nil {
			return change, err
		}
		tx := p.machine.Begin()
		if err := rules(tx); err != nil {
			return change, err
		}
		if change = tx.Change(uuid.NewString()); change.Rows == nil {
			return change, nil
		}
		// From here on an interruption could not say whether the change went in.
		after := p.step("commit")
		outcome, err := atLeader(context.WithoutCancel(ctx), p, callPropose, change)
		if after(); err != nil {
			return change, model.Errorf(model.KindOf(err), "%v The change may or may not have been made; check once the cluster is back.", err)
		}
		if outcome.Accepted {
			p.machine.Learn(change)
			return change, nil
		}
	}
}

// settle waits for the nodes to act on a version. One that is down does so when it returns.
func (p *Plane) settle(ctx context.Context, s settlement) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), nodePatience)
	defer cancel()
	defer context.AfterFunc(p.ctx, cancel)()
	inParallel(nodes.Where(p.now(), nil), func(n model.Node) error {
		_, err := callSettle.Call(ctx, p.node(n.Name), s)
		return err
	})
}
