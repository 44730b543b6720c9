package rest

import (
	"cmp"
	"slices"
	"strings"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
)

const (
	codeBadPeerState = 26345576
	codeEmptyPatch   = 26345577
)

// peerApplications is a list of applications in a record or a body.
type peerApplications struct {
	Applications []string `api:"applications" enum:"flexcache,snapmirror,file_copy,lun_copy"`
}

func applicationsOf(list []model.Application) peerApplications {
	return peerApplications{each(list, func(a model.Application) string { return strings.ReplaceAll(string(a), "-", "_") })}
}

func (p peerApplications) list() []model.Application {
	return given(p.Applications, func(a string) model.Application { return model.Application(strings.ReplaceAll(a, "_", "-")) })
}

type svmPeerRecord struct {
	identity
	SVM  reference `api:"svm"`
	Peer struct {
		SVM     reference `api:"svm"`
		Cluster reference `api:"cluster"`
	} `api:"peer"`
	State model.VserverPeerState `api:"state"`
	peerApplications
}

type svmPeerCreation struct {
	Name string    `api:"name"`
	SVM  reference `api:"svm"`
	Peer struct {
		SVM     named     `api:"svm"`
		Cluster reference `api:"cluster"`
	} `api:"peer"`
	peerApplications
}

type svmPeerChange struct {
	Name  string                 `api:"name"`
	State model.VserverPeerState `api:"state"`
	Force bool                   `api:"force"`
	peerApplications
}

var (
	svmPeerCodes = api.Codes{Causes: map[cause.Cause]api.Code{
		cause.PeerVserverNameTaken:  {Number: 9896086, Target: "name"},
		cause.PeeringServesACache:   {Number: 9896077},
		cause.PeeringInAnotherState: {Number: codeBadPeerState, Target: "state"},
	}}
	svmPeerCreateCodes = api.Codes{Causes: svmPeerCodes.Causes, Kinds: map[model.Kind]api.Code{model.NotFound: {Number: 26345580}}}
)

// peerClustersOf is the clusters that an SVM's peer may be in, by the UUID of the peering with them.
func peerClustersOf(r *api.Request) directory {
	return append(clusterPeersOf(r), reference{r.View.Cluster().Name, r.View.Cluster().ID})
}

var svmPeers = api.Resource[svmPeerRecord, svmPeerCreation, svmPeerChange]{
	Path: "svm/peers", ID: []string{"uuid"}, Order: []string{"svm.name", "name"}, Jobs: true, Lacks: "force=false",
	List: func(r *api.Request) ([]svmPeerRecord, error) {
		clusters := peerClustersOf(r)
		return each(r.View.VserverPeers(), func(p model.VserverPeer) svmPeerRecord {
			record := svmPeerRecord{identity: identity{p.ID, p.LocalName}, SVM: reference{p.Vserver, p.VserverID}, State: p.State, peerApplications: applicationsOf(p.Applications)}
			record.Peer.SVM, record.Peer.Cluster = reference{p.RemoteName, p.RemoteID}, clusters.named(p.PeerCluster)
			return record
		}), nil
	},
	Create: func(r *api.Request, b svmPeerCreation) (made api.Created[svmPeerRecord], _ error) {
		svm, svmErr := owner(r, b.SVM)
		cluster, err := peerClustersOf(r).resolve("peer.cluster", b.Peer.Cluster)
		if err := cmp.Or(svmErr, err, api.Missing("peer.svm.name", b.Peer.SVM.Name != "")); err != nil {
			return made, err
		}
		job, err := r.Client.CreateVserverPeer(r.Ctx, model.VserverPeerCreate{Vserver: svm, PeerVserver: b.Peer.SVM.Name, PeerCluster: cluster, LocalName: b.Name, Applications: b.list()})
		return created[svmPeerRecord](job, "uuid", job.Object, "svm.name", svm), err
	},
	Modify: modifySVMPeer,
	Delete: func(r *api.Request, p svmPeerRecord) (model.Job, error) {
		force, err := r.Flag("force", false)
		if err != nil {
			return done(err)
		}
		return r.Client.ChangeVserverPeer(r.Ctx, model.VserverPeerChange{Vserver: p.SVM.Name, PeerVserver: p.Name, Action: model.DeletePeer, Force: force})
	},
	DeleteOptions: []string{"force"}, CreateCodes: svmPeerCreateCodes, ModifyCodes: svmPeerCodes, DeleteCodes: svmPeerCodes,
}

// modifySVMPeer does nothing about a state that the peering has already:
// clients accept every peering that they make, even one that a permission has accepted for them.
func modifySVMPeer(r *api.Request, p svmPeerRecord, b svmPeerChange) (job model.Job, err error) {
	var actions []model.VserverPeerAction
	switch b.State {
	case "":
		if b.Applications == nil && b.Name == "" {
			return done(api.Errorf(codeEmptyPatch, "", "The body changes nothing. Give state or applications."))
		}
	case p.State:
	case model.Peered:
		actions = append(actions, either(p.State == model.Suspended, model.ResumePeer, model.AcceptPeer))
	case model.Rejected:
		actions = append(actions, model.RejectPeer)
	case model.Suspended:
		actions = append(actions, model.SuspendPeer)
	default:
		return done(api.Errorf(codeBadPeerState, "state", "A peering cannot be made %.40q. Give peered, rejected or suspended.", b.State))
	}
	if b.Name != "" && b.Name != p.Name && !slices.Contains(actions, model.AcceptPeer) {
		return done(api.Errorf(api.CodeUnsupported, "name", "A peer's local name can be chosen only when the peering is created or accepted."))
	}
	if b.Applications != nil && !slices.Equal(b.Applications, p.Applications) {
		// Applications can change only while it is peered.
		actions = slices.Insert(actions, either(b.State == model.Peered, len(actions), 0), model.ModifyPeer)
	}
	for _, action := range actions {
		if err := r.Await(job, err); err != nil {
			return done(err)
		}
		job, err = r.Client.ChangeVserverPeer(r.Ctx, model.VserverPeerChange{
			Vserver: p.SVM.Name, PeerVserver: p.Name, Action: action, LocalName: b.Name, Applications: b.list(), Force: b.Force,
		})
		p.Name = cmp.Or(b.Name, p.Name)
	}
	return job, err
}

type permissionRecord struct {
	ClusterPeer reference `api:"cluster_peer,key"`
	SVM         reference `api:"svm,key"`
	peerApplications
}

// permitted is the SVMs that a permission may name. The one for all of them has the cluster's UUID.
func permitted(r *api.Request) directory {
	return append(svmsOf(r), reference{model.AllVservers, r.View.Cluster().ID})
}

var peerPermissions = api.Resource[permissionRecord, permissionRecord, peerApplications]{
	Path: "svm/peer-permissions", ID: []string{"cluster_peer.uuid", "svm.uuid"}, Order: []string{"cluster_peer.name", "svm.name"},
	List: func(r *api.Request) ([]permissionRecord, error) {
		peers, svms := clusterPeersOf(r), permitted(r)
		return each(r.View.PeerPermissions(), func(p model.PeerPermission) permissionRecord {
			return permissionRecord{peers.named(p.PeerCluster), svms.named(p.Vserver), applicationsOf(p.Applications)}
		}), nil
	},
	Create: func(r *api.Request, b permissionRecord) (made api.Created[permissionRecord], _ error) {
		peer, peerErr := clusterPeersOf(r).resolve("cluster_peer", b.ClusterPeer)
		svm, err := permitted(r).resolve("svm", b.SVM)
		if err := cmp.Or(peerErr, err, api.Missing("cluster_peer.name", peer != ""), api.Missing("svm.name", svm != "")); err != nil {
			return made, err
		}
		return created[permissionRecord](model.Job{}, "cluster_peer.name", peer, "svm.name", svm),
			r.Client.CreatePeerPermission(r.Ctx, model.PeerPermission{PeerCluster: peer, Vserver: svm, Applications: b.list()})
	},
	Modify: func(r *api.Request, p permissionRecord, b peerApplications) (model.Job, error) {
		return done(r.Client.ModifyPeerPermission(r.Ctx, model.PeerPermission{PeerCluster: p.ClusterPeer.Name, Vserver: p.SVM.Name, Applications: b.list()}))
	},
	Delete: func(r *api.Request, p permissionRecord) (model.Job, error) {
		return done(r.Client.DeletePeerPermission(r.Ctx, p.ClusterPeer.Name, p.SVM.Name))
	},
	CreateCodes: api.Codes{Kinds: map[model.Kind]api.Code{model.Duplicate: {Number: 9896057}}},
}
