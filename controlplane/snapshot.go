package controlplane

import (
	"cmp"
	"context"
	"slices"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

func notAtCache(v model.Volume) error {
	if v.Cache != nil {
		return model.Errorf(model.Invalid, "Volume %q is a cache. Run the command on its origin, %q in cluster %q.", v.Name, v.Cache.Origin.Volume, v.Cache.Origin.Cluster)
	}
	return nil
}

func onlineOrigin(_ *state.State, v model.Volume) error { return cmp.Or(notAtCache(v), online(v)) }

// Snapshots returns volumes' snapshots by volume ID. The error names a node that did not answer.
func (c *Client) Snapshots(ctx context.Context, of []model.Volume) (map[string][]spec.Snapshot, error) {
	return ask(ctx, c.p, askSnapshots, c.visible(of, notCache))
}

// CreateSnapshot takes a snapshot.
func (c *Client) CreateSnapshot(ctx context.Context, r model.SnapshotCreate) (model.Job, error) {
	if err := checkText(r.Name, r.Comment, r.Label); err != nil {
		return model.Job{}, err
	}
	// The job would fail too, but with no kind to say why.
	if _, _, err := c.snapshotNamed(ctx, r.Volume, r.Name); err == nil {
		return model.Job{}, model.Errorf(model.Duplicate, "Volume %q has a snapshot %q already. Choose another name.", r.Volume.Name, r.Name)
	}
	o := order{Snapshot: spec.Snapshot{ID: uuid.NewString(), Name: r.Name, Comment: r.Comment, Label: r.Label}}
	return c.startOrder(ctx, createSnapshotJob, "Snapshot", r.Volume, o, onlineOrigin)
}

func (c *Client) snapshotNamed(ctx context.Context, ref model.VolumeRef, name string) (model.Volume, order, error) {
	v, err := c.changeable(ctx, ref)
	if err := cmp.Or(err, notAtCache(v)); err != nil {
		return v, order{}, err
	}
	all, err := askOne(ctx, c.p, askSnapshots, v)
	if i := slices.IndexFunc(all, func(s spec.Snapshot) bool { return s.Name == name }); i >= 0 {
		return v, order{Snapshot: all[i]}, nil
	}
	return v, order{}, cmp.Or(err, model.Errorf(model.NotFound, `Volume %q has no snapshot %q. "volume snapshot show" lists those it has.`, v.Name, name))
}

// RestoreSnapshot returns a volume to a snapshot.
func (c *Client) RestoreSnapshot(ctx context.Context, ref model.VolumeRef, name string) (model.Job, error) {
	_, o, err := c.snapshotNamed(ctx, ref, name)
	if err != nil {
		return model.Job{}, err
	}
	o.Once = uuid.NewString()
	return c.startOrder(ctx, restoreSnapshotJob, "Restore", ref, o, func(s *state.State, v model.Volume) error {
		if id, busy := runningOn(s, v, restoreSnapshotJob); busy { // a volume remembers only its last restore
			return model.Errorf(model.Busy, `Job %d is restoring volume %q already. Wait for it with "job watch-progress -id %[1]d".`, id, v.Name)
		}
		return onlineOrigin(s, v)
	})
}

// ModifySnapshot renames a snapshot, or changes its comment or label.
func (c *Client) ModifySnapshot(ctx context.Context, r model.SnapshotModify) error {
	v, o, err := c.snapshotNamed(ctx, r.Volume, r.Name)
	s := &o.Snapshot
	set(&s.Name, r.NewName)
	set(&s.Comment, r.Comment)
	set(&s.Label, r.Label)
	if err = cmp.Or(err, checkText(s.Name, s.Comment, s.Label)); err == nil {
		_, err = c.p.order(ctx, doModifySnapshot, v, o)
	}
	return err
}

// DeleteSnapshot deletes a snapshot.
func (c *Client) DeleteSnapshot(ctx context.Context, ref model.VolumeRef, name string) error {
	v, o, err := c.snapshotNamed(ctx, ref, name)
	if err == nil {
		_, err = c.p.order(ctx, doDeleteSnapshot, v, o)
	}
	return err
}
