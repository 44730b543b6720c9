package controlplane

import (
	"context"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/internal/clock"
)

const (
	// peerPatience is how long another cluster has to answer.
	peerPatience = 6 * time.Second
	// redeliverEvery spaces the attempts to empty the outbox.
	redeliverEvery = time.Second
	// maxSubjects and maxNoticeBytes bound what one peer can make this cluster store.
	maxSubjects, maxNoticeBytes = 100000, 2048
)

// notice tells a cluster, which may be this one, the present state of something
// that the two share. Of the notices about one subject the highest Seq wins, so a
// repeated or late one changes nothing. One that must arrive waits in the outbox.
type notice struct {
	To, Subject string
	Seq         uint64 // the sender's version

	Cache   *cacheNotice   `json:",omitempty"`
	Origin  *originNotice  `json:",omitempty"`
	Peering *peeringNotice `json:",omitempty"`
	// Destroy, within a cluster, names a deleted volume whose files are still on its node.
	Destroy *model.Volume `json:",omitempty"`
}

// subjectsOf names the counter of the subjects that a peer has sent notices about.
func subjectsOf(clusterID string) string { return state.Key("subjects", clusterID) }

func (n notice) withinLimits() bool {
	if n.Origin != nil {
		n.Origin = &originNotice{ID: n.Origin.ID, Name: n.Origin.Name} // its junctions are not stored
	}
	encoded, err := json.Marshal(n)
	return err == nil && len(encoded) <= maxNoticeBytes
}

// forgetNotices drops what a former peer sent, and what was still to be sent to it.
func forgetNotices(tx *state.Tx, clusterID string) {
	deleteWhere(tx, outbox, func(n notice) bool { return n.To == clusterID })
	for key := range maps.Collect(noticesSeen.Under(tx.State, state.Key(clusterID, ""))) {
		noticesSeen.Delete(tx, key)
	}
	counters.Delete(tx, subjectsOf(clusterID))
}

// receipt answers a notice.
type receipt struct {
	Origin  originNotice
	Peering peeringNotice
}

const callNotify rpc.Method[notice, receipt] = "notify"

func (p *Plane) handlePeerCalls() {
	rpc.Handle(p.strangerCalls, callPeer, p.takeUpOffer)
	rpc.Handle(p.peerCalls, callPing, p.answerPing)
	rpc.Handle(p.peerCalls, callNotify, func(ctx context.Context, from rpc.Caller, n notice) (r receipt, err error) {
		if n.Destroy != nil && from.ClusterID == p.clusterID {
			_, err := p.order(ctx, doDestroy, *n.Destroy, order{})
			return r, err
		}
		if !n.withinLimits() {
			return r, model.Errorf(model.Limit, "The request holds a name or a list that is too long.")
		}
		err = p.update(ctx, func(tx *state.Tx) (err error) {
			key := state.Key(from.ClusterID, n.Subject)
			switch seen, known := noticesSeen.Get(tx.State, key); {
			case n.Seq < seen:
				return model.Errorf(model.WrongState, "A later change has overtaken this one.")
			case !known && from.ClusterID != p.clusterID && next(tx, subjectsOf(from.ClusterID)) > maxSubjects:
				return model.Errorf(model.Limit, "The cluster peering has been used for %d caches and Vserver peerings, which is the limit. Delete it and peer afresh.", maxSubjects)
			}
			noticesSeen.Put(tx, key, n.Seq)
			switch {
			case n.Cache != nil:
				r.Origin, err = n.Cache.receive(tx, from.ClusterID)
			case n.Origin != nil:
				n.Origin.receive(tx, from.ClusterID)
			case n.Peering != nil:
				r.Peering, err = n.Peering.receive(tx, from.ClusterID)
			default:
				err = model.Errorf(model.Unsupported, "The other cluster does not understand the request. Upgrade it.")
			}
			return err
		})
		return r, err
	})
}

// addressesOf returns where a cluster's nodes can be reached from this one.
func (p *Plane) addressesOf(s *state.State, clusterID string) []netip.Addr {
	if clusterID == p.clusterID {
		return each(nodes.Where(s, nil), func(n model.Node) netip.Addr { return n.Addr })
	}
	peer, _ := peerWithID(s, clusterID)
	addrs := slices.Concat(peer.Addrs, each(peer.Remote.LIFs, func(l model.PeerLIF) netip.Addr { return l.Addr }))
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

// firstAnswer tries each address in turn, starting the next early if one is slow,
// and returns the first answer, which may be a refusal.
func firstAnswer[R any](ctx context.Context, addrs []netip.Addr, try func(context.Context, netip.Addr) (R, error)) (reply R, err error) {
	const headStart = time.Second
	ctx, cancel := context.WithTimeout(ctx, peerPatience)
	defer cancel()
	type answer struct {
		reply R
		err   error
	}
	answers := make(chan answer, len(addrs))
	err = &rpc.NoAnswerError{Cause: model.Errorf(model.Unavailable, "it has no intercluster address")}
	for waiting := 0; waiting > 0 || len(addrs) > 0; {
		var slow <-chan time.Time
		if len(addrs) > 0 {
			go func(addr netip.Addr) {
				reply, err := try(ctx, addr)
				answers <- answer{reply, err}
			}(addrs[0])
			addrs, waiting, slow = addrs[1:], waiting+1, time.After(headStart)
		}
		select {
		case a := <-answers:
			if waiting, err = waiting-1, a.err; !rpc.Unanswered(err) {
				return a.reply, err
			}
		case <-slow:
		}
	}
	return reply, err
}

// deliver sends a notice now.
func (p *Plane) deliver(ctx context.Context, n notice) (receipt, error) {
	defer p.step("notice")()
	s := p.now()
	if n.Seq == 0 {
		n.Seq = s.Version
	}
	if n.To == p.clusterID {
		return callNotify.Call(ctx, p.peerCalls.Local(rpc.Caller{ClusterID: p.clusterID}), n)
	}
	peer, ok := peerWithID(s, n.To)
	if !ok || !peer.inForce() {
		return receipt{}, model.Errorf(model.NotPeered, `The peering with the other cluster is deleted or revoked. See "cluster peer show".`)
	}
	r, err := firstAnswer(ctx, p.addressesOf(s, n.To), func(ctx context.Context, addr netip.Addr) (receipt, error) {
		return callNotify.Call(ctx, p.at(n.To, addr), n)
	})
	if rpc.Unanswered(err) {
		err = model.Errorf(model.Unavailable, `Cluster %q cannot be reached (%v). Check the link with "cluster peer ping", then try again.`, peer.Name, err)
	}
	return r, err
}

// post puts a notice in the outbox, in place of any older one on its subject.
func post(tx *state.Tx, n notice) {
	n.Seq = tx.Version + 1
	outbox.Put(tx, state.Key(n.To, n.Subject), n)
}

// deliverPosted tries the outbox's notices whose subject is chosen, and returns the first reason why one must wait.
func (p *Plane) deliverPosted(ctx context.Context, chosen func(subject string) bool) (first error) {
	for _, err := range inParallel(outbox.Where(p.now(), func(n notice) bool { return chosen(n.Subject) }), func(n notice) error {
		_, err := p.deliver(ctx, n)
		// Any other refusal is final: the other side has nothing that the notice is about.
		passing := []model.Kind{model.Unavailable, model.Forbidden, model.Unsupported, model.Failed}
		ofLiveCache := n.Cache != nil && !n.Cache.Deleted // its Vserver peering may be resumed
		if kind := model.KindOf(err); slices.Contains(passing, kind) || kind == model.NotPeered && (ofLiveCache || isRevoked(p.now(), n.To)) {
			return err
		}
		return p.update(ctx, func(tx *state.Tx) error {
			if still, _ := outbox.Get(tx.State, state.Key(n.To, n.Subject)); still.Seq == n.Seq {
				outbox.Delete(tx, state.Key(n.To, n.Subject))
			}
			return nil
		})
	}) {
		if first == nil {
			first = err
		}
	}
	return first
}

// isRevoked tells a peering that may come back, whose notices must wait, from one that is gone.
func isRevoked(s *state.State, clusterID string) bool {
	peer, ok := peerWithID(s, clusterID)
	return ok && peer.Revoked
}

func (p *Plane) keepDelivering(ctx context.Context) {
	for clock.Pause(ctx, redeliverEvery) {
		_ = p.deliverPosted(ctx, func(string) bool { return true }) // what fails stays for the next round
	}
}
