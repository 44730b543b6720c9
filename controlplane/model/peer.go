package model

import (
	"net/netip"
	"time"
)

// Application is a use that a Vserver peering allows. Only FlexCache does anything here.
type Application string

// Applications.
const (
	FlexCache  Application = "flexcache"
	SnapMirror Application = "snapmirror"
	FileCopy   Application = "file-copy"
	LUNCopy    Application = "lun-copy"
)

// Encryption is the protection of file data between two clusters.
type Encryption string

// Kinds of encryption.
const (
	EncryptionTLS  Encryption = "tls-psk"
	EncryptionNone Encryption = "none"
)

// AllVservers stands for every Vserver in an offer or a permission.
const AllVservers = "*"

// ClusterPeer is a peer cluster, or an offer to become one.
type ClusterPeer struct {
	ID      string // of the relationship, on this side
	Name    string
	IPspace string
	// Addrs are the addresses that the administrator gave, or else those that the peer first announced.
	Addrs []netip.Addr
	// Proposed is this side's wish. Data goes unencrypted only if both wish it.
	Proposed Encryption
	Created  time.Time
	// Applications are those that its offer named.
	Applications []Application `json:",omitempty"`
	// Offer is set until the other side has proved the passphrase.
	Offer *Offer

	// The rest is known once they are peered.
	Remote  ClusterInfo
	Revoked bool
}

// Encryption returns the protection in force.
func (p ClusterPeer) Encryption() Encryption {
	if p.Proposed == EncryptionNone && p.Remote.Proposed == EncryptionNone {
		return EncryptionNone
	}
	return EncryptionTLS
}

// ClusterInfo is what a cluster tells its peers of itself.
type ClusterInfo struct {
	ID, Name, Serial string
	Release          Release
	LIFs             []PeerLIF
	Proposed         Encryption
}

// PeerLIF is an intercluster address and its node.
type PeerLIF struct {
	Node string
	Addr netip.Addr
}

// Offer is a passphrase that waits for the other cluster.
type Offer struct {
	Generated bool
	Expires   time.Time
	// AllowedVservers may be peered with, for Applications, without being accepted.
	AllowedVservers []string
	Applications    []Application
	WrongAttempts   int
}

// ClusterPeerCreate makes an offer or takes one up. It needs Generate, or Addrs and Passphrase.
type ClusterPeerCreate struct {
	Addrs      []netip.Addr
	Generate   bool
	Passphrase string
	// Expires defaults to an hour from now, and is at most 7 days away.
	Expires         time.Time
	AllowedVservers []string
	Applications    []Application // by default snapmirror and flexcache
	IPspace         string
	Proposed        Encryption
}

// ClusterPeerCreated is the outcome of ClusterPeerCreate. Peer.Offer is nil if the clusters are now peered.
type ClusterPeerCreated struct {
	Peer       ClusterPeer
	Passphrase string       // if it was generated
	LocalAddrs []netip.Addr // for the other side's -peer-addrs
}

// ClusterPeerModify changes a peer. Addrs, unless nil, replaces its addresses, and each must answer.
type ClusterPeerModify struct {
	Name     string
	Addrs    []netip.Addr
	Revoked  *bool
	Proposed *Encryption
}

// OfferModify changes an offer.
type OfferModify struct {
	Name            string
	Expires         *time.Time
	AllowedVservers *[]string
}

// PeerPolicy is what a cluster demands of its peerings.
type PeerPolicy struct {
	MinPassphraseLength  int
	UnencryptedPermitted bool
}

// Availability sums up the paths to a peer.
type Availability string

// Availabilities.
const (
	PeerAvailable   Availability = "Available"
	PeerPartial     Availability = "Partial"
	PeerUnavailable Availability = "Unavailable"
	PeerPending     Availability = "Pending"
)

// ClusterPeerStatus is a peer with the latest results of the nodes' probes.
type ClusterPeerStatus struct {
	ClusterPeer
	Availability Availability
	// Authentication is "ok", "pending", "expired", "revoked", or "absent" if the peer refuses us.
	Authentication string
	Paths          []PeerPath
}

// PeerPath is the outcome of one call from a node to an address of a peer.
type PeerPath struct {
	Node      string
	Cluster   string
	Remote    PeerLIF
	Reachable bool
	// Quorum is whether the remote node had a leader.
	Quorum    bool
	RoundTrip time.Duration
	Checked   time.Time
	Error     *Error
}

// VserverPeerState is how far a Vserver peering has come, on one side.
type VserverPeerState string

// States of a Vserver peering.
const (
	Initializing VserverPeerState = "initializing"
	Initiated    VserverPeerState = "initiated"
	Pending      VserverPeerState = "pending"
	Peered       VserverPeerState = "peered"
	Rejected     VserverPeerState = "rejected"
	Suspended    VserverPeerState = "suspended"
)

// VserverPeer is one side of a Vserver peering.
type VserverPeer struct {
	ID                 string // the same on both sides
	Vserver, VserverID string
	// LocalName is what this cluster calls the peer Vserver, and RemoteName what its own does.
	LocalName, RemoteName      string
	RemoteID                   string
	PeerCluster, PeerClusterID string
	State                      VserverPeerState
	Applications               []Application
	// SuspendedHere marks the side that suspended it, which alone can resume it.
	SuspendedHere bool
	// Job is the job that is changing it, or zero.
	Job uint64
}

// VserverPeerCreate asks for a Vserver peering. PeerCluster defaults to this
// cluster if it has such a Vserver, and otherwise to its only peer.
type VserverPeerCreate struct {
	Vserver, PeerVserver, PeerCluster string
	LocalName                         string
	Applications                      []Application
}

// VserverPeerAction is a change to a Vserver peering.
type VserverPeerAction string

// Changes to a Vserver peering.
const (
	AcceptPeer  VserverPeerAction = "accept"
	RejectPeer  VserverPeerAction = "reject"
	ModifyPeer  VserverPeerAction = "modify"
	SuspendPeer VserverPeerAction = "suspend"
	ResumePeer  VserverPeerAction = "resume"
	DeletePeer  VserverPeerAction = "delete"
)

// VserverPeerChange changes a Vserver peering on both sides.
type VserverPeerChange struct {
	Vserver, PeerVserver string
	Action               VserverPeerAction
	LocalName            string        // for AcceptPeer
	Applications         []Application // for ModifyPeer
	// Force goes ahead without the peer cluster, which is told when it can be.
	Force bool
}

// PeerPermission lets a peer cluster's Vservers peer with a Vserver, or with AllVservers, without being accepted.
type PeerPermission struct {
	PeerCluster  string
	Vserver      string
	Applications []Application
}
