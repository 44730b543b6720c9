package controlplane

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

const (
	// helloEvery is how often a node calls each of the others.
	helloEvery = 2 * time.Second
	// A call that takes silenceAfter to fail met a node that is switched off or cut off, rather than one that refuses.
	silenceAfter = time.Second
)

// hello is what a node says of itself and of its caller.
type hello struct {
	NodeID  string
	Epoch   uint64
	Serving bool
	// Removed says that the caller is no longer a member.
	Removed bool
	// Rejoin is the caller's new identity, if the cluster has been recreated without it.
	Rejoin *identity `json:",omitempty"`
}

const callHello rpc.Method[model.Node, hello] = "hello"

var errSilent = &rpc.NoAnswerError{Cause: errors.New("it has gone silent")}

// presence spares callers from waiting for a node that is known to be silent.
type presence struct {
	mu   sync.Mutex
	byID map[string]*attendance
}

type attendance struct {
	missed int
	// seen is set once the node has answered, and lost while it has stopped since.
	seen, lost bool
	// life ends the calls in progress, at the second miss in a row.
	life context.Context
	end  context.CancelFunc
}

func (pr *presence) locked(id string) *attendance {
	if pr.byID == nil {
		pr.byID = map[string]*attendance{}
	}
	if pr.byID[id] == nil {
		pr.byID[id] = new(attendance)
	}
	a := pr.byID[id]
	if a.missed == 0 && (a.life == nil || a.life.Err() != nil) {
		a.life, a.end = context.WithCancel(context.Background())
	}
	return a
}

func (pr *presence) of(id string) attendance {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	return *pr.locked(id)
}

func (pr *presence) note(id string, silent bool) {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	if a := pr.locked(id); !silent {
		a.missed = 0
	} else if a.missed++; a.missed > 1 {
		a.end()
	}
}

// changed notes whether a node answers, and reports whether it has just been lost or come back.
func (pr *presence) changed(id string, answers bool) bool {
	pr.mu.Lock()
	defer pr.mu.Unlock()
	a := pr.locked(id)
	was := a.lost
	a.seen, a.lost = a.seen || answers, a.seen && !answers
	return a.lost != was
}

// node returns a node of this cluster. A call to it lasts only as long as the node answers.
func (p *Plane) node(name string) rpc.Target {
	if name == p.self.Name {
		return p.nodeCalls.Local(rpc.Caller{ClusterID: p.clusterID})
	}
	return func(ctx context.Context, method string, request []byte) ([]byte, error) {
		n, _ := nodes.Get(p.now(), name)
		a := p.presence.of(n.ID)
		if a.missed > 0 {
			return nil, errSilent
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(a.life, cancel)()
		reply, err := p.at(p.clusterID, n.Addr)(ctx, method, request)
		if err != nil && a.life.Err() != nil {
			err = errSilent
		}
		return reply, err
	}
}

// sayHello also acts on what the answer says of this node's membership.
func (p *Plane) sayHello(ctx context.Context, to rpc.Target) (hello, error) {
	h, err := callHello.Call(ctx, to, p.self)
	if h.Removed {
		p.leave()
	} else if h.Rejoin != nil {
		err = p.rejoin(*h.Rejoin)
	}
	return h, err
}

// greetNode returns the answer of a node that is in this one's Raft group.
func (p *Plane) greetNode(ctx context.Context, name string) (hello, error) {
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	h, err := p.sayHello(ctx, p.node(name))
	if n, _ := nodes.Get(p.now(), name); err == nil && (h.NodeID != n.ID || h.Epoch != p.identity.Epoch) {
		err = &rpc.NoAnswerError{Cause: errors.New("it has yet to rejoin")}
	}
	return h, nodeDown(name, err)
}

// answers returns an error unless a node does.
func (p *Plane) answers(ctx context.Context, name string) error {
	_, err := p.greetNode(ctx, name)
	return err
}

func (p *Plane) answerHello(_ context.Context, from rpc.Caller, claimed model.Node) (hello, error) {
	h := hello{NodeID: p.self.ID, Epoch: p.identity.Epoch, Serving: p.told.serving()}
	if from.TLS != nil {
		caller, s := pki.BearerOf(from.TLS), p.now()
		p.presence.note(caller.NodeID, false)
		_, former := formerNodes.Get(s, caller.NodeID)
		n, listed := nodeWithID(s, caller.NodeID)
		if !listed && !former && claimed.Name != p.self.Name { // the backup may be older than the caller's ID
			n, _ = nodes.Get(s, claimed.Name)
			listed = n.ID != "" && n.Addr == claimed.Addr
		}
		// Within an epoch, a node that is not listed may be one that has just been added.
		h.Removed = former && caller.Epoch == h.Epoch || !listed && caller.Epoch < h.Epoch
		if listed && caller.Epoch < h.Epoch {
			h.Rejoin = &identity{charter: p.charterAt(s), Node: n.Name}
		}
	}
	return h, nil
}

// watchNodes keeps greeting the other nodes.
func (p *Plane) watchNodes() {
	for {
		s := p.now()
		if _, former := formerNodes.Get(s, p.self.ID); former {
			p.leave()
		}
		inParallel(nodes.Where(s, func(n model.Node) bool { return n.Name != p.self.Name }), p.callOn)
		limited, cancel := context.WithTimeout(p.ctx, helloEvery)
		_, _ = p.until(limited, func(now *state.State) bool { return !slices.Equal(nodes.Where(s, nil), nodes.Where(now, nil)) })
		if cancel(); p.ctx.Err() != nil {
			return
		}
	}
}

func (p *Plane) callOn(n model.Node) error {
	ctx, cancel := context.WithTimeout(p.ctx, nodePatience)
	defer cancel()
	began, to := time.Now(), p.at(p.clusterID, n.Addr)
	h, err := p.sayHello(ctx, to)
	p.presence.note(n.ID, err != nil && time.Since(began) > silenceAfter)
	if changed := p.presence.changed(n.ID, err == nil); changed && err == nil {
		p.Raise(spec.Event{Severity: spec.Notice, Name: "cluster.nodeUp", Text: "Node " + n.Name + " answers again."})
	} else if changed && !n.Leaving {
		p.Raise(spec.Event{Severity: spec.Alert, Name: "cluster.nodeDown", Text: nodeDown(n.Name, err).Error()})
	}
	if err == nil && h.Epoch < p.identity.Epoch && h.NodeID == n.ID { // it may not know this node's address
		_, err = callRejoin.Call(ctx, to, identity{charter: p.charterAt(p.now()), Node: n.Name})
	}
	return err
}
