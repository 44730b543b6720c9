package model

import (
	"net/netip"
	"time"
)

// The TCP ports of a node. Its cluster address has the first three, an
// intercluster LIF has ControlPort and DataPort, and a data LIF has NFSPort.
const (
	RaftPort    = 11103
	ControlPort = 11104
	DataPort    = 11105
	NFSPort     = 2049
)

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
	ID   string
	Name string
	Addr netip.Addr
}

// NodeStatus is a node as it answers now. Only Node is set unless it is Healthy.
type NodeStatus struct {
	Node
	Healthy bool // it answers
	Started time.Time
	// Its view of Raft. Leader is a node's name, or empty.
	Leader      string
	Term, Index uint64
	// The host file system that holds its aggregates.
	DiskBytes, DiskFreeBytes uint64
	// LIFErrors says, by LIF ID, why a LIF that should be up is not.
	LIFErrors map[string]string
}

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
