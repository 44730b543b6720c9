package model

import (
	"time"

	"flexsh/datapath/spec"
)

// Relationship is a cache and its origin, with what each end last reported.
type Relationship struct {
	Origin, Cache       spec.Endpoint
	Writeback, Draining bool
	Ends
}

// Ends holds the reports of a relationship's two ends. One that has not been heard from is nil.
type Ends struct {
	AtOrigin *OriginEnd
	AtCache  *CacheEnd
}

// OriginEnd is what an origin knows of one cache. Its lists hold the newest entries, newest first.
type OriginEnd struct {
	Reported time.Time
	spec.CacheLink
	NewestXLDs        []spec.GrantedXLD `json:"Locks"`
	Messages, Recalls []Message
}

// CacheEnd is a cache's state, with the files that have the most dirty data.
type CacheEnd struct {
	Reported time.Time
	spec.CacheStatus
	Files []spec.DirtyFile
}

// Message is a message of one relationship, numbered from when the origin's node started.
type Message struct {
	Number uint64
	spec.Message
}
