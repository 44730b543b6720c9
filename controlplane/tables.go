package controlplane

import (
	"regexp"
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

func taken(what, name string) error {
	return model.Errorf(model.Duplicate, "%s %q exists already. Choose another name.", what, name)
}

// naming is the rule for one kind of name.
type naming struct {
	pattern *regexp.Regexp
	rule    string
}

var (
	clusterNaming = naming{regexp.MustCompile(`^[A-Za-z][\w-]{0,43}$`), "up to 44 letters, digits, - and _, with a letter first"}
	volumeNaming  = naming{regexp.MustCompile(`^[A-Za-z_]\w{0,202}$`), "up to 203 letters, digits and _, not beginning with a digit"}
	generalNaming = naming{regexp.MustCompile(`^\w[\w.-]{0,126}$`), "up to 127 letters, digits, ., - and _, beginning with a letter or a digit"}
)

func (n naming) check(what, name string) error {
	if !n.pattern.MatchString(name) {
		return model.Errorf(model.Invalid, "%q cannot name %s. Use %s.", name, what, n.rule)
	}
	return nil
}

const maxText = 1023

// checkText bounds comments and the like.
func checkText(texts ...string) error {
	for _, text := range texts {
		if len(text) > maxText {
			return model.Errorf(model.Invalid, "A comment or label can have at most %d bytes. Shorten it.", maxText)
		}
	}
	return nil
}

// set applies an optional change.
func set[T any](field, to *T) {
	if to != nil {
		*field = *to
	}
}
