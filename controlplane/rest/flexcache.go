package rest

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/datapath/spec"
)

const (
	codeJunctionAtRoot  = 917937
	codeStillMounted    = 524546
	codeCacheNeedsName  = 66846870
	codeSeveralOrigins  = 66846872
	codeSVMMismatch     = 66846873
	codeUnknownSVM      = 66846876
	codeTieredWithNamed = 66846915
)

// endpoint is the other end of a relationship.
type endpoint struct {
	Volume  reference `api:"volume"`
	SVM     reference `api:"svm"`
	Cluster reference `api:"cluster"`
}

func endpointOf(e spec.Endpoint, svmID string) endpoint {
	return endpoint{reference{e.Volume, e.VolumeID}, reference{e.Vserver, svmID}, reference{e.Cluster, e.ClusterID}}
}

type originOfCache struct {
	endpoint
	Size uint64 `api:"size,omitzero"`
}

type cacheRecord struct {
	identity
	SVM          reference       `api:"svm"`
	Origins      []originOfCache `api:"origins"`
	Size         uint64          `api:"size"`
	Path         string          `api:"path"`
	Aggregates   []reference     `api:"aggregates"`
	Multiplier   int             `api:"constituents_per_aggregate"`
	Writeback    toggle          `api:"writeback"`
	RelativeSize struct {
		Enabled bool `api:"enabled"`
		Percent int  `api:"percentage"`
	} `api:"relative_size"`
	Guarantee   guarantee `api:"guarantee"`
	DRCache     bool      `api:"dr_cache"`
	GlobalLocks bool      `api:"global_file_locking_enabled"`
	Tiered      bool      `api:"use_tiered_aggregate"`
}

func (c cacheRecord) ref() model.VolumeRef { return model.VolumeRef{Vserver: c.SVM.Name, Name: c.Name} }

type cacheChange struct {
	Writeback    toggleChange `api:"writeback"`
	RelativeSize struct {
		Enabled *bool `api:"enabled"`
		Percent int   `api:"percentage" range:"1,100"`
	} `api:"relative_size"`
	Prepopulate *struct {
		Paths   []string `api:"dir_paths"`
		Exclude []string `api:"exclude_dir_paths"`
		Recurse *bool    `api:"recurse"`
	} `api:"prepopulate"`
}

type cacheCreation struct {
	Name    string    `api:"name"`
	SVM     reference `api:"svm"`
	Origins []struct {
		Volume  named     `api:"volume"`
		SVM     reference `api:"svm"`
		Cluster named     `api:"cluster"`
	} `api:"origins"`
	Size        size   `api:"size"`
	Path        string `api:"path"`
	Tiered      bool   `api:"use_tiered_aggregate"`
	GlobalLocks bool   `api:"global_file_locking_enabled"`
	placement
	cacheChange
}

var (
	cacheModifyCodes = api.Codes{
		Causes: map[cause.Cause]api.Code{
			cause.NoPaths:        {Number: 66846921, Target: "prepopulate.dir_paths"},
			cause.NotDrained:     {Number: 66846923, Target: "writeback.enabled"},
			cause.VolumeOffline:  {Number: 66846924},
			cause.NoSuchPath:     {Number: 66846943, Target: "prepopulate.dir_paths"},
			cause.Prepopulating:  {Number: 66846947},
			cause.OriginReadOnly: {Number: 66846988, Target: "writeback.enabled"},
		},
		Kinds: map[model.Kind]api.Code{model.NotFound: {Number: 66846922}},
	}
	cacheCreateCodes = api.Codes{
		Causes: map[cause.Cause]api.Code{
			cause.MultiplierAlone: {Number: 66846871, Target: "constituents_per_aggregate"},
			cause.NoAggregate:     {Number: 66846875, Target: "aggregates"},
			cause.NoPeering:       {Number: codeUnknownSVM, Target: "origins.svm.name"},
			cause.OriginOffline:   {Number: 66846762, Target: "origins.volume.name"},
			cause.NoOrigin:        {Number: 66846767, Target: "origins.volume.name"},
			cause.VolumeNameTaken: {Number: 66846768, Target: "name"},
			cause.JunctionInCache: {Number: 66846812, Target: "path"},
			cause.JunctionAtRoot:  {Number: codeJunctionAtRoot, Target: "path"},
			cause.VolumeTooSmall:  {Number: 11, Target: "size"},
			cause.OriginReadOnly:  cacheModifyCodes.Causes[cause.OriginReadOnly],
			cause.NoPaths:         cacheModifyCodes.Causes[cause.NoPaths],
			cause.NoSuchPath:      cacheModifyCodes.Causes[cause.NoSuchPath],
		},
		Kinds: map[model.Kind]api.Code{model.NotPeered: {Number: 66846735, Target: "origins.svm.name"}},
	}
	cacheDeleteCodes = api.Codes{
		Causes: map[cause.Cause]api.Code{cause.WritebackOn: {Number: 66846980}, cause.VolumeMounted: {Number: codeStillMounted}},
		Kinds:  map[model.Kind]api.Code{model.NotFound: {Number: 66846879}, model.InUse: {Number: 66846731}, model.Failed: {Number: 66846731}},
	}
)

var caches = api.Resource[cacheRecord, cacheCreation, cacheChange]{
	Path: "storage/flexcache/flexcaches", ID: []string{"uuid"}, Order: []string{"svm.name", "name"}, Jobs: true,
	Lacks: `atime_scrub.enabled=false atime_scrub.period=30 cifs_change_notify.enabled=false dr_cache=false
		guarantee.type=none mtime_scrubber.enabled=false mtime_scrubber.threshold=120 origins.create_time origins.ip_address origins.state
		override_encryption=false prepopulate write_absorption.enabled=false`,
	List: func(r *api.Request) ([]cacheRecord, error) {
		pools := aggregatesOf(r)
		return each(selectedVolumes(r, "", isCache), func(v model.Volume) cacheRecord {
			c := v.Cache
			record := cacheRecord{
				identity: identity{v.ID, v.Name}, SVM: reference{v.Vserver, v.VserverID}, Origins: []originOfCache{{endpointOf(c.Origin, c.OriginVserverID), c.OriginSizeBytes}},
				Size: v.SizeBytes, Path: v.Junction.Path, Aggregates: each(v.Aggregates, pools.named), Multiplier: v.Constituents / len(v.Aggregates),
				Writeback: toggle{c.Writeback}, Guarantee: thin, GlobalLocks: v.GlobalLocking,
			}
			record.RelativeSize.Enabled, record.RelativeSize.Percent = c.RelativeSize, c.RelativePercent
			return record
		}), nil
	},
	Create: createCache, Modify: modifyCache,
	Delete: func(r *api.Request, c cacheRecord) (model.Job, error) {
		return r.Client.DeleteUnmountedCache(r.Ctx, model.CacheDelete{Volume: c.ref()})
	},
	CreateCodes: cacheCreateCodes, ModifyCodes: cacheModifyCodes, DeleteCodes: cacheDeleteCodes,
}

// ends returns the cache and the origin that a body names. The origin's SVM goes by its local name.
func (b cacheCreation) ends(r *api.Request) (cache, origin model.VolumeRef, err error) {
	if len(b.Origins) > 1 {
		return cache, origin, api.Errorf(codeSeveralOrigins, "origins", "A cache has one origin. Leave the others out.")
	}
	svm, err := owner(r, b.SVM)
	if errors.Is(err, errMismatch) {
		return cache, origin, api.Errorf(codeSVMMismatch, "svm", "%v", err)
	}
	if b.SVM == (reference{}) && err != nil || len(b.Origins) == 0 || b.Origins[0].Volume.Name == "" || b.Origins[0].SVM == (reference{}) {
		return cache, origin, api.Errorf(codeCacheNeedsName, "", "A cache needs svm.name, origins.svm.name and origins.volume.name.")
	}
	if _, unknown := r.View.Vserver(svm); unknown != nil {
		return cache, origin, api.Errorf(codeUnknownSVM, "svm.name", "%v", cmp.Or(err, unknown))
	}
	o, known, here := b.Origins[0], svmsOf(r), r.View.Cluster().Name
	clusters := map[string]string{svm: here}
	for _, p := range r.View.VserverPeers() {
		if p.Vserver == svm {
			known, clusters[p.LocalName] = append(directory{{p.LocalName, p.RemoteID}}, known...), p.PeerCluster
		}
	}
	originSVM, err := known.resolve("origins.svm", o.SVM)
	if in := clusters[originSVM]; in != "" && cmp.Or(o.Cluster.Name, in) != in {
		err = api.Errorf(codeUnknownSVM, "origins.cluster.name", "The SVM that is known here as %q is in cluster %q. Give the origin's SVM by its local name.", originSVM, in)
	}
	return model.VolumeRef{Vserver: svm, Name: b.Name}, model.VolumeRef{Vserver: originSVM, Name: o.Volume.Name}, err
}

func createCache(r *api.Request, b cacheCreation) (made api.Created[cacheRecord], _ error) {
	cache, origin, endsErr := b.ends(r)
	pools, err := aggregatesOf(r).resolveAll("aggregates", b.Aggregates)
	relative, percent := valueOr(b.RelativeSize.Enabled, false), cmp.Or(b.RelativeSize.Percent, model.DefaultRelativePercent)
	switch err := cmp.Or(api.Missing("name", b.Name != ""), endsErr, cause.NoAggregate.Of(either(model.KindOf(err) == model.NotFound, err, nil)), err); {
	case err != nil:
		return made, err
	case b.Tiered:
		return made, api.Errorf(either(pools != nil, codeTieredWithNamed, api.CodeUnsupported), "use_tiered_aggregate", "There are no tiered aggregates. Leave use_tiered_aggregate out.")
	case !relative && percent != model.DefaultRelativePercent:
		return made, api.Errorf(api.CodeBadValue, "relative_size.percentage", "A percentage needs relative_size.enabled.")
	}
	job, err := r.Client.CreateCache(r.Ctx, model.CacheCreate{
		Volume: cache, Origin: origin, Placement: model.Placement{AggrList: pools, Multiplier: b.Multiplier}, SizeBytes: uint64(b.Size),
		JunctionPath: b.Path, Writeback: valueOr(b.Writeback.Enabled, false), RelativePercent: either(relative, percent, 0), GlobalLocking: b.GlobalLocks,
	})
	if made = created[cacheRecord](job, "uuid", job.Object); b.Prepopulate == nil {
		return made, err
	}
	if err := r.Await(job, err); err != nil {
		return made, err
	}
	if made.Job, err = b.prepopulate(r, cache); err != nil {
		err = fmt.Errorf("The cache is created, but not prepopulated. %w", err)
	}
	return made, err
}

func (b cacheChange) prepopulate(r *api.Request, cache model.VolumeRef) (model.Job, error) {
	p := b.Prepopulate
	return r.Client.Prepopulate(r.Ctx, cache, spec.Prepopulate{Paths: p.Paths, Exclude: p.Exclude, Recurse: valueOr(p.Recurse, true)})
}

func modifyCache(r *api.Request, c cacheRecord, b cacheChange) (job model.Job, err error) {
	change := model.CacheModify{
		Volume: c.ref(), Writeback: b.Writeback.Enabled, RelativeSize: b.RelativeSize.Enabled,
		RelativePercent: changed(c.RelativeSize.Percent, cmp.Or(b.RelativeSize.Percent, c.RelativeSize.Percent)),
	}
	if change != (model.CacheModify{Volume: c.ref()}) {
		job, err = r.Client.ModifyCache(r.Ctx, change)
	}
	if b.Prepopulate == nil {
		return job, err
	}
	if err := r.Await(job, err); err != nil {
		return done(err)
	}
	return b.prepopulate(r, c.ref())
}

type originRecord struct {
	identity
	SVM               reference  `api:"svm"`
	Caches            []endpoint `api:"flexcaches"`
	BlockInvalidation bool       `api:"block_level_invalidation"`
	GlobalLocks       bool       `api:"global_file_locking_enabled"`
}

type originChange struct {
	BlockInvalidation *bool `api:"block_level_invalidation"`
	GlobalLocks       *bool `api:"global_file_locking_enabled"`
}

var origins = api.Resource[originRecord, api.None, originChange]{
	Path: "storage/flexcache/origins", ID: []string{"uuid"}, Order: []string{"svm.name", "name"}, Jobs: true,
	Lacks: "flexcaches.create_time flexcaches.ip_address flexcaches.size flexcaches.state",
	List: func(r *api.Request) ([]originRecord, error) {
		return each(selectedVolumes(r, "", isOrigin), func(v model.Volume) originRecord {
			return originRecord{
				identity: identity{v.ID, v.Name}, SVM: reference{v.Vserver, v.VserverID}, BlockInvalidation: v.BlockInvalidation, GlobalLocks: v.GlobalLocking,
				Caches: each(v.Caches, func(l model.CacheLink) endpoint { return endpointOf(l.Endpoint, l.VserverID) }),
			}
		}), nil
	},
	Modify: func(r *api.Request, o originRecord, b originChange) (model.Job, error) {
		return done(r.Client.ModifyVolume(r.Ctx, model.VolumeModify{
			Volume: model.VolumeRef{Vserver: o.SVM.Name, Name: o.Name}, BlockInvalidation: b.BlockInvalidation, GlobalLocking: b.GlobalLocks,
		}))
	},
	ModifyCodes: api.Codes{Kinds: map[model.Kind]api.Code{model.NotFound: {Number: 66847020}, model.Busy: {Number: 66847021}, model.Failed: {Number: 66847021}}},
}

type connectionRecord struct {
	Node           string    `api:"node,key"`
	SVM            string    `api:"svm,key"`
	MSID           uint32    `api:"local_fg_msid,key"`
	RemoteSVMUUID  string    `api:"remote_svm_uuid,key"`
	RemoteMSID     uint32    `api:"remote_vol_const_msid,key"`
	Volume         string    `api:"volume"`
	SVMUUID        string    `api:"svm_uuid"`
	RemoteVolume   string    `api:"remote_volume"`
	RemoteSVM      string    `api:"remote_svm"`
	RemoteCluster  string    `api:"remote_cluster"`
	RemoteEndpoint string    `api:"remote_endpoint"`
	State          string    `api:"conn_state"`
	Updated        time.Time `api:"last_update_time"`
}

// msid stands in for ONTAP's number of a volume, which flexsh has no other use for.
func msid(volumeID string) uint32 { return crc32.ChecksumIEEE([]byte(volumeID)) | 1<<31 }

var connections = api.Resource[connectionRecord, api.None, api.None]{
	Path: "storage/flexcache/connection-status", ID: []string{"node", "svm", "local_fg_msid", "remote_svm_uuid", "remote_vol_const_msid"}, SVMName: "svm",
	List: func(r *api.Request) (records []connectionRecord, _ error) {
		all, err := r.Client.Connections(r.Ctx)
		for _, c := range all {
			v, _ := r.View.Volume(c.Volume)
			remoteSVM := first(v.Caches, func(l model.CacheLink) bool { return l.VolumeID == c.Remote.VolumeID }).VserverID
			if v.Cache != nil {
				remoteSVM = v.Cache.OriginVserverID
			}
			if remoteSVM != "" { // or it is newer than the request
				records = append(records, connectionRecord{
					c.Node, v.Vserver, msid(v.ID), remoteSVM, msid(c.Remote.VolumeID), v.Name, v.VserverID,
					c.Remote.Volume, c.Remote.Vserver, c.Remote.Cluster, either(c.RemoteIsOrigin, "origin", "cache"), c.Status, r.Client.Now(),
				})
			}
		}
		return records, err
	},
}
