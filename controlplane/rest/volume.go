package rest

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/datapath/spec"
)

type qos struct {
	Policy struct {
		Name *string `api:"name"`
	} `api:"policy"`
}

type volumeRecord struct {
	identity
	SVM          reference   `api:"svm"`
	Aggregates   []reference `api:"aggregates"`
	Size         uint64      `api:"size"`
	State        string      `api:"state"`
	Style        string      `api:"style"`
	Type         string      `api:"type"`
	Comment      string      `api:"comment"`
	EndpointType string      `api:"flexcache_endpoint_type"`
	IsRoot       bool        `api:"is_svm_root"`
	NAS          struct {
		Path          string `api:"path"`
		ExportPolicy  named  `api:"export_policy"`
		SecurityStyle string `api:"security_style"`
		UID           uint32 `api:"uid"`
		GID           uint32 `api:"gid"`
		Permissions   int    `api:"unix_permissions"`
	} `api:"nas"`
	Space struct {
		Size      uint64  `api:"size"`
		Used      *uint64 `api:"used"`
		Available *uint64 `api:"available"`
		Snapshot  struct {
			Used    *uint64 `api:"used"`
			Reserve int     `api:"reserve_percent"`
		} `api:"snapshot"`
	} `api:"space"`
	Files struct {
		Used *uint64 `api:"used"`
	} `api:"files"`
	QoS            qos       `api:"qos"`
	Guarantee      guarantee `api:"guarantee"`
	SnapshotPolicy named     `api:"snapshot_policy"`
	SnapdirAccess  bool      `api:"snapshot_directory_access_enabled"`
	Statistics     struct {
		Cache *cacheStatistics `api:"flexcache_raw"`
	} `api:"statistics,costly"`
}

func (v volumeRecord) ref() model.VolumeRef {
	return model.VolumeRef{Vserver: v.SVM.Name, Name: v.Name}
}

type cacheStatistics struct {
	Status    string    `api:"status"`
	Time      time.Time `api:"timestamp"`
	Requested uint64    `api:"client_requested_blocks"`
	Missed    uint64    `api:"cache_miss_blocks"`
}

// mode is permissions as the API writes them: octal digits in a decimal number.
type mode uint32

func (m *mode) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 8, 12)
	if *m = mode(n); err != nil {
		return errors.New("write octal digits, such as 755")
	}
	return nil
}

// volumeSettings is what both a creation and a change may hold.
type volumeSettings struct {
	Name  string `api:"name"`
	Size  size   `api:"size"`
	Space struct {
		Size size `api:"size"`
	} `api:"space"`
	State         string  `api:"state" enum:"online,offline"`
	Comment       *string `api:"comment"`
	QoS           qos     `api:"qos"`
	SnapdirAccess *bool   `api:"snapshot_directory_access_enabled"`
}

func (b volumeSettings) bytes() (uint64, error) {
	if b.Size != 0 && b.Space.Size != 0 && b.Size != b.Space.Size {
		return 0, api.Errorf(api.CodeBadValue, "size", "size and space.size differ. Leave one out.")
	}
	return uint64(cmp.Or(b.Size, b.Space.Size)), nil
}

type nasSettings struct {
	Path          *string `api:"path"`
	ExportPolicy  named   `api:"export_policy"`
	SecurityStyle string  `api:"security_style"`
}

type placement struct {
	Aggregates []reference `api:"aggregates"`
	Multiplier int         `api:"constituents_per_aggregate" range:"1,1000"`
}

type volumeCreation struct {
	volumeSettings
	placement
	SVM   reference `api:"svm"`
	Style string    `api:"style" enum:"flexvol,flexgroup"`
	Type  string    `api:"type" enum:"rw,dp"`
	NAS   struct {
		nasSettings
		UID         uint32 `api:"uid" range:"0,4294967295"`
		GID         uint32 `api:"gid" range:"0,4294967295"`
		Permissions *mode  `api:"unix_permissions"`
	} `api:"nas"`
}

type volumeChange struct {
	volumeSettings
	NAS       nasSettings `api:"nas"`
	RestoreTo struct {
		Snapshot reference `api:"snapshot"`
	} `api:"restore_to"`
}

var volumeCodes = api.Codes{Causes: map[cause.Cause]api.Code{
	cause.VolumeNameTaken: {Target: "name"}, cause.NoAggregate: {Target: "aggregates"}, cause.VolumeTooSmall: {Target: "size"},
	cause.JunctionAtRoot: {Number: codeJunctionAtRoot, Target: "nas.path"}, cause.JunctionInCache: {Target: "nas.path"},
}}

var volumes = api.Resource[volumeRecord, volumeCreation, volumeChange]{
	Path: "storage/volumes", ID: []string{"uuid"}, Order: []string{"svm.name", "name"}, Jobs: true,
	Lacks: `_tags access_time_enabled activity_tracking.state=off aggressive_readahead_mode=none analytics.state=off anti_ransomware.state=disabled
		anti_ransomware_state=disabled application asynchronous_directory_delete autosize.mode=off autosize.grow_threshold autosize.maximum autosize.minimum
		autosize.shrink_threshold clone clone.is_flexclone=false cloud_retrieval_policy=default cloud_write_enabled=false consistency_group constituents
		constituents_per_aggregate convert_unicode create_time efficiency efficiency.compaction=none efficiency.compression=none
		efficiency.cross_volume_dedupe=none efficiency.dedupe=none encryption encryption.enabled=false error_state files.maximum flash_pool flexgroup
		granular_data=false guarantee.honored guarantee.type=none idcs_scanner is_constituent=false is_object_store=false language=c.utf_8 max_dir_size
		metric movement msid nas.export_policy.id nas.junction_parent qos.policy.max_throughput_iops qos.policy.max_throughput_mbps
		qos.policy.min_throughput_iops qos.policy.min_throughput_mbps qos.policy.uuid queue_for_encryption quota quota.enabled=false rebalancing
		scheduled_snapshot_naming_scheme snaplock snaplock.type=non_snaplock snapmirror snapshot_count snapshot_locking_enabled=false
		snapshot_policy.name=none snapshot_policy.uuid space.afs_total space.available_percent space.footprint space.fractional_reserve
		space.full_threshold_percent space.large_size_enabled space.logical_space space.logical_space.enforcement=false space.logical_space.reporting=false
		space.nearly_full_threshold_percent space.over_provisioned space.percent_used space.physical_used space.physical_used_percent
		space.size_available_for_snapshots space.snapshot.autodelete space.snapshot.autodelete_enabled=false space.snapshot.reserve_percent=0
		space.snapshot.reserve_size space.total_footprint space.used_by_afs statistics.cifs_ops_raw statistics.cloud statistics.iops_raw
		statistics.latency_raw statistics.nfs_ops_raw statistics.status statistics.throughput_raw statistics.timestamp status tiering tiering.policy=none
		use_mirrored_aggregates=false validate_only=false`,
	List: listVolumes, Create: createVolume, Modify: modifyVolume,
	Delete: func(r *api.Request, v volumeRecord) (model.Job, error) {
		return r.Client.DeleteUnmountedVolume(r.Ctx, v.ref())
	},
	CreateCodes: volumeCodes, ModifyCodes: volumeCodes,
	DeleteCodes: api.Codes{Causes: map[cause.Cause]api.Code{cause.VolumeMounted: {Number: codeStillMounted}}},
}

// selectedVolumes returns the volumes that keep accepts and the request may want. Prefix is where its records name them.
func selectedVolumes(r *api.Request, prefix string, keep func(model.Volume) bool) []model.Volume {
	return slices.DeleteFunc(r.View.Volumes(), func(v model.Volume) bool {
		return !keep(v) || !r.Selects(prefix+"uuid", v.ID) || !r.Selects(prefix+"name", v.Name) || !r.Selects("svm.name", v.Vserver)
	})
}

func anyVolume(model.Volume) bool  { return true }
func isCache(v model.Volume) bool  { return v.Cache != nil }
func isOrigin(v model.Volume) bool { return len(v.Caches) > 0 }

func listVolumes(r *api.Request) ([]volumeRecord, error) {
	chosen, pools := selectedVolumes(r, "", anyVolume), aggregatesOf(r)
	var usage map[string]spec.Usage
	if r.Needs("space.used", "space.available", "space.snapshot.used", "files") {
		usage = r.Client.Usage(r.Ctx, chosen)
	}
	var statuses map[string]spec.CacheStatus
	if r.Needs("statistics") {
		statuses, _ = r.Client.CacheStatuses(r.Ctx, chosen) // a node that is down has none to give
	}
	return each(chosen, func(v model.Volume) volumeRecord {
		record := describeVolume(v, pools)
		if u, ok := usage[v.ID]; ok && v.Online {
			s := &record.Space
			s.Used, s.Available, s.Snapshot.Used, record.Files.Used = &u.UsedBytes, new(v.SizeBytes-min(u.UsedBytes, v.SizeBytes)), &u.SnapshotBytes, &u.Files
		}
		if s, ok := statuses[v.ID]; ok {
			record.Statistics.Cache = &cacheStatistics{"ok", r.Client.Now(), s.BlocksRequested, s.BlocksMissed}
		}
		return record
	}), nil
}

func describeVolume(v model.Volume, pools directory) volumeRecord {
	record := volumeRecord{
		identity: identity{v.ID, v.Name}, SVM: reference{v.Vserver, v.VserverID}, Aggregates: each(v.Aggregates, pools.named), Size: v.SizeBytes,
		State: either(v.Online, "online", "offline"), Style: either(v.FlexGroup, "flexgroup", "flexvol"), Type: strings.ToLower(string(v.Type)), Comment: v.Comment,
		EndpointType: either(isCache(v), "cache", either(isOrigin(v), "origin", "none")), IsRoot: v.Root,
		Guarantee: thin, SnapshotPolicy: named{"none"}, SnapdirAccess: v.SnapdirAccess,
	}
	nas := &record.NAS
	nas.Path, nas.ExportPolicy, nas.SecurityStyle, nas.UID, nas.GID = v.Junction.Path, named{v.ExportPolicy}, v.SecurityStyle, v.Owner.UID, v.Owner.GID
	nas.Permissions, _ = strconv.Atoi(strconv.FormatUint(uint64(v.Owner.Mode), 8)) // octal digits are decimal ones too
	record.Space.Size, record.QoS.Policy.Name = v.SizeBytes, &v.QoSGroup
	return record
}

func createVolume(r *api.Request, b volumeCreation) (made api.Created[volumeRecord], _ error) {
	svm, svmErr := owner(r, b.SVM)
	pools, poolsErr := aggregatesOf(r).resolveAll("aggregates", b.Aggregates)
	bytes, err := b.bytes()
	if err := cmp.Or(api.Missing("name", b.Name != ""), svmErr, poolsErr, err); err != nil {
		return made, err
	}
	where := model.Placement{AggrList: pools, Multiplier: b.Multiplier, AutoProvision: b.Style == "flexgroup" && pools == nil}
	switch grouped := len(pools) > 1 || b.Multiplier != 0; {
	case grouped && b.Style == "flexvol":
		return made, api.Errorf(api.CodeBadValue, "style", "A FlexVol has one aggregate and no constituents. Give the style flexgroup.")
	case !grouped && b.Style != "flexgroup" && pools != nil:
		where = model.Placement{Aggregate: pools[0]}
	}
	job, err := r.Client.CreateVolume(r.Ctx, model.VolumeCreate{
		Volume: model.VolumeRef{Vserver: svm, Name: b.Name}, Placement: where, SizeBytes: bytes, Offline: b.State == "offline", Type: model.VolumeType(strings.ToUpper(b.Type)),
		JunctionPath: valueOr(b.NAS.Path, ""), ExportPolicy: b.NAS.ExportPolicy.Name, SecurityStyle: b.NAS.SecurityStyle, UID: b.NAS.UID, GID: b.NAS.GID, Mode: (*uint32)(b.NAS.Permissions),
		QoSGroup: valueOr(b.QoS.Policy.Name, ""), HideSnapdir: !valueOr(b.SnapdirAccess, true), Comment: valueOr(b.Comment, ""),
	})
	return created[volumeRecord](job, "uuid", job.Object), err
}

func modifyVolume(r *api.Request, v volumeRecord, b volumeChange) (model.Job, error) {
	bytes, err := b.bytes()
	if err != nil {
		return done(err)
	}
	change := model.VolumeModify{
		Volume: v.ref(), NewName: changed("", b.Name), SizeBytes: changed(0, bytes), Online: either(b.State != "", new(b.State == "online"), nil),
		JunctionPath: changed(v.NAS.Path, valueOr(b.NAS.Path, v.NAS.Path)), ExportPolicy: changed("", b.NAS.ExportPolicy.Name),
		QoSGroup: b.QoS.Policy.Name, SecurityStyle: changed("", b.NAS.SecurityStyle), SnapdirAccess: b.SnapdirAccess, Comment: b.Comment,
	}
	if snapshot := b.RestoreTo.Snapshot; snapshot != (reference{}) {
		if change != (model.VolumeModify{Volume: v.ref()}) {
			return done(api.Errorf(api.CodeBadValue, "restore_to", "A restore cannot be combined with other changes. Send them apart."))
		}
		return restoreVolume(r, v, snapshot)
	}
	if to := valueOr(change.JunctionPath, ""); to != "" && v.NAS.Path != "" {
		return done(remount(r, change, v.NAS.Path))
	}
	return done(r.Client.ModifyVolume(r.Ctx, change))
}

// remount makes a change that moves a mounted volume. If the change is refused, the volume goes back where it was.
func remount(r *api.Request, change model.VolumeModify, from string) error {
	ctx := context.WithoutCancel(r.Ctx) // a client that hangs up must not leave it unmounted
	if err := r.Client.ModifyVolume(ctx, model.VolumeModify{Volume: change.Volume, JunctionPath: new("")}); err != nil {
		return err
	}
	err := r.Client.ModifyVolume(ctx, change)
	if err == nil {
		return nil
	}
	if lost := r.Client.ModifyVolume(ctx, model.VolumeModify{Volume: change.Volume, JunctionPath: &from}); lost != nil {
		return model.Errorf(model.KindOf(err), "%v The volume is now unmounted, since it could not go back to %q: %v", err, from, lost)
	}
	return err
}
