package rest

import (
	"time"

	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/datapath/spec"
)

// relationshipRecord is flexsh's own: what write-back is doing between a cache and its origin.
type relationshipRecord struct {
	// UUID is the cache's.
	UUID      string     `api:"uuid,key"`
	Origin    endpoint   `api:"origin,key"`
	Cache     endpoint   `api:"cache,key"`
	Writeback bool       `api:"writeback"`
	Draining  bool       `api:"draining"`
	Now       time.Time  `api:"time,precise"`
	AtOrigin  *originEnd `api:"at_origin"`
	AtCache   *cacheEnd  `api:"at_cache"`
}

type originEnd struct {
	Reported  time.Time `api:"update_time,precise"`
	Connected bool      `api:"connected"`
	LastHeard time.Time `api:"last_heard_time"`
	XLDCount  int       `api:"xld_count"`
	Reserved  uint64    `api:"reserved_bytes"`
	XLDs      []xld     `api:"xlds,costly"`
	Recalls   []message `api:"recalls,costly"`
	Messages  []message `api:"messages,costly"`
}

type xld struct {
	Path      string    `api:"path"`
	Granted   time.Time `api:"grant_time"`
	Recalling bool      `api:"recalling"`
}

type message struct {
	Number   uint64    `api:"number"`
	Time     time.Time `api:"time,precise"`
	ToOrigin bool      `api:"to_origin"`
	Kind     string    `api:"kind"`
	Path     string    `api:"path"`
	Detail   string    `api:"detail"`
}

type cacheEnd struct {
	Reported        time.Time   `api:"update_time,precise"`
	Connected       bool        `api:"connected"`
	RoundTrip       int64       `api:"round_trip_us,omitzero"`
	XLDCount        int         `api:"xld_count"`
	DirtyBytes      uint64      `api:"dirty_bytes"`
	DirtyFileCount  int         `api:"dirty_file_count"`
	Credit          uint64      `api:"credit_bytes"`
	Flushed         uint64      `api:"flushed_bytes"`
	Requested       uint64      `api:"blocks_requested"`
	Missed          uint64      `api:"blocks_missed"`
	RecallCount     uint64      `api:"recall_count"`
	OriginSize      uint64      `api:"origin_size,omitzero"`
	OriginUsedBytes uint64      `api:"origin_used"`
	DirtyFiles      []dirtyFile `api:"dirty_files,costly"`
}

type dirtyFile struct {
	Path     string    `api:"path"`
	Bytes    uint64    `api:"dirty_bytes"`
	Since    time.Time `api:"since_time"`
	WaitsFor string    `api:"waits_for"`
}

var relationships = api.Resource[relationshipRecord, api.None, api.None]{
	Path: "flexsh/relationships", ID: []string{"uuid"}, Order: []string{"origin.volume.name", "cache.cluster.name", "cache.volume.name"},
	List: func(r *api.Request) ([]relationshipRecord, error) {
		inSVM := func(e spec.Endpoint) bool { return e.Vserver == r.SVM && e.ClusterID == r.View.Cluster().ID }
		found := r.Client.Relationships(r.Ctx, r.Needs("at_origin", "at_cache"), func(x model.Relationship) bool {
			return (r.SVM == "" || inSVM(x.Cache) || inSVM(x.Origin)) && r.Selects("uuid", x.Cache.VolumeID) && r.Selects("origin.volume.uuid", x.Origin.VolumeID)
		})
		now := r.Client.Now()
		return each(found, func(x model.Relationship) relationshipRecord {
			return relationshipRecord{
				x.Cache.VolumeID, endpointOf(x.Origin, ""), endpointOf(x.Cache, ""), x.Writeback, x.Draining, now, describeOriginEnd(x.AtOrigin), describeCacheEnd(x.AtCache),
			}
		}), nil
	},
}

func describeOriginEnd(e *model.OriginEnd) *originEnd {
	if e == nil {
		return nil
	}
	describe := func(m model.Message) message { return message{m.Number, m.Time, m.ToOrigin, m.Kind, m.Path, m.Detail} }
	return &originEnd{
		e.Reported, e.Connected, e.LastHeard, e.XLDs, e.ReservedBytes,
		each(e.NewestXLDs, func(l spec.GrantedXLD) xld { return xld{l.Path, l.Granted, l.Recalling} }), each(e.Recalls, describe), each(e.Messages, describe),
	}
}

func describeCacheEnd(e *model.CacheEnd) *cacheEnd {
	if e == nil {
		return nil
	}
	return &cacheEnd{
		e.Reported, e.Connected, e.RoundTrip.Microseconds(), e.XLDs, e.DirtyBytes, e.DirtyFiles, e.CreditBytes, e.FlushedBytes,
		e.BlocksRequested, e.BlocksMissed, e.Recalls, e.OriginSizeBytes, e.OriginUsedBytes,
		each(e.Files, func(f spec.DirtyFile) dirtyFile { return dirtyFile{f.Path, f.Bytes, f.Since, f.WaitsFor} }),
	}
}
