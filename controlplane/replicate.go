package controlplane

import (
	"context"
	"encoding/json"
	"time"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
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
	return model.Errorf(model.Unavailable, `The cluster has no leader, because a majority of its nodes does not answer. File I/O goes on. "cluster show" says which nodes are down.`)
}

func (p *Plane) handleReplication() {
	rpc.Handle(p.nodeCalls, callPropose, func(_ context.Context, _ rpc.Caller, c state.Change) (proposed, error) {
		entry, err := json.Marshal(c)
		if err == nil {
			err = p.raft.Apply(entry)
		}
		s := p.now()
		return proposed{Accepted: s.Includes(c.ID), Version: s.Version}, err
	})
	rpc.Handle(p.nodeCalls, callLatest, func(context.Context, rpc.Caller, rpc.None) (uint64, error) {
		err := p.raft.Verify()
		return p.now().Version, err
	})
	rpc.Handle(p.nodeCalls, callSettle, func(ctx context.Context, _ rpc.Caller, s settlement) (rpc.None, error) {
		if s.Change != nil {
			p.machine.Learn(*s.Change)
		}
		return rpc.None{}, p.told.await(ctx, s.Version)
	})
}

// atLeader repeats a call until a leader answers it.
func atLeader[Q, R any](ctx context.Context, p *Plane, m rpc.Method[Q, R], request Q) (reply R, err error) {
	limited, cancel := context.WithTimeout(ctx, leaderPatience)
	defer cancel()
	for wait := time.Millisecond; ; wait = min(2*wait, 50*time.Millisecond) {
		if err := p.machine.Err(); err != nil {
			return reply, err
		}
		if leader := p.raft.Leader(); leader != "" {
			if reply, err = m.Call(limited, p.node(leader), request); err == nil {
				return reply, nil
			}
		}
		if p.ctx.Err() != nil {
			return reply, model.Errorf(model.Unavailable, "The node is stopping.")
		}
		if !pause(limited, wait) {
			if ctx.Err() != nil {
				return reply, ctx.Err()
			}
			return reply, noMajority()
		}
	}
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
			return nil, model.Errorf(model.Unavailable, "The node is stopping.")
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
		outcome, err := atLeader(context.WithoutCancel(ctx), p, callPropose, change)
		if err != nil {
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
