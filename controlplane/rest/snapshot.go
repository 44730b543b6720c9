package rest

import (
	"cmp"
	"slices"
	"time"

	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/datapath/spec"
)

type snapshotRecord struct {
	identity
	Volume  reference `api:"volume"`
	SVM     reference `api:"svm"`
	Created time.Time `api:"create_time"`
	Comment string    `api:"comment"`
	Label   string    `api:"snapmirror_label"`
	Size    uint64    `api:"size"`
}

func (s snapshotRecord) volume() model.VolumeRef {
	return model.VolumeRef{Vserver: s.SVM.Name, Name: s.Volume.Name}
}

type snapshotChange struct {
	Name    string  `api:"name"`
	Comment *string `api:"comment"`
	Label   *string `api:"snapmirror_label"`
}

type snapshotCreation struct {
	snapshotChange
	SVM reference `api:"svm"`
}

var snapshots = api.Resource[snapshotRecord, snapshotCreation, snapshotChange]{
	Path: "storage/volumes/{volume.uuid}/snapshots", ID: []string{"uuid"}, Order: []string{"volume.uuid", "create_time", "name"}, Jobs: true,
	Lacks: `compress_savings dedup_savings delta expiry_time logical_size owners provenance_volume reclaimable_space snaplock snaplock_expiry_time
		state=valid vbn0_savings version_uuid`,
	List: func(r *api.Request) (records []snapshotRecord, _ error) {
		if _, err := volumeInPath(r); err != nil && r.Parent != "*" {
			return nil, err
		}
		chosen := selectedVolumes(r, "volume.", anyVolume)
		found, err := r.Client.Snapshots(r.Ctx, chosen)
		for _, v := range chosen {
			for _, s := range found[v.ID] {
				records = append(records, snapshotRecord{identity{s.ID, s.Name}, reference{v.Name, v.ID}, reference{v.Vserver, v.VserverID}, s.Created, s.Comment, s.Label, s.Bytes})
			}
		}
		return records, err
	},
	Create: createSnapshot,
	Modify: func(r *api.Request, s snapshotRecord, b snapshotChange) (model.Job, error) {
		return done(r.Client.ModifySnapshot(r.Ctx, model.SnapshotModify{Volume: s.volume(), Name: s.Name, NewName: changed("", b.Name), Comment: b.Comment, Label: b.Label}))
	},
	Delete: func(r *api.Request, s snapshotRecord) (model.Job, error) {
		return done(r.Client.DeleteSnapshot(r.Ctx, s.volume(), s.Name))
	},
}

func volumeInPath(r *api.Request) (model.Volume, error) {
	v, err := r.View.VolumeByID(r.Parent)
	if err != nil {
		err = model.Errorf(model.NotFound, "No volume has the UUID %.40q.", r.Parent)
	}
	return v, err
}

// belongs refuses a body whose svm is not that of the object in the path.
func belongs(r *api.Request, svm reference, to string) error {
	name, err := svmsOf(r).resolve("svm", svm)
	if err == nil && name != "" && name != to {
		err = api.Errorf(api.CodeBadValue, "svm", "The object in the path belongs to SVM %q. Leave svm out.", to)
	}
	return err
}

func createSnapshot(r *api.Request, b snapshotCreation) (made api.Created[snapshotRecord], _ error) {
	v, err := volumeInPath(r)
	if err := cmp.Or(err, belongs(r, b.SVM, v.Vserver), api.Missing("name", b.Name != "")); err != nil {
		return made, err
	}
	job, err := r.Client.CreateSnapshot(r.Ctx, model.SnapshotCreate{Volume: v.Ref(), Name: b.Name, Comment: valueOr(b.Comment, ""), Label: valueOr(b.Label, "")})
	return created[snapshotRecord](job, "name", b.Name), err
}

func restoreVolume(r *api.Request, v volumeRecord, snapshot reference) (model.Job, error) {
	found, listErr := r.Client.Snapshots(r.Ctx, slices.DeleteFunc(r.View.Volumes(), func(x model.Volume) bool { return x.ID != v.UUID }))
	existing := directory(each(found[v.UUID], func(s spec.Snapshot) reference { return reference{s.Name, s.ID} }))
	name, err := existing.resolve("restore_to.snapshot", snapshot)
	if err := cmp.Or(listErr, err); err != nil {
		return done(err)
	}
	return r.Client.RestoreSnapshot(r.Ctx, v.ref(), name)
}
