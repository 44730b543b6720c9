// Package hosting is what a console session reaches besides its cluster: the node that it runs on, and the lab.
package hosting

import (
	"context"
	"net/netip"
	"time"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// Console is where a console session is: at a node, or in a lab.
type Console struct {
	// Host is the node. In a lab the session finds it by Cluster.
	Host Host
	// Lab is nil unless the session is at a lab's console.
	Lab     Lab
	Cluster string
}

// Host is the node that a console belongs to.
type Host interface {
	// Console returns the cluster as its administrator, or nil while the node is in none or is halted.
	Console() *controlplane.Client
	Applicant() (model.Applicant, bool)
	CreateCluster(ctx context.Context, name string) error
	RecreateCluster(ctx context.Context, r model.Recreate) error
}

// Lab is several clusters in one process, as its console sees it.
type Lab interface {
	Clusters() []Cluster
	// CreateCluster returns the admin password if it had to make one up.
	CreateCluster(ctx context.Context, c Cluster) (generatedPassword string, err error)
	// Host returns the node that has a cluster's console, or nil if there is no such cluster.
	Host(cluster string) Host
	Nodes() []Node
	HaltNode(name string) error
	// StartNode waits until the node serves, unless its cluster has no majority.
	StartNode(ctx context.Context, name string) (serving bool, err error)
	Endpoints() []Endpoint
	// Links returns the link between each pair of clusters.
	Links() []Link
	SetLink(Link) error
	Now() time.Time
	Advance(ctx context.Context, d time.Duration) error
	// Waits lists the waiting NFS requests of every node.
	Waits() []spec.Wait
	// Trace returns the latest messages between caches and origins, oldest first.
	Trace() []spec.Message
	ClearTrace()
}

// Cluster is a cluster of a lab.
type Cluster struct {
	Name    string
	Nodes   int
	Release model.Release
	// InterclusterAddrs may be empty when a cluster is created, for the lab to choose.
	InterclusterAddrs []netip.Addr
}

// Link is the network between two clusters of a lab.
type Link struct {
	Cluster, Peer string
	RTT           time.Duration
	BitsPerSecond uint64 // zero is unlimited
	Down          bool
}

// Endpoint is where clients on the host reach a Vserver or a cluster.
type Endpoint struct {
	Cluster, Vserver string
	Protocol         string // such as "nfs" or "ssh"
	Address          netip.AddrPort
	// Command is a line that mounts it or logs in.
	Command string
	// Fingerprint is that of an SSH endpoint's host key, or of an HTTPS endpoint's certificate.
	Fingerprint string
}

// Node is a node of a lab.
type Node struct {
	Name, Cluster string
	Running       bool
	// Applicant is set while it belongs to no cluster.
	Applicant model.Applicant
}
