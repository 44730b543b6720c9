package controlplane

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/tls"
	"net/netip"
	"slices"
	"strings"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// maxWrongAttempts wrong passphrases destroy an offer.
const maxWrongAttempts = 5

// taking is one side's part in taking up an offer. The key behind both proofs is
// the passphrase, stretched with the offering cluster's authority as its salt.
type taking struct {
	Info model.ClusterInfo
	// Proof is nil in the answer of a cluster that has no offer for the caller.
	Proof []byte

	authority []byte
}

const callPeer rpc.Method[taking, taking] = "peer"

// offerTo proves a passphrase to the cluster at some addresses, and checks its proof in return.
func (p *Plane) offerTo(ctx context.Context, r model.ClusterPeerCreate, info model.ClusterInfo) (taking, error) {
	// Only the connecting races, so that a wrong passphrase counts once.
	conn, err := firstAnswer(ctx, r.Addrs, func(ctx context.Context, addr netip.Addr) (*tls.Conn, error) {
		conn, err := p.dialTLS(ctx, anyone, hostPort(addr, controlPort))
		if err != nil {
			return nil, &rpc.NoAnswerError{Cause: err}
		}
		return conn, nil
	})
	var answer taking
	if err == nil {
		defer conn.NetConn().Close()
		answer, err = prove(ctx, conn, r.Passphrase, info)
	}
	if rpc.Unanswered(err) {
		err = model.Errorf(model.Unavailable, `No cluster answers at %s (%v). Check the link, and the addresses with "network interface show" on the other cluster.`,
			strings.Join(each(r.Addrs, netip.Addr.String), ", "), err)
	}
	return answer, err
}

func prove(ctx context.Context, conn *tls.Conn, passphrase string, info model.ClusterInfo) (answer taking, err error) {
	session := new(conn.ConnectionState())
	key := pki.Stretch(passphrase, pki.BearerOf(session).Authority)
	proof, proofErr := pki.Proof(session, key, "taker")
	expected, err := pki.Proof(session, key, "offerer")
	if err := cmp.Or(proofErr, err); err != nil {
		return answer, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*peerPatience)
	defer cancel()
	if answer, err = callPeer.Call(ctx, rpc.Over(rpc.OneConn{Conn: conn}, "peer"), taking{Info: info, Proof: proof}); err != nil {
		return answer, err
	}
	if answer.authority = pki.BearerOf(session).Authority; answer.Proof != nil && !hmac.Equal(answer.Proof, expected) {
		return answer, model.Errorf(model.Forbidden, "The cluster at that address does not know the passphrase. Check the addresses.")
	}
	return answer, clusterNaming.check("a cluster", answer.Info.Name)
}

// takeUpOffer answers a cluster that claims to know a passphrase. It is the one call that strangers may make.
func (p *Plane) takeUpOffer(ctx context.Context, from rpc.Caller, claim taking) (answer taking, err error) {
	authority, now := pki.BearerOf(from.TLS).Authority, p.opts.Clock.Now()
	proves := func(row peerRow) bool {
		expected, err := pki.Proof(from.TLS, row.Key, "taker")
		return err == nil && row.Key != nil && hmac.Equal(claim.Proof, expected)
	}
	var refusal error
	err = p.update(ctx, func(tx *state.Tx) (err error) {
		answer, refusal = taking{Info: model.ClusterInfo{Name: settingsOf(tx.State).Cluster.Name}}, nil
		// A caller that is pinned already did not get the last answer, or has deleted its side.
		row, pinned := clusterPeers.First(tx.State, func(x peerRow) bool { return bytes.Equal(x.Authority, authority) })
		if pinned && !proves(row) {
			return alreadyPeered(tx.State, row.Name)
		}
		if !pinned {
			offers := clusterPeers.Where(tx.State, func(x peerRow) bool {
				return x.Offer != nil && (len(x.Addrs) == 0 || slices.ContainsFunc(claim.Info.LIFs, func(l model.PeerLIF) bool { return slices.Contains(x.Addrs, l.Addr) }))
			})
			at := slices.IndexFunc(offers, proves)
			switch {
			case at < 0:
				refusal = countWrong(tx, slices.DeleteFunc(offers, func(x peerRow) bool { return !x.Offer.Expires.After(now) }))
				return nil
			case !offers[at].Offer.Expires.After(now):
				return model.Errorf(model.Forbidden, `The offer has expired. On cluster %q, make a new one with "cluster peer create", or extend it with "cluster peer offer modify".`, answer.Info.Name)
			}
			row = offers[at]
			if _, err := pin(tx, row, claim.Info, authority, now); err != nil {
				return err
			}
		}
		answer.Info = clusterInfo(tx.State, row.IPspace, row.Proposed)
		answer.Proof, err = pki.Proof(from.TLS, row.Key, "offerer")
		return err
	})
	if refusal != nil {
		p.Raise(spec.Event{Severity: spec.Error, Name: "cpeer.wrongPassphrase", Text: "A cluster tried to peer with a wrong passphrase."})
	}
	return answer, cmp.Or(err, refusal)
}

// countWrong counts a wrong passphrase against the offers that it might have been meant for, and returns the refusal if there are any.
func countWrong(tx *state.Tx, offers []peerRow) error {
	if len(offers) == 0 {
		return nil
	}
	left := 0
	for _, row := range offers {
		row.Offer = new(*row.Offer)
		if row.Offer.WrongAttempts++; row.Offer.WrongAttempts < maxWrongAttempts {
			clusterPeers.Put(tx, row.Name, row)
		} else {
			clusterPeers.Delete(tx, row.Name)
		}
		left = max(left, maxWrongAttempts-row.Offer.WrongAttempts)
	}
	name := settingsOf(tx.State).Cluster.Name
	if left == 0 {
		return model.Errorf(model.Forbidden, `The passphrase is wrong, and cluster %q has now withdrawn its offer. Make a new one there with "cluster peer create".`, name)
	}
	return model.Errorf(model.Forbidden, "The passphrase is wrong. Run the command again with the one from cluster %q; attempts left: %d.", name, left)
}
