package spec

import "time"

// Usage is what a volume holds.
type Usage struct {
	UsedBytes     uint64 // snapshots included
	SnapshotBytes uint64 // held by snapshots alone
	ReservedBytes uint64 // set aside as credit for write-back caches
	Files         uint64
	LockedFiles   int // by the volume's own clients
}

// IOCounters count what a volume's own clients asked of one node since it started.
type IOCounters struct {
	ReadOps, WriteOps, OtherOps uint64
	ReadBytes, WriteBytes       uint64
}

// CacheStatus is a cache's present state. Counters run from the volume's opening.
type CacheStatus struct {
	Connected       bool
	RoundTrip       time.Duration // as last measured; zero before that
	OriginSizeBytes uint64        // as last heard; zero before that
	OriginUsedBytes uint64

	XLDs        int
	DirtyFiles  int
	DirtyBytes  uint64
	CreditBytes uint64 // not yet spent
	// FlushBytesPerSecond is the rate of recent flushes; zero before the first.
	FlushBytesPerSecond uint64
	LargestFileBytes    uint64 // among the files it has written

	// Blocks are 4 KiB. BlocksMissed counts the requested blocks that a client
	// had to wait for; BlocksRetrieved includes read-ahead and prepopulation.
	BlocksRequested, BlocksMissed, BlocksRetrieved uint64
	WritesAbsorbed, WritesForwarded                uint64
	FlushedBytes                                   uint64
	OriginRequests                                 uint64 // lease renewals aside
	Recalls                                        uint64
	RecallTime, LongestRecall                      time.Duration
	Evictions                                      Evictions
}

// Evictions count files whose cached data was dropped, by cause.
type Evictions struct {
	CacheFull, OriginFull, Invalidated, Renamed, Stream, Damaged uint64
}

// CacheLink is an origin's view of one of its caches.
type CacheLink struct {
	Cache         Endpoint
	Connected     bool
	LastHeard     time.Time // zero if not since the volume was opened
	XLDs          int
	ReservedBytes uint64
}

// DirtyFile is a file with changes that its origin lacks.
type DirtyFile struct {
	Path  string // from the volume's root
	Bytes uint64
	DDRs  int
	Since time.Time // of the oldest change not yet flushed
	// WaitsFor says in a few words what will start or unblock the flush.
	WaitsFor string
}

// GrantedXLD is an exclusive lock delegation that an origin has granted.
type GrantedXLD struct {
	Path        string // from the volume's root
	Inode       uint64
	Holder      Endpoint
	Connected   bool
	Epoch       uint64
	Constituent int // from 1
	Granted     time.Time
	Recalling   bool
}

// Snapshot is a read-only image of a volume.
type Snapshot struct {
	ID      string // chosen by the creator, so that creating it can be repeated
	Name    string
	Comment string
	Label   string
	Created time.Time
	Bytes   uint64 // held by this snapshot and by nothing newer
}

// Orphan is a cache's version of a file whose XLD was revoked.
type Orphan struct {
	ID         uint64
	Path       string // from the volume's root
	SizeBytes  uint64
	DirtyBytes uint64
	Modified   time.Time
	Orphaned   time.Time
}

// ByteRange is Length bytes from Offset.
type ByteRange struct {
	Offset, Length uint64
}

// Prepopulate selects what to read into a cache. Paths start at the origin volume's root.
type Prepopulate struct {
	Paths, Exclude []string
	Recurse        bool
}

// MissingPathsError refuses a Prepopulate that names what its origin lacks.
type MissingPathsError string

func (e MissingPathsError) Error() string { return string(e) }

// Progress is how far a long operation has come. Totals are zero where unknown.
type Progress struct {
	Files, TotalFiles uint64
	Bytes, TotalBytes uint64
}

// Wait is a client's request that is waiting, or that was last told to try again.
type Wait struct {
	Client string // host:port
	For    string // completes the sentence "waiting for ..."
}

// Severity ranks an event.
type Severity string

// Severities, gravest first.
const (
	Emergency     Severity = "EMERGENCY"
	Alert         Severity = "ALERT"
	Error         Severity = "ERROR"
	Notice        Severity = "NOTICE"
	Informational Severity = "INFORMATIONAL"
)

// Event is something an operator should be able to look up later.
type Event struct {
	Severity Severity
	Name     string // such as "flexcache.originDisconnected"
	Text     string
}

// Message is one message between a cache and its origin, as the origin saw it
// arrive or leave. Lease renewals are left out.
type Message struct {
	Time          time.Time
	Origin, Cache Endpoint
	ToOrigin      bool
	Kind          string // such as "request XLD", "recall" or "flush"
	Path          string // from the volume's root; empty if the message names no file
	Detail        string
}
