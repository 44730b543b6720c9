package model

import "flexsh/datapath/spec"

// DefaultRelativePercent is the share of its origin that a cache has with relative sizing, unless another is given.
const DefaultRelativePercent = 10

// Cache is what makes a volume a cache.
type Cache struct {
	// Origin.Vserver is the name that this cluster knows that Vserver by.
	Origin          spec.Endpoint
	OriginVserverID string
	OriginSizeBytes uint64
	Writeback       bool
	// Draining is set while write-back is being turned off.
	Draining bool
	// RelativeSize keeps the cache at RelativePercent of its origin's size.
	RelativeSize    bool
	RelativePercent int
}

// CacheLink is an origin's record of one cache.
type CacheLink struct {
	// Endpoint.Vserver is the name that this cluster knows that Vserver by.
	spec.Endpoint
	VserverID string
	Writeback bool
}

// CacheCreate asks for a cache.
type CacheCreate struct {
	Volume VolumeRef
	// Origin.Vserver defaults to the cache's own.
	Origin VolumeRef
	Placement
	// SizeBytes defaults to a tenth of the origin, and at least 1 GiB for each constituent.
	SizeBytes    uint64
	JunctionPath string
	ExportPolicy string
	Writeback    bool
	// GlobalLocking is for an origin's first cache to choose. Later ones must agree.
	GlobalLocking bool
	// RelativePercent, if not zero, turns relative sizing on.
	RelativePercent int
}

// CacheModify changes a cache's configuration.
type CacheModify struct {
	Volume          VolumeRef
	Writeback       *bool
	RelativeSize    *bool
	RelativePercent *int
}

// CacheDelete deletes an offline write-around cache.
type CacheDelete struct {
	Volume VolumeRef
	// Force deletes it although it holds orphans or data that its origin
	// lacks. Commands offer it as "-force true".
	Force bool
}

// CacheCleanup makes an origin forget a cache that no longer exists.
type CacheCleanup struct {
	Origin, Cache VolumeRef
	// Force does so although it is a write-back cache whose cluster does not
	// answer. Commands offer it as "-force-retry true".
	Force bool
}

// Connection is one end's view of a FlexCache relationship.
type Connection struct {
	Node   string
	Volume VolumeRef
	Remote spec.Endpoint
	// RemoteIsOrigin is true at a cache and false at an origin.
	RemoteIsOrigin bool
	Status         string // "connected", "disconnected", or "unknown" while Node is down
}

// Finding is the result of holding a cache or an origin against one piece of advice.
type Finding struct {
	Volume VolumeRef
	Check  string // a short name, such as "round-trip"
	Status FindingStatus
	Detail string // what was found, and for a warning what to do
}

// FindingStatus is a finding's verdict.
type FindingStatus string

// Verdicts.
const (
	FindingOK      FindingStatus = "ok"
	FindingWarning FindingStatus = "warning"
	FindingUnknown FindingStatus = "unknown"
)
