package controlplane

import (
	"cmp"
	"context"
	"strings"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// changeable returns a volume, as of the latest state, that the caller may change.
func (c *Client) changeable(ctx context.Context, ref model.VolumeRef) (model.Volume, error) {
	s, err := c.authorize(ctx, ref.Vserver)
	if err != nil {
		return model.Volume{}, err
	}
	return volumeIn(s, ref)
}

func resized(v model.Volume, r model.VolumeModify) uint64 {
	set(&v.SizeBytes, r.SizeBytes)
	return uint64(max(int64(v.SizeBytes)+r.GrowBytes, 0))
}

// ModifyVolume is also mount, unmount, online, offline, size, rename and an origin's settings.
func (c *Client) ModifyVolume(ctx context.Context, r model.VolumeModify) error {
	before, err := c.changeable(ctx, r.Volume)
	if err != nil {
		return err
	}
	if err := c.mayChangeGlobalLocking(ctx, before, r.GlobalLocking); err != nil {
		return err
	}
	if r.QoSGroup != nil { // a ceiling is the cluster administrator's to set and to lift
		if err := c.may(c.p.now(), wholeCluster); err != nil {
			return err
		}
	}
	var junction spec.Junction
	if r.JunctionPath != nil && before.Junction.Path == "" {
		if junction, err = c.junctionAt(ctx, r.Volume.Vserver, *r.JunctionPath); err != nil {
			return err
		}
	}
	if size := resized(before, r); size < before.SizeBytes && before.Cache == nil {
		usage, err := askOne(ctx, c.p, askUsage, before)
		if err != nil {
			return err
		}
		if size < usage.UsedBytes {
			return model.Errorf(model.InUse, "Volume %q holds %d MB, which is more than the new size. Delete files or snapshots first.", before.Name, usage.UsedBytes>>20)
		}
	}
	err = c.change(ctx, r.Volume.Vserver, func(tx *state.Tx) error {
		old, err := volumeIn(tx.State, r.Volume)
		if err := cmp.Or(err, idle(old)); err != nil {
			return err
		}
		return modifyVolume(tx, old, r, junction)
	})
	if err == nil && len(before.Caches) > 0 {
		// A cache that cannot be told now is told when it can.
		_ = c.p.deliverPosted(ctx, func(subject string) bool { return strings.HasPrefix(subject, before.ID) })
	}
	return err
}

func modifyVolume(tx *state.Tx, old model.Volume, r model.VolumeModify, junction spec.Junction) error {
	v := old
	v.SizeBytes = resized(old, r)
	set(&v.Name, r.NewName)
	set(&v.Online, r.Online)
	set(&v.ExportPolicy, r.ExportPolicy)
	set(&v.QoSGroup, r.QoSGroup)
	set(&v.SecurityStyle, r.SecurityStyle)
	set(&v.SnapdirAccess, r.SnapdirAccess)
	set(&v.Comment, r.Comment)
	set(&v.BlockInvalidation, r.BlockInvalidation)
	set(&v.GlobalLocking, r.GlobalLocking)
	switch {
	case v.Cache != nil && v.Cache.RelativeSize && v.SizeBytes != old.SizeBytes:
		return model.Errorf(model.WrongState, `Cache %q follows its origin's size. Turn that off with "volume flexcache config modify -is-relative-size-enabled false" first.`, v.Name)
	case v.Cache != nil && (v.BlockInvalidation || v.SnapdirAccess):
		return model.Errorf(model.Invalid, "Volume %q is a cache, and that is a setting of origins.", v.Name)
	case r.JunctionPath == nil:
	case v.Root:
		return model.Errorf(model.Invalid, `Volume %q is the root of its Vserver, and stays at "/".`, v.Name)
	case *r.JunctionPath != "" && old.Junction.Path != "":
		return model.Errorf(model.WrongState, `Volume %q is mounted at %q already. Run "volume unmount" first.`, v.Name, old.Junction.Path)
	default:
		if err := childless(tx.State, old); err != nil {
			return err
		}
		v.Junction = junction
	}
	if owner, _ := vservers.Get(tx.State, v.Vserver); v.Root {
		owner.RootVolume = v.Name
		vservers.Put(tx, owner.Name, owner)
	}
	if v.Name != old.Name && v.Cache != nil {
		post(tx, noticeOfCache(v, v.Cache.Writeback))
	}
	for _, link := range v.Caches {
		if v.Name != old.Name || v.SizeBytes != old.SizeBytes || v.GlobalLocking != old.GlobalLocking {
			post(tx, notice{To: link.ClusterID, Subject: originSubject(v.ID), Origin: new(describeOrigin(tx.State, v))})
		}
	}
	return putVolume(tx, v)
}

// Usage returns what volumes hold, by ID, leaving out those whose node is down.
func (c *Client) Usage(ctx context.Context, of []model.Volume) map[string]spec.Usage {
	found, _ := ask(ctx, c.p, askUsage, c.visible(of, nil))
	return found
}

// MakeRoot makes a volume its Vserver's root in place of the present one, and unmounts all the others.
func (c *Client) MakeRoot(ctx context.Context, ref model.VolumeRef) error {
	return c.change(ctx, ref.Vserver, func(tx *state.Tx) error {
		root, err := volumeIn(tx.State, ref)
		if err := cmp.Or(err, idle(root), online(root)); err != nil {
			return err
		}
		if root.Root || root.Cache != nil || root.Type != model.ReadWrite {
			return model.Errorf(model.Invalid, "Volume %q is the root already, a cache or read-only. Create a new volume for the purpose.", root.Name)
		}
		for _, v := range volumes.Where(tx.State, func(v model.Volume) bool { return v.Vserver == root.Vserver }) {
			v.Root, v.Junction = false, spec.Junction{}
			err = cmp.Or(err, putVolume(tx, v))
		}
		root.Root, root.Junction = true, spec.Junction{Path: "/"}
		owner, _ := vservers.Get(tx.State, root.Vserver)
		owner.RootVolume, owner.RootVolumeID, owner.Aggregate = root.Name, root.ID, root.Aggregates[0]
		vservers.Put(tx, owner.Name, owner)
		return cmp.Or(err, putVolume(tx, root))
	})
}
