package rest

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/internal/units"
)

const (
	codeBadPeerAddress      = 4653368
	codePassphraseNeedsAddr = 4656069
)

type clusterPeerRecord struct {
	identity
	Remote struct {
		Name      string   `api:"name"`
		Serial    string   `api:"serial_number"`
		Addresses []string `api:"ip_addresses"`
	} `api:"remote"`
	Status struct {
		State   string    `api:"state"`
		Updated time.Time `api:"update_time"`
	} `api:"status"`
	Authentication struct {
		InUse      string    `api:"in_use"`
		State      string    `api:"state"`
		Expires    time.Time `api:"expiry_time"`
		Passphrase string    `api:"passphrase"`
	} `api:"authentication"`
	Encryption struct {
		Proposed string `api:"proposed"`
		State    string `api:"state"`
	} `api:"encryption"`
	// Address is one of this cluster's, for the other side to call.
	Address      string              `api:"ip_address"`
	IPspace      reference           `api:"ipspace"`
	Applications []model.Application `api:"peer_applications"`
	AllowedSVMs  []reference         `api:"initial_allowed_svms"`
	Version      *version            `api:"version"`
}

type peerAddress struct{ address }

func (a *peerAddress) UnmarshalText(text []byte) error {
	if err := a.address.UnmarshalText(text); err != nil {
		return api.Errorf(codeBadPeerAddress, "", "%.60q is not an intercluster address: %v.", text, err)
	}
	return nil
}

// expiry is a moment, or a time from now.
type expiry struct {
	at time.Time
	in time.Duration
}

func (e *expiry) UnmarshalText(text []byte) (err error) {
	if e.in, err = units.ParseDuration(string(text)); err != nil {
		if e.at, err = api.ParseTime(string(text)); err != nil {
			err = errors.New("write a duration such as PT2H or P1D, or a time such as 2031-01-31T18:00:00Z")
		}
	}
	return err
}

func (e *expiry) from(now time.Time) *time.Time {
	if e == nil {
		return nil
	}
	return new(cmp.Or(e.at, now.Add(e.in)))
}

// clusterPeerSettings is what both a creation and a change may hold.
type clusterPeerSettings struct {
	Remote struct {
		Addresses []peerAddress `api:"ip_addresses"`
	} `api:"remote"`
	Encryption struct {
		Proposed string `api:"proposed" enum:"none,tls_psk,tls-psk"`
	} `api:"encryption"`
	AllowedSVMs []reference `api:"initial_allowed_svms"`
}

func (s clusterPeerSettings) addrs() []netip.Addr {
	return given(s.Remote.Addresses, func(a peerAddress) netip.Addr { return a.Addr })
}

func (s clusterPeerSettings) proposed() model.Encryption {
	return model.Encryption(strings.ReplaceAll(s.Encryption.Proposed, "_", "-"))
}

type clusterPeerCreation struct {
	clusterPeerSettings
	Authentication struct {
		Generate   bool    `api:"generate_passphrase"`
		Passphrase string  `api:"passphrase"`
		Expires    *expiry `api:"expiry_time"`
	} `api:"authentication"`
	IPspace      reference           `api:"ipspace"`
	Applications []model.Application `api:"peer_applications" enum:"flexcache,snapmirror"`
}

type clusterPeerChange struct {
	clusterPeerSettings
	Authentication struct {
		InUse   string  `api:"in_use" enum:"ok,revoked"`
		Expires *expiry `api:"expiry_time"`
	} `api:"authentication"`
}

var clusterPeers = api.Resource[clusterPeerRecord, clusterPeerCreation, clusterPeerChange]{
	Path: "cluster/peers", ID: []string{"uuid"}, Order: []string{"name"},
	Lacks: "authentication.generate_passphrase=false authentication.in_use=ok local_network",
	List:  listClusterPeers, Create: createClusterPeer, Modify: modifyClusterPeer,
	Delete: func(r *api.Request, p clusterPeerRecord) (model.Job, error) {
		return done(r.Client.DeleteClusterPeer(r.Ctx, p.Name))
	},
	CreateCodes: api.Codes{
		Causes: map[cause.Cause]api.Code{
			cause.OwnCluster:       {Number: 4653058, Target: "remote.ip_addresses"},
			cause.PassphraseLength: {Number: 4653236, Target: "authentication.passphrase"},
			cause.NoPeerAddresses:  {Number: 4656077, Target: "remote.ip_addresses"},
		},
		Kinds: map[model.Kind]api.Code{model.Duplicate: {Number: 4653075}},
	},
	DeleteCodes: api.Codes{Kinds: map[model.Kind]api.Code{model.InUse: {Number: 4653079}}},
}

func listClusterPeers(r *api.Request) ([]clusterPeerRecord, error) {
	statuses, err := r.Client.ClusterPeerStatuses(r.Ctx)
	spaces, svms, lifs := ipspacesOf(r), svmsOf(r), r.View.LIFs()
	spelled := func(e model.Encryption) string { return strings.ReplaceAll(string(e), "-", "_") }
	return each(statuses, func(p model.ClusterPeerStatus) clusterPeerRecord {
		record := clusterPeerRecord{identity: identity{p.ID, p.Name}, IPspace: spaces.named(p.IPspace), Applications: p.Applications}
		record.Remote.Name, record.Remote.Serial, record.Remote.Addresses = p.Name, p.Remote.Serial, each(p.Addrs, netip.Addr.String)
		record.Status.State, record.Encryption.Proposed = strings.ToLower(string(p.Availability)), spelled(p.Proposed)
		for _, path := range p.Paths {
			record.Status.Updated = slices.MaxFunc([]time.Time{record.Status.Updated, path.Checked}, time.Time.Compare)
		}
		auth := &record.Authentication
		auth.InUse, auth.State = either(p.Revoked, "revoked", "ok"), either(p.Authentication == "ok" || p.Authentication == "pending", p.Authentication, "problem")
		if own := first(lifs, func(l model.LIF) bool {
			return l.ServicePolicy == model.InterclusterPolicy && l.IPspace == p.IPspace && l.Up
		}); own.ID != "" {
			record.Address = own.Address.Addr().String()
		}
		if p.Offer != nil {
			auth.Expires, record.AllowedSVMs = p.Offer.Expires, given(p.Offer.AllowedVservers, svms.named)
		} else {
			record.Encryption.State, record.Version = spelled(p.Encryption()), versionOf(p.Remote.Release)
		}
		return record
	}), err
}

func createClusterPeer(r *api.Request, b clusterPeerCreation) (made api.Created[clusterPeerRecord], _ error) {
	auth := b.Authentication
	if auth.Passphrase != "" && len(b.Remote.Addresses) == 0 {
		return made, api.Errorf(codePassphraseNeedsAddr, "remote.ip_addresses", "A passphrase needs the other cluster's intercluster addresses in remote.ip_addresses.")
	}
	ipspace, ipspaceErr := ipspacesOf(r).resolve("ipspace", b.IPspace)
	allowed, err := svmsOf(r).resolveAll("initial_allowed_svms", b.AllowedSVMs)
	if err := cmp.Or(ipspaceErr, err); err != nil {
		return made, err
	}
	result, err := r.Client.CreateClusterPeer(r.Ctx, model.ClusterPeerCreate{
		Addrs: b.addrs(), Generate: auth.Generate, Passphrase: auth.Passphrase, Expires: valueOr(auth.Expires.from(r.Client.Now()), time.Time{}),
		AllowedVservers: allowed, Applications: b.Applications, IPspace: ipspace, Proposed: b.proposed(),
	})
	if made = created[clusterPeerRecord](model.Job{}, "uuid", result.Peer.ID); result.Passphrase != "" {
		made.Reveal = func(record *clusterPeerRecord) { record.Authentication.Passphrase = result.Passphrase }
	}
	return made, err
}

func modifyClusterPeer(r *api.Request, p clusterPeerRecord, b clusterPeerChange) (model.Job, error) {
	offer, peer := model.OfferModify{Name: p.Name, Expires: b.Authentication.Expires.from(r.Client.Now())}, model.ClusterPeerModify{Name: p.Name, Addrs: b.addrs()}
	allowed, err := svmsOf(r).resolveAll("initial_allowed_svms", b.AllowedSVMs)
	if b.AllowedSVMs != nil {
		offer.AllowedVservers = &allowed
	}
	if b.Encryption.Proposed != "" {
		peer.Proposed = new(b.proposed())
	}
	if b.Authentication.InUse != "" {
		peer.Revoked = new(b.Authentication.InUse == "revoked")
	}
	if err == nil && (offer.Expires != nil || offer.AllowedVservers != nil) {
		err = r.Client.ModifyOffer(r.Ctx, offer)
	}
	if err == nil {
		err = r.Client.ModifyClusterPeer(r.Ctx, peer)
	}
	return done(err)
}
