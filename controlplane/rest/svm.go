package rest

import (
	"cmp"
	"strings"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
)

type svmRecord struct {
	identity
	State    string    `api:"state"`
	Subtype  string    `api:"subtype"`
	Language string    `api:"language"`
	Comment  string    `api:"comment"`
	IPspace  reference `api:"ipspace"`
	// Aggregates are those that the SVM is confined to, which is none.
	Aggregates     []reference `api:"aggregates"`
	SnapshotPolicy named       `api:"snapshot_policy"`
	NFS            struct {
		Enabled bool `api:"enabled"`
		Allowed bool `api:"allowed"`
	} `api:"nfs"`

	hasNFS bool
}

type svmChange struct {
	State    string       `api:"state" enum:"running,stopped"`
	Language string       `api:"language"`
	Comment  *string      `api:"comment"`
	NFS      toggleChange `api:"nfs"`
}

type svmCreation struct {
	Name    string    `api:"name"`
	IPspace reference `api:"ipspace"`
	svmChange
}

// language turns "c.utf_8" into "C.UTF-8", as the shell writes it.
func (b svmChange) language() string {
	locale, isUTF8 := strings.CutSuffix(strings.ToLower(b.Language), ".utf_8")
	if !isUTF8 {
		return b.Language
	}
	upper := strings.IndexByte(locale, '_') + 1
	if upper == 0 && locale != "c" && locale != "posix" {
		upper = len(locale)
	}
	return locale[:upper] + strings.ToUpper(locale[upper:]) + ".UTF-8"
}

var svms = api.Resource[svmRecord, svmCreation, svmChange]{
	Path: "svm/svms", ID: []string{"uuid"}, Order: []string{"name"}, SVMName: "name", Jobs: true,
	Lacks: `_tags aggregates aggregates_delegated=false anti_ransomware_auto_switch_from_learning_to_enabled anti_ransomware_default_volume_state=disabled
		auto_enable_activity_tracking=false auto_enable_analytics=false certificate cifs dns fc_interfaces fcp.allowed=false fcp.enabled=false
		ip_interfaces is_space_enforcement_logical=false is_space_reporting_logical=false iscsi.allowed=false iscsi.enabled=false ldap
		max_volumes=unlimited ndmp.allowed=false nfs.allowed=true nis nsswitch number_of_volumes_in_recovery_queue nvme.allowed=false nvme.enabled=false
		qos_adaptive_policy_group qos_policy routes s3.allowed=false s3.enabled=false s3.name snapmirror snapshot_policy.name=none snapshot_policy.uuid
		storage.limit=0 storage.allocated storage.available storage.limit_threshold_alert storage.used_percentage subtype=default
		total_volume_size_in_recovery_queue`,
	List: func(r *api.Request) (records []svmRecord, _ error) {
		spaces := ipspacesOf(r)
		for _, v := range r.View.Vservers() {
			record := svmRecord{
				identity: identity{v.ID, v.Name}, State: either(v.Running, "running", "stopped"), Subtype: "default", Comment: v.Comment,
				Language: strings.ReplaceAll(strings.ToLower(v.Language), "-", "_"), IPspace: spaces.named(v.IPspace),
				Aggregates: []reference{}, SnapshotPolicy: named{"none"}, hasNFS: v.NFS != nil,
			}
			if record.NFS.Enabled, record.NFS.Allowed = v.NFS != nil && v.NFS.Enabled, true; v.Type == model.DataVserver {
				records = append(records, record)
			}
		}
		return records, nil
	},
	Create: createSVM,
	Modify: func(r *api.Request, v svmRecord, b svmChange) (model.Job, error) { return done(modifySVM(r, v, b)) },
	Delete: func(r *api.Request, v svmRecord) (model.Job, error) { return r.Client.DeleteVserver(r.Ctx, v.Name) },

	DeleteCodes: api.Codes{Causes: map[cause.Cause]api.Code{cause.VserverStillHasAPeer: {Number: 9895956}}},
}

func createSVM(r *api.Request, b svmCreation) (made api.Created[svmRecord], _ error) {
	ipspace, err := ipspacesOf(r).resolve("ipspace", b.IPspace)
	if err := cmp.Or(err, api.Missing("name", b.Name != "")); err != nil {
		return made, err
	}
	job, err := r.Client.CreateVserver(r.Ctx, model.VserverCreate{Name: b.Name, Language: b.language(), IPspace: ipspace, Comment: valueOr(b.Comment, "")})
	made = created[svmRecord](job, "name", b.Name)
	if err == nil && (b.State == "stopped" || b.NFS.Enabled != nil) {
		// If the job fails, these go with the SVM.
		err = modifySVM(r, svmRecord{identity: identity{Name: b.Name}}, b.svmChange)
	}
	return made, err
}

func modifySVM(r *api.Request, v svmRecord, b svmChange) error {
	change := model.VserverModify{Name: v.Name, Comment: b.Comment}
	if b.Language != "" {
		change.Language = new(b.language())
	}
	if b.State != "" {
		change.Running = new(b.State == "running")
	}
	err := r.Client.ModifyVserver(r.Ctx, change)
	if enabled := b.NFS.Enabled; err == nil && enabled != nil && (v.hasNFS || *enabled) {
		err = either(v.hasNFS, r.Client.ModifyNFS, r.Client.CreateNFS)(r.Ctx, model.NFSSettings{Vserver: v.Name, Enabled: enabled})
	}
	return err
}
