package rest

import (
	"fmt"
	"time"

	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/internal/build"
)

type version struct {
	Full       string `api:"full"`
	Generation int    `api:"generation"`
	Major      int    `api:"major"`
	Minor      int    `api:"minor"`
}

func versionOf(r model.Release) *version {
	return &version{"flexsh Release " + r.String(), r.Generation, r.Major, r.Minor}
}

func ownVersion(r *api.Request) *version {
	v := versionOf(r.View.Cluster().Release)
	v.Full += ": build " + build.Version()
	return v
}

type clusterRecord struct {
	// Terraform overlooks a record with one key, so both come with any field.
	identity
	Version  *version `api:"version"`
	Location string   `api:"location"`
	Contact  string   `api:"contact"`
}

type clusterChange struct {
	Location *string `api:"location"`
	Contact  *string `api:"contact"`
}

var cluster = api.Resource[clusterRecord, api.None, clusterChange]{
	Path: "cluster", Jobs: true,
	Lacks: `_tags active_directory auto_enable_activity_tracking=false auto_enable_analytics=false certificate configuration_backup disaggregated=false
		dns_domains license management_interface management_interfaces metric name_servers nodes ntp_servers password peering_policy
		san_optimized=false statistics timezone`,
	List: func(r *api.Request) ([]clusterRecord, error) {
		c := r.View.Cluster()
		return []clusterRecord{{identity{c.ID, c.Name}, ownVersion(r), c.Location, c.Contact}}, nil
	},
	Modify: func(r *api.Request, _ clusterRecord, b clusterChange) (model.Job, error) {
		return done(r.Client.ModifyCluster(r.Ctx, model.ClusterModify(b)))
	},
}

type nodeRecord struct {
	identity
	State   string    `api:"state"`
	Version *version  `api:"version"`
	Uptime  *int64    `api:"uptime"`
	Date    time.Time `api:"date"`
}

var nodes = api.Resource[nodeRecord, api.None, api.None]{
	Path: "cluster/nodes", ID: []string{"uuid"}, Order: []string{"name"},
	Lacks: `cluster_interface cluster_interfaces controller external_cache ha hw_assist is_all_flash_optimized=false is_spares_low location
		management_interface management_interfaces membership metric metrocluster model nvram owner serial_number service_processor
		snaplock statistics storage_configuration system_aggregate system_id system_machine_type vendor_serial_number vm`,
	List: func(r *api.Request) ([]nodeRecord, error) {
		statuses, now := nodeStatuses(r, "state", "uptime", "date"), r.Client.Now()
		return each(r.View.Nodes(), func(n model.Node) nodeRecord {
			record := nodeRecord{identity: identity{n.ID, n.Name}, State: "down", Version: ownVersion(r)}
			if s := statuses[n.Name]; s.Healthy {
				record.State, record.Uptime, record.Date = "up", new(int64(now.Sub(s.Started).Seconds())), now
			}
			return record
		}), nil
	},
}

type jobRecord struct {
	UUID        string    `api:"uuid,key"`
	Description string    `api:"description"`
	State       string    `api:"state"`
	Message     string    `api:"message"`
	Code        int       `api:"code"`
	Start       time.Time `api:"start_time"`
	End         time.Time `api:"end_time"`
	SVM         reference `api:"svm"`
	Node        named     `api:"node"`
	Error       struct {
		Code    string `api:"code"`
		Message string `api:"message"`
		Target  string `api:"target"`
	} `api:"error"`
	// ID is what the shell calls the job.
	ID uint64 `api:"id"`
}

// jobCodes holds, by a job's name, the codes of the operation that starts it.
var jobCodes = map[string]api.Codes{
	"FlexCache Create": cacheCreateCodes, "FlexCache Modify": cacheModifyCodes, "FlexCache Prepopulate": cacheModifyCodes, "Vserver Peer": svmPeerCreateCodes,
}

var jobs = api.Resource[jobRecord, api.None, api.None]{
	Path: "cluster/jobs", ID: []string{"uuid"}, Order: []string{"id"}, ModifyOptions: []string{"action"},
	List: func(r *api.Request) (records []jobRecord, _ error) {
		all, err := r.Client.Jobs(r.Ctx)
		svms := svmsOf(r)
		for _, j := range all {
			if r.Selects("uuid", j.UUID) {
				records = append(records, describeJob(j, svms))
			}
		}
		return records, err
	},
	Modify: func(r *api.Request, j jobRecord, _ api.None) (model.Job, error) {
		if r.Option("action") != "cancel" {
			return done(api.Errorf(api.CodeUnsupported, "action", "A job can only be cancelled. Give action=cancel."))
		}
		return done(r.Client.StopJob(r.Ctx, j.ID))
	},
}

func describeJob(j model.Job, svms directory) jobRecord {
	record := jobRecord{UUID: j.UUID, Description: j.Description, Start: j.Start, End: j.End, SVM: svms.named(j.Vserver), Node: named{j.Node}, ID: j.ID}
	switch j.State {
	case model.JobRunning:
		if record.State, record.Message = "running", "running"; j.Progress.TotalBytes > 0 {
			record.Message = fmt.Sprintf("%d of %d bytes done", j.Progress.Bytes, j.Progress.TotalBytes)
		}
	case model.JobSuccess:
		record.State, record.Message = "success", either(j.Note == "", "success", j.Note)
	case model.JobFailure:
		e := jobCodes[j.Name].Of(j.Error)
		record.State, record.Message, record.Code = "failure", e.Message, e.Code
		record.Error.Code, record.Error.Message, record.Error.Target = fmt.Sprint(e.Code), e.Message, e.Target
	}
	return record
}

type blockStorage struct {
	Size      uint64 `api:"size"`
	Available uint64 `api:"available"`
	Used      uint64 `api:"used"`
}

type aggregateRecord struct {
	identity
	Node     reference `api:"node"`
	HomeNode reference `api:"home_node"`
	State    string    `api:"state"`
	Volumes  int       `api:"volume_count"`
	Space    struct {
		BlockStorage *blockStorage `api:"block_storage"`
	} `api:"space"`
	diskCount
}

type diskCount struct {
	BlockStorage struct {
		Primary struct {
			Disks int `api:"disk_count,omitzero"`
		} `api:"primary"`
	} `api:"block_storage"`
}

type aggregateCreation struct {
	Name string    `api:"name"`
	Node reference `api:"node"`
	diskCount
}

var aggregates = api.Resource[aggregateRecord, aggregateCreation, api.None]{
	Path: "storage/aggregates", ID: []string{"uuid"}, Order: []string{"name"}, Jobs: true,
	Lacks: `_tags block_storage.hybrid_cache block_storage.mirror.enabled=false block_storage.mirror.state block_storage.plexes
		block_storage.primary.checksum_style block_storage.primary.disk_class block_storage.primary.disk_type block_storage.primary.raid_size
		block_storage.primary.raid_type block_storage.storage_type cloud_storage create_time data_encryption.software_encryption_enabled=false
		dr_home_node inactive_data_reporting inode_attributes metric snaplock_type=non_snaplock snapshot space.cloud_storage space.efficiency
		space.efficiency_without_snapshots space.footprint space.snapshot statistics`,
	List: func(r *api.Request) ([]aggregateRecord, error) {
		statuses, members := nodeStatuses(r, "state", "space"), nodesOf(r)
		return each(r.View.Aggregates(), func(a model.Aggregate) aggregateRecord {
			node := members.named(a.Node)
			record := aggregateRecord{identity: identity{a.ID, a.Name}, Node: node, HomeNode: node, State: "offline", Volumes: a.Volumes}
			record.BlockStorage.Primary.Disks = a.DiskCount
			if s := statuses[a.Node]; s.Healthy {
				record.State, record.Space.BlockStorage = "online", &blockStorage{s.DiskBytes, s.DiskFreeBytes, s.DiskBytes - s.DiskFreeBytes}
			}
			return record
		}), nil
	},
	Create: func(r *api.Request, b aggregateCreation) (api.Created[aggregateRecord], error) {
		node, err := nodesOf(r).resolve("node", b.Node)
		if err == nil {
			err = r.Client.CreateAggregate(r.Ctx, model.AggregateCreate{Name: b.Name, Node: node, DiskCount: b.BlockStorage.Primary.Disks})
		}
		return created[aggregateRecord](model.Job{}, "name", b.Name), err
	},
	Delete: func(r *api.Request, a aggregateRecord) (model.Job, error) {
		return done(r.Client.DeleteAggregate(r.Ctx, a.Name))
	},
}
