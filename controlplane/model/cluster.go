package model

import (
	"fmt"
	"net/netip"
	"time"
)

// MaxNodes is the most nodes in a cluster.
const MaxNodes = 24

// NodeName returns the name that a cluster's nth node has unless it is given another.
func NodeName(cluster string, n int) string { return fmt.Sprintf("%s-%02d", cluster, n) }

// Founding describes a new cluster.
type Founding struct {
	Name    string
	Release Release
	Nodes   []FoundingNode
	// AdminPassword is that of the user "admin". Without one, nobody can log in until it is set.
	AdminPassword string
}

// FoundingNode is one node of a new cluster.
type FoundingNode struct {
	Name string
	// Addr is where the cluster's other nodes reach it.
	Addr netip.Addr
	// Aggregate, if set, names an aggregate to create on it.
	Aggregate string
	// InterclusterAddrs each become a LIF, named <cluster>_icl01 and so on.
	InterclusterAddrs []netip.Prefix
}

// Cluster is a cluster's identity.
type Cluster struct {
	ID                string
	Name              string
	Serial            string
	Release           Release
	Location, Contact string
	Created           time.Time
}

// ClusterModify changes a cluster's description.
type ClusterModify struct {
	Location, Contact *string
}

// Node is a member of the cluster.
type Node struct {
	// ID is new each time that the node joins.
	ID   string
	Name string
	Addr netip.Addr
	// Leaving is set while it is being removed.
	Leaving bool `json:",omitempty"`
}

// Applicant is a node that belongs to no cluster.
type Applicant struct {
	Addr netip.Addr
	// Secret lets one cluster add it. It is new each time that the node starts.
	Secret string
}

// NodeAdd asks for an applicant to become a member. Name defaults to the
// cluster's next; that of a member which is down replaces that member.
type NodeAdd struct {
	Applicant
	Name string
}

// Backup is a copy of the configuration, in a node's directory.
type Backup struct {
	Node, Name string
	Path       string
	SizeBytes  uint64
	Created    time.Time
}

// Recreate asks for a node to become its cluster's only voter.
type Recreate struct {
	// Backup names the configuration to start from. If it is empty, that is the node's own.
	Backup string
	// Node says which of the backup's nodes an applicant is. It defaults to the one that made the backup.
	Node string
}

// NodeStatus is a node as it answers now. Only Node and Voter are set unless it is Healthy.
type NodeStatus struct {
	Node
	Healthy bool // it answers
	Voter   bool
	// Serving is false until it has caught up with a majority, after it starts.
	Serving            bool
	Started            time.Time
	CertificateExpires time.Time
	// Its view of Raft. Leader is a node's name, or empty.
	Leader                           string
	Term, LogTerm, Logged, Committed uint64
	// The host file system that holds its aggregates.
	DiskBytes, DiskFreeBytes uint64
	// LIFFaults holds, by LIF ID, the ports that it could not open.
	LIFFaults map[string]LIFFault
}

// LIFFault is why a LIF that should be up lacks some services.
type LIFFault struct {
	Reason string
	// Down is false if only optional services are missing.
	Down bool
}

// Serves reports whether a LIF that is on this node is in service.
func (s NodeStatus) Serves(l LIF) bool { return l.Up && s.Serving && !s.LIFFaults[l.ID].Down }

// Aggregate is a place for volumes on one node. A node's aggregates share its disk.
type Aggregate struct {
	ID        string
	Name      string
	Node      string
	DiskCount int // only stored
	Volumes   int
}

// AggregateCreate asks for an aggregate. Node defaults to the one with the fewest.
type AggregateCreate struct {
	Name, Node string
	DiskCount  int
}
