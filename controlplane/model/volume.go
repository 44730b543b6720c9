package model

import "flexsh/datapath/spec"

// VolumeRef names a volume.
type VolumeRef struct {
	Vserver, Name string
}

// VolumeType says whether clients may write to a volume.
type VolumeType string

// Volume types.
const (
	ReadWrite      VolumeType = "RW"
	DataProtection VolumeType = "DP"
)

// Volume is a FlexVol or a FlexGroup; a cache is a FlexGroup with Cache set.
type Volume struct {
	ID                 string
	Name               string
	Vserver, VserverID string
	// Aggregates holds a FlexVol's aggregate, or a FlexGroup's list as it was
	// given. Node, that of the first, stores the whole volume.
	Aggregates   []string
	Node         string
	FlexGroup    bool
	Constituents int

	SizeBytes     uint64
	Online        bool
	Type          VolumeType
	Root          bool // its Vserver's root volume
	Junction      spec.Junction
	ExportPolicy  string
	QoSGroup      string
	SecurityStyle string
	Owner         spec.RootOwner // of its root directory when it was created
	SnapdirAccess bool
	Comment       string

	Cache *Cache
	// Caches makes it an origin.
	Caches            []CacheLink
	BlockInvalidation bool
	// GlobalLocking is the same at an origin and all its caches.
	GlobalLocking bool

	// Job is the job that is changing it, or zero.
	Job uint64
}

// Ref returns the volume's name.
func (v Volume) Ref() VolumeRef { return VolumeRef{Vserver: v.Vserver, Name: v.Name} }

// Placement chooses a new volume's aggregates. Aggregate makes a FlexVol.
// AggrList makes a FlexGroup with Multiplier (by default 4) constituents on
// each; AutoProvision makes one of a single constituent. With none of them
// the volume goes to the aggregate with the fewest.
type Placement struct {
	Aggregate     string
	AggrList      []string
	Multiplier    int
	AutoProvision bool
}

// VolumeCreate asks for a volume.
type VolumeCreate struct {
	Volume VolumeRef
	Placement
	SizeBytes     uint64 // by default 20 MiB for each constituent
	Offline       bool
	Type          VolumeType
	JunctionPath  string
	ExportPolicy  string
	QoSGroup      string
	SecurityStyle string
	UID, GID      uint32
	Mode          *uint32 // by default 0755
	HideSnapdir   bool
	Comment       string
}

// VolumeModify changes a volume, wholly or not at all.
type VolumeModify struct {
	Volume  VolumeRef
	NewName *string
	// SizeBytes sets the size, and GrowBytes adds to it or takes from it.
	SizeBytes *uint64
	GrowBytes int64
	Online    *bool
	// JunctionPath mounts an unmounted volume; "" unmounts it.
	JunctionPath  *string
	ExportPolicy  *string
	QoSGroup      *string // "" or "none" removes it
	SecurityStyle *string
	SnapdirAccess *bool
	Comment       *string
	// These are an origin's settings.
	BlockInvalidation, GlobalLocking *bool
}

// LockBreak ends the locks on a file, or only those of a protocol or a client.
type LockBreak struct {
	Volume VolumeRef
	// Path begins with the volume's junction path.
	Path     string
	Protocol spec.LockProtocol
	Client   string
}

// SnapshotCreate asks for a snapshot.
type SnapshotCreate struct {
	Volume               VolumeRef
	Name, Comment, Label string
}

// SnapshotModify changes a snapshot's description.
type SnapshotModify struct {
	Volume                  VolumeRef
	Name                    string
	NewName, Comment, Label *string
}
