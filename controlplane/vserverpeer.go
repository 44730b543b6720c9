package controlplane

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

const maxVserverPeers = 4096

// gone is the state that a notice gives a deleted peering.
const gone model.VserverPeerState = "deleted"

// peeringNotice is one side's view of a Vserver peering.
type peeringNotice struct {
	ID           string
	From, FromID string
	To           string
	State        model.VserverPeerState
	Applications []model.Application
	// Trial only asks whether the peering may be deleted.
	Trial bool `json:",omitempty"`
}

func peeringKey(p model.VserverPeer) string { return state.Key(p.Vserver, p.LocalName) }

func noticeOfPeering(p model.VserverPeer) notice {
	return notice{To: p.PeerClusterID, Subject: p.ID + "/" + p.VserverID, Peering: &peeringNotice{
		ID: p.ID, From: p.Vserver, FromID: p.VserverID, To: p.RemoteName, State: p.State, Applications: p.Applications,
	}}
}

// cachePeering returns the peering that lets a Vserver share volumes with another, which it knows by name.
func cachePeering(s *state.State, vserver, vserverID, otherID, other string) (p model.VserverPeer, err error) {
	if vserverID == otherID && otherID != "" {
		return p, nil
	}
	for _, each := range vserverPeers.Under(s, state.Key(vserver, "")) {
		if each.RemoteID == otherID && otherID != "" {
			p = each
		}
	}
	switch {
	case p.ID == "":
		_, hasPeer := clusterPeers.First(s, peerRow.inForce)
		first := map[bool]string{false: `If it is in another cluster, peer the clusters with "cluster peer create". Then run`, true: "Run"}[hasPeer]
		return p, cause.NoPeering.Errorf(model.NotPeered, `Vserver %q is not peered with Vserver %q. %s "vserver peer create -vserver %[1]s -peer-vserver %[2]s -applications flexcache".`, vserver, other, first)
	case p.State != model.Peered:
		return p, model.Errorf(model.NotPeered, `The peering of Vserver %q with %q is %s, not peered. Complete it with "vserver peer accept" or "vserver peer resume".`, vserver, other, p.State)
	case !forCaches(p.Applications):
		return p, model.Errorf(model.NotPeered, `The peering of Vserver %q with %q is not for flexcache. Add that with "vserver peer modify -applications".`, vserver, other)
	}
	return p, nil
}

// checkStillServes refuses a change that would cut a cache from its origin for good.
func checkStillServes(s *state.State, p model.VserverPeer) error {
	if p.State != gone && forCaches(p.Applications) {
		return nil
	}
	if v, used := volumes.First(s, func(v model.Volume) bool {
		return v.Vserver == p.Vserver && (v.Cache != nil && v.Cache.OriginVserverID == p.RemoteID || slices.ContainsFunc(v.Caches, func(l model.CacheLink) bool { return l.VserverID == p.RemoteID }))
	}); used {
		return cause.PeeringServesACache.Errorf(model.InUse, "A FlexCache relationship of volume %q in Vserver %q uses the peering. Delete the cache first.", v.Name, v.Vserver)
	}
	return nil
}

// localNameFree reports whether a peer Vserver can go by its local name.
func localNameFree(s *state.State, p model.VserverPeer) bool {
	_, local := vservers.Get(s, p.LocalName)
	_, clash := vserverPeers.First(s, func(x model.VserverPeer) bool {
		return x.ID != p.ID && x.LocalName == p.LocalName && (x.Vserver == p.Vserver || x.PeerClusterID != p.PeerClusterID || x.RemoteName != p.RemoteName)
	})
	return !clash && (!local || p.PeerClusterID == settingsOf(s).Cluster.ID && p.LocalName == p.RemoteName)
}

func checkLocalName(s *state.State, p model.VserverPeer) error {
	if !localNameFree(s, p) {
		return cause.PeerVserverNameTaken.Errorf(model.Duplicate, "A Vserver or a peer here is named %q already. Give the peer another name with -local-name.", p.LocalName)
	}
	return generalNaming.check("a peer Vserver", p.LocalName)
}

func storePeering(tx *state.Tx, old, p model.VserverPeer) error {
	if vserverPeers.Delete(tx, peeringKey(old)); p.State != gone {
		vserverPeers.Put(tx, peeringKey(p), p)
	}
	return checkStillServes(tx.State, p)
}

// receive brings this side of a peering into line with the other's, and returns this side.
func (n *peeringNotice) receive(tx *state.Tx, from string) (peeringNotice, error) {
	old, known := vserverPeers.First(tx.State, func(p model.VserverPeer) bool {
		return p.ID == n.ID && p.PeerClusterID == from && p.RemoteID == n.FromID
	})
	p := old
	switch {
	case !known && n.State == gone:
		return peeringNotice{}, nil
	case !known && n.State == model.Initializing:
		return n.request(tx, from)
	case !known:
		return peeringNotice{}, model.Errorf(model.NotFound, `The other side no longer has this peering. Remove it here with "vserver peer delete".`)
	case n.State == gone:
		if p.State = gone; n.Trial {
			return peeringNotice{}, checkStillServes(tx.State, p)
		}
	// The other side cannot accept on this side's behalf, nor lift a suspension made here.
	case old.State == model.Pending || old.State == model.Rejected || n.State == model.Initializing || n.State == model.Initiated:
	case n.State == model.Pending:
		p.State = model.Initiated
	case old.SuspendedHere:
		p.Applications = n.Applications
	default:
		p.State, p.Applications = n.State, n.Applications
	}
	if lacksConsent(tx.State, old, p) {
		p.Applications = old.Applications
	}
	return *noticeOfPeering(p).Peering, cmp.Or(checkWidening(tx.State, old, p), storePeering(tx, old, p))
}

func forCaches(applications []model.Application) bool {
	return slices.Contains(applications, model.FlexCache)
}

// lacksConsent reports whether another cluster adds flexcache, which opens this side's
// volumes to it, with no permission to judge that by. This side must then add it itself.
func lacksConsent(s *state.State, old, p model.VserverPeer) bool {
	_, judged := permissionFor(s, p)
	return !judged && p.PeerClusterID != settingsOf(s).Cluster.ID && forCaches(p.Applications) && !forCaches(old.Applications)
}

// checkWidening keeps a peer from gaining by a change what its permission would not have given it at first.
func checkWidening(s *state.State, old, p model.VserverPeer) error {
	permission, limited := permissionFor(s, p)
	for _, a := range p.Applications {
		if limited && !slices.Contains(old.Applications, a) && !slices.Contains(permission.Applications, a) {
			return model.Errorf(model.NotPeered, `Cluster %q does not permit %s for Vserver %q. Run the command there, or "vserver peer permission modify".`, settingsOf(s).Cluster.Name, a, p.Vserver)
		}
	}
	return nil
}

// request records another Vserver's wish to peer, which a permission grants at once.
func (n *peeringNotice) request(tx *state.Tx, from string) (peeringNotice, error) {
	here := settingsOf(tx.State).Cluster
	v, err := createdVserver(tx.State, n.To)
	if err != nil {
		return peeringNotice{}, model.Errorf(model.NotFound, `Cluster %q has no data Vserver %q. "vserver show" there lists those it has.`, here.Name, n.To)
	}
	if _, dup := vserverPeers.First(tx.State, func(p model.VserverPeer) bool { return p.Vserver == v.Name && p.RemoteID == n.FromID }); dup {
		return peeringNotice{}, model.Errorf(model.Duplicate, `Vserver %q has a peering with %q already. Run "vserver peer delete" on cluster %q first.`, v.Name, n.From, here.Name)
	}
	p := model.VserverPeer{
		ID: n.ID, Vserver: v.Name, VserverID: v.ID, LocalName: n.From, RemoteName: n.From, RemoteID: n.FromID,
		PeerCluster: here.Name, PeerClusterID: from, State: model.Peered, Applications: n.Applications,
	}
	if peer, remote := peerWithID(tx.State, from); remote {
		if p.PeerCluster = peer.Name; !permitted(tx.State, p) {
			p.State = model.Pending
		}
	}
	for i := 1; !localNameFree(tx.State, p); i++ {
		p.LocalName = fmt.Sprintf("%s.%d", n.From, i)
	}
	vserverPeers.Put(tx, peeringKey(p), p)
	return *noticeOfPeering(p).Peering, cmp.Or(generalNaming.check("a Vserver", n.From),
		between("number of Vserver peerings", len(vserverPeers.Where(tx.State, nil)), 0, maxVserverPeers, "at most 4096"))
}

func permissionFor(s *state.State, p model.VserverPeer) (model.PeerPermission, bool) {
	if permission, ok := permissions.Get(s, state.Key(p.PeerCluster, p.Vserver)); ok {
		return permission, true
	}
	return permissions.Get(s, state.Key(p.PeerCluster, model.AllVservers))
}

func permitted(s *state.State, p model.VserverPeer) bool {
	permission, _ := permissionFor(s, p)
	return !slices.ContainsFunc(p.Applications, func(a model.Application) bool { return !slices.Contains(permission.Applications, a) }) && len(p.Applications) > 0
}

func checkApplications(list []model.Application) error {
	return between("number of applications", len(list), 1, 8, "at least one, such as flexcache")
}

// peerClusterFor returns the name and ID of the cluster that a new peering is with.
func peerClusterFor(s *state.State, r model.VserverPeerCreate) (name, id string, err error) {
	here, peers := settingsOf(s).Cluster, clusterPeers.Where(s, peerRow.inForce)
	_, local := vservers.Get(s, r.PeerVserver)
	switch {
	case r.PeerCluster == here.Name || r.PeerCluster == "" && local:
		return here.Name, here.ID, nil
	case r.PeerCluster == "" && len(peers) == 1:
		return peers[0].Name, peers[0].Remote.ID, nil
	case r.PeerCluster == "" && len(peers) > 1:
		return "", "", model.Errorf(model.Invalid, "Say which cluster has Vserver %q with -peer-cluster.", r.PeerVserver)
	}
	if peer, _ := clusterPeers.Get(s, r.PeerCluster); peer.Remote.ID != "" && peer.inForce() {
		return peer.Name, peer.Remote.ID, nil
	}
	return "", "", model.Errorf(model.NotPeered, `This cluster is not peered with %s. Run "cluster peer create" on both first.`,
		cmp.Or(r.PeerCluster, "the cluster of Vserver "+r.PeerVserver))
}

func (c *Client) peeringJob(p model.VserverPeer, verb string, change *model.VserverPeerChange) jobRow {
	return jobRow{Kind: vserverPeerJob, Peering: change, Job: model.Job{
		Description: fmt.Sprintf("vserver peer %s %s and %s", verb, p.Vserver, p.LocalName), Vserver: p.Vserver, Node: c.p.self.Name, Object: p.ID,
	}}
}

// CreateVserverPeer asks to peer with another Vserver.
func (c *Client) CreateVserverPeer(ctx context.Context, r model.VserverPeerCreate) (model.Job, error) {
	return c.startJob(ctx, wholeCluster, func(tx *state.Tx, id uint64) (jobRow, error) {
		v, err := createdVserver(tx.State, r.Vserver)
		p := model.VserverPeer{
			ID: uuid.NewString(), Vserver: v.Name, VserverID: v.ID, LocalName: cmp.Or(r.LocalName, r.PeerVserver), RemoteName: r.PeerVserver,
			State: model.Initializing, Applications: r.Applications, Job: id,
		}
		if err == nil {
			p.PeerCluster, p.PeerClusterID, err = peerClusterFor(tx.State, r)
		}
		old, exists := vserverPeers.First(tx.State, func(x model.VserverPeer) bool {
			return x.Vserver == p.Vserver && x.RemoteName == p.RemoteName && x.PeerClusterID == p.PeerClusterID
		})
		switch {
		case err != nil:
			return jobRow{}, err
		case exists:
			return jobRow{}, model.Errorf(model.Duplicate, `Vserver %q has a peering with %q already, which is %s. See "vserver peer show".`, p.Vserver, old.LocalName, old.State)
		case p.RemoteName == p.Vserver && p.PeerClusterID == c.p.clusterID:
			return jobRow{}, model.Errorf(model.Invalid, "A Vserver needs no peering with itself. For one of the same name elsewhere, give -peer-cluster and -local-name.")
		}
		err = cmp.Or(checkApplications(r.Applications), checkLocalName(tx.State, p))
		vserverPeers.Put(tx, peeringKey(p), p)
		return c.peeringJob(p, "create", nil), err
	})
}

// changed returns a peering as an action would leave it.
func changed(s *state.State, p model.VserverPeer, r model.VserverPeerChange) (model.VserverPeer, error) {
	needs, err := model.Peered, error(nil)
	was := p
	switch p.Job = 0; r.Action {
	case model.AcceptPeer:
		needs, p.State, p.LocalName = model.Pending, model.Peered, cmp.Or(r.LocalName, p.LocalName)
		err = checkLocalName(s, p)
	case model.RejectPeer:
		needs, p.State = model.Pending, model.Rejected
	case model.ModifyPeer:
		p.Applications, err = r.Applications, checkApplications(r.Applications)
	case model.SuspendPeer:
		p.State, p.SuspendedHere = model.Suspended, true
	case model.ResumePeer:
		if needs, p.State, p.SuspendedHere = model.Suspended, model.Peered, false; !was.SuspendedHere {
			err = model.Errorf(model.WrongState, "The other side suspended the peering. Resume it on cluster %q.", p.PeerCluster)
		}
	default:
		needs, p.State = was.State, gone
	}
	if was.State != needs {
		return p, cause.PeeringInAnotherState.Errorf(model.WrongState, `To %s a peering it must be %s, and this one is %s. See "vserver peer show" on both sides.`, r.Action, needs, was.State)
	}
	return p, cmp.Or(err, checkStillServes(s, p))
}

// ChangeVserverPeer changes a Vserver peering on both sides.
func (c *Client) ChangeVserverPeer(ctx context.Context, r model.VserverPeerChange) (model.Job, error) {
	return c.startJob(ctx, wholeCluster, func(tx *state.Tx, id uint64) (jobRow, error) {
		p, ok := vserverPeers.Get(tx.State, state.Key(r.Vserver, r.PeerVserver))
		switch {
		case !ok:
			return jobRow{}, model.Errorf(model.NotFound, `Vserver %q has no peering with %q. "vserver peer show" lists those it has.`, r.Vserver, r.PeerVserver)
		case p.Job != 0:
			return jobRow{}, model.Errorf(model.Busy, `Job %d is at work on the peering. Wait for it with "job watch-progress -id %[1]d".`, p.Job)
		}
		_, err := changed(tx.State, p, r)
		p.Job = id
		vserverPeers.Put(tx, peeringKey(p), p)
		return c.peeringJob(p, string(r.Action), &r), err
	})
}

func peeringOf(s *state.State, job *jobRow) (model.VserverPeer, error) {
	if p, ok := vserverPeers.First(s, func(p model.VserverPeer) bool { return p.Job == job.ID }); ok {
		return p, nil
	}
	return model.VserverPeer{}, model.Errorf(model.NotFound, "The other side has just deleted the peering.")
}

// agreeToDelete asks the other side, and then commits the job to going on whatever happens.
// A peering that the other side had deleted could not be brought back by undoing the job.
func agreeToDelete(ctx context.Context, plane *Plane, job *jobRow, p model.VserverPeer) error {
	trial := noticeOfPeering(p)
	trial.Peering.Trial = true
	if _, err := plane.deliver(ctx, trial); err != nil {
		return err
	}
	job.Peering = new(*job.Peering)
	job.Peering.Force = true
	return plane.update(ctx, func(tx *state.Tx) error {
		if _, running := jobs.Get(tx.State, jobKey(job.ID, true)); running {
			jobs.Put(tx, jobKey(job.ID, true), *job)
		}
		return nil
	})
}

// runVserverPeer has the other side make the change first, so that its refusal leaves both as they were.
func runVserverPeer(ctx context.Context, plane *Plane, job *jobRow) (func(*state.Tx) error, error) {
	p, err := peeringOf(plane.now(), job)
	if err == nil && job.Peering != nil {
		p, err = changed(plane.now(), p, *job.Peering)
	}
	if err == nil && p.State == gone && !job.Peering.Force {
		err = agreeToDelete(ctx, plane, job, p)
	}
	if err != nil {
		return nil, err
	}
	answer, err := plane.deliver(ctx, noticeOfPeering(p))
	// A rejection that may have arrived cannot be taken back, and needs no consent.
	later := err != nil && job.Peering != nil && (job.Peering.Force || p.State == model.Rejected)
	if later {
		job.Note, err = "The other side has not been told yet, and will be when it can. "+err.Error(), nil
	} else if answer.Peering.State == model.Peered && forCaches(p.Applications) && !forCaches(answer.Peering.Applications) {
		job.Note = fmt.Sprintf(`Caches wait for cluster %q to add flexcache too, with "vserver peer modify -vserver %s -peer-vserver %s -applications".`, p.PeerCluster, p.RemoteName, p.Vserver)
	}
	if job.Peering == nil {
		if p.RemoteID, p.State, p.Job = answer.Peering.FromID, model.Peered, 0; answer.Peering.State != model.Peered {
			p.State = model.Initiated
			job.Note = fmt.Sprintf(`The peering waits for "vserver peer accept -vserver %s -peer-vserver %s" on cluster %q.`, p.RemoteName, p.Vserver, p.PeerCluster)
		}
	}
	return func(tx *state.Tx) error {
		old, err := peeringOf(tx.State, job)
		if later {
			post(tx, noticeOfPeering(p))
		}
		if job.Peering == nil && old.State != model.Initializing {
			p.State = old.State // the other side has answered already
		}
		return cmp.Or(err, storePeering(tx, old, p))
	}, err
}

// undoVserverPeer also tells the other side, which may have acted on a notice whose answer was lost.
func undoVserverPeer(tx *state.Tx, job *jobRow) {
	if old, err := peeringOf(tx.State, job); err == nil {
		p := old
		if p.Job = 0; job.Peering == nil {
			p.State = gone
		}
		_ = storePeering(tx, old, p) // it is as it was before the job
		post(tx, noticeOfPeering(p))
	}
}
