package controlplane

import (
	"time"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// The tables of a cluster's configuration. Their names and the fields of their rows are a stored format.
var (
	schema = state.Schema{}

	settingsTable = state.NewTable[settings](schema, "settings") // one row, with an empty key
	counters      = state.NewTable[uint64](schema, "counter")
	nodes         = state.NewTable[model.Node](schema, "node")
	formerNodes   = state.NewTable[string](schema, "former-node") // ID: name
	aggregates    = state.NewTable[model.Aggregate](schema, "aggregate")
	ipspaces      = state.NewTable[model.IPspace](schema, "ipspace")
	lifs          = state.NewTable[model.LIF](schema, "lif") // Vserver, name
	vservers      = state.NewTable[vserverRow](schema, "vserver")
	policies      = state.NewTable[model.ExportPolicy](schema, "export-policy") // Vserver, name
	shares        = state.NewTable[model.Share](schema, "cifs-share")           // Vserver, name in lower case
	localUsers    = state.NewTable[localUserRow](schema, "cifs-user")           // likewise
	qosGroups     = state.NewTable[model.QoSGroup](schema, "qos")

	volumes     = state.NewTable[model.Volume](schema, "volume") // ID
	volumeNames = state.NewTable[string](schema, "volume-name")  // name, Vserver: ID
	junctions   = state.NewTable[string](schema, "junction")     // Vserver, path: ID

	clusterPeers = state.NewTable[peerRow](schema, "cluster-peer")
	vserverPeers = state.NewTable[model.VserverPeer](schema, "vserver-peer")       // Vserver, local name
	permissions  = state.NewTable[model.PeerPermission](schema, "peer-permission") // peer cluster, Vserver
	outbox       = state.NewTable[notice](schema, "outbox")                        // cluster ID, subject
	noticesSeen  = state.NewTable[uint64](schema, "notice-seen")                   // cluster ID, subject

	jobs         = state.NewTable[jobRow](schema, "job")
	samples      = state.NewTable[sampleRow](schema, "sample")
	certificates = state.NewTable[certificateRow](schema, "certificate") // one row, with an empty key
	accounts     = state.NewTable[account](schema, "account")            // Vserver, user
)

type settings struct {
	Cluster    model.Cluster
	Thresholds spec.Thresholds
	PeerPolicy model.PeerPolicy
}

type vserverRow struct {
	model.Vserver
	HandleKey []byte
}

type peerRow struct {
	model.ClusterPeer
	// Key is the stretched passphrase, kept until the peer has been heard from.
	Key []byte
	// Authority is the peer's pinned certificate authority.
	Authority []byte
	Peered    time.Time
}

func (p peerRow) inForce() bool { return p.Offer == nil && !p.Revoked }

func settingsOf(s *state.State) settings {
	row, _ := settingsTable.Get(s, "") // every state has it from its founding
	return row
}

func next(tx *state.Tx, counter string) uint64 {
	n, _ := counters.Get(tx.State, counter)
	counters.Put(tx, counter, n+1)
	return n + 1
}

// lookup returns a row, or an error that says which show command lists those there are.
func lookup[T any](s *state.State, t state.Table[T], key, what, name, show string) (T, error) {
	v, ok := t.Get(s, key)
	if !ok {
		return v, model.Errorf(model.NotFound, "%s %q does not exist. %q lists those that do.", what, name, show)
	}
	return v, nil
}

// set applies an optional change.
func set[T any](field, to *T) {
	if to != nil {
		*field = *to
	}
}

func deleteWhere[T any](tx *state.Tx, t state.Table[T], chosen func(T) bool) {
	var keys []string
	for key, row := range t.Under(tx.State, "") {
		if chosen(row) {
			keys = append(keys, key)
		}
	}
	for _, key := range keys {
		t.Delete(tx, key)
	}
}

func rowsOf[T any](s *state.State, t state.Table[T], vserver string) (rows []T) {
	for _, row := range t.Under(s, state.Key(vserver, "")) {
		rows = append(rows, row)
	}
	return rows
}
