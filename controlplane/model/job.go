package model

import (
	"time"

	"flexsh/datapath/spec"
)

// JobState is how far a job has come.
type JobState string

// Job states.
const (
	JobRunning JobState = "Running"
	JobSuccess JobState = "Success"
	JobFailure JobState = "Failure"
)

// Job is work that spans nodes or clusters. It outlives restarts and leaders.
type Job struct {
	ID          uint64
	UUID        string
	Name        string // such as "Vol Create"
	Description string
	Vserver     string
	Node        string
	// Object is the ID of what it works on.
	Object     string
	State      JobState
	Start, End time.Time
	Progress   spec.Progress
	// Error says why it failed.
	Error *Error
	// Note, if set, is something that the operator should know although it succeeded.
	Note string
}

// Event is an entry of the event log.
type Event struct {
	spec.Event
	Time time.Time
	Node string
}

// Objects that have statistics.
const (
	VolumeObject    = "volume"
	FlexCacheObject = "flexcache_per_volume"
)

// Counter is one statistic.
type Counter struct {
	Name  string
	Value uint64
	// Gauge marks a present level. Other counters only grow while their node runs.
	Gauge bool
}

// Instance is the counters of one volume.
type Instance struct {
	Object   string
	VolumeID string
	Volume   VolumeRef
	Counters []Counter
}

// SampleFilter selects statistics. An empty list selects all; instances may hold "*".
type SampleFilter struct {
	Objects, Instances, Counters []string
	Vserver                      string
}

// Sample is a period over which counters are compared.
type Sample struct {
	ID          string
	Filter      SampleFilter
	Start, Stop time.Time // Stop is zero while it runs
}
