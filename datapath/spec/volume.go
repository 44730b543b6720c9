// Package spec holds the types that cross between the control plane and the
// data path: what a node is to serve, and what it reports back. A value handed
// over is not changed afterwards by either side.
package spec

import "errors"

// Volume is the desired state of one volume. Every node of a cluster is told
// of every volume, so that any of them can serve a Vserver's whole namespace.
type Volume struct {
	ID        string // a UUID
	Name      string
	VserverID string
	Vserver   string
	// Node stores the volume, and NodeAddr reaches that node's data path from
	// within the cluster.
	Node     string
	NodeAddr string

	SizeBytes    uint64
	Constituents int // 1 for a FlexVol
	Online       bool
	ReadOnly     bool // a data-protection volume
	// SnapdirAccess lets clients enter .snapshot.
	SnapdirAccess bool
	Junction      Junction
	ExportPolicy  string // a key of its Vserver's ExportPolicies
	QoSGroup      string // a QoSGroup's name, or empty

	// Origin is set if the volume is a cache.
	Origin *Origin
	// Caches may reach the volume; no one else may. A cache that leaves the list
	// loses its delegations and its credit.
	Caches []Cache
	// BlockInvalidation lets caches keep the unchanged blocks of a changed file.
	BlockInvalidation bool
	// GlobalLocking, at an origin and its caches, makes a reservation that denies
	// reading bind every site, and keeps a cut-off cache from serving stale data.
	GlobalLocking bool
}

// Junction is a volume's place in its Vserver's namespace. The zero value means
// unmounted, and a Path of "/" marks the Vserver's root volume.
type Junction struct {
	Path     string
	ParentID string // the volume that holds the junction
	Dir      uint64 // the inode of the directory that holds it
}

// ErrHoldsNoJunctions is in the error about a junction path that lies inside a cache.
var ErrHoldsNoJunctions = errors.New("cannot hold junctions")

// Endpoint names the volume at the other end of a FlexCache relationship.
type Endpoint struct {
	ClusterID string
	Cluster   string
	Vserver   string
	VolumeID  string
	Volume    string
}

// Origin is a cache's view of its relationship.
type Origin struct {
	Endpoint
	// Addrs are tried in turn, as Transport.Dial takes them, until one stores the volume.
	Addrs     []string
	Writeback bool
}

// Cache is an origin's view of one relationship.
type Cache struct {
	Endpoint
	Writeback bool
	// Suspended refuses every request but keeps the cache's delegations, as
	// while its Vserver peering is not in force.
	Suspended bool
}

// RootOwner is the owner and mode of a volume's root directory.
type RootOwner struct {
	UID, GID, Mode uint32
}
