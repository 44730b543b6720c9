package spec

import "time"

// Thresholds are a cluster's write-back settings. Each applies to the origins
// or the caches of the cluster that sets it, as its group says.
type Thresholds struct {
	// At caches.
	DDRBytes           uint64        // size of a dirty data record
	DDRsKept           int           // full DDRs a file keeps before its oldest is flushed
	CacheScrubInterval time.Duration // between runs of the flush scrubber
	FlushIdle          time.Duration // it flushes files unmodified for this long
	CacheFullPercent   int           // eviction starts here
	ReadAheadBytes     uint64        // most that one reader fetches ahead

	// At origins.
	OriginScrubInterval time.Duration // between runs of the XLD scrubber
	RecallIdle          time.Duration // it recalls files unmodified for this long
	MaxXLDs             int           // per constituent
	MinFreePercent      int           // with less free, no XLD or credit is granted
	OriginFullPercent   int           // caches are told to flush and evict here
	CreditBytes         uint64        // most space set aside for one cache, and so its most dirty data
	Lease               time.Duration // data delegations lapse after this much silence
}

// DefaultThresholds returns the settings of a new cluster.
func DefaultThresholds() Thresholds {
	return Thresholds{
		DDRBytes:           20 << 20,
		DDRsKept:           2,
		CacheScrubInterval: 5 * time.Minute,
		FlushIdle:          2 * time.Minute,
		CacheFullPercent:   90,
		ReadAheadBytes:     16 << 20,

		OriginScrubInterval: 5 * time.Minute,
		RecallIdle:          15 * time.Minute,
		MaxXLDs:             170,
		MinFreePercent:      20,
		OriginFullPercent:   90,
		CreditBytes:         512 << 20,
		Lease:               120 * time.Second,
	}
}
