package controlplane

import (
	"cmp"
	"context"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	cacheRelease     = model.Release{Generation: 9, Major: 6}
	writebackRelease = model.Release{Generation: 9, Major: 15, Minor: 1}
)

// checkRelease says whether this cluster is new enough to be one end of a relationship.
func checkRelease(s *state.State, writeback bool) error {
	switch c := settingsOf(s).Cluster; {
	case c.Release.Before(cacheRelease):
		return model.Errorf(model.Unsupported, "FlexCache needs release %v or later, and cluster %q runs %v. Upgrade it.", cacheRelease, c.Name, c.Release)
	case writeback && c.Release.Before(writebackRelease):
		return model.Errorf(model.Unsupported, "Write-back needs release %v or later on the clusters of both the cache and the origin, and cluster %q runs %v. Upgrade it, or use write-around.",
			writebackRelease, c.Name, c.Release)
	}
	return nil
}

func isCache(v model.Volume) bool  { return v.Cache != nil }
func notCache(v model.Volume) bool { return v.Cache == nil }

func mustBeCache(v model.Volume) error {
	if v.Cache == nil {
		return model.Errorf(model.Invalid, `Volume %q is not a cache. "volume flexcache show" lists those that are.`, v.Name)
	}
	return nil
}

func cacheIn(s *state.State, ref model.VolumeRef) (model.Volume, error) {
	v, err := volumeIn(s, ref)
	if err := cmp.Or(err, mustBeCache(v)); err != nil {
		return v, err
	}
	v.Cache = new(*v.Cache)
	return v, nil
}

// originOf finds the Vserver and the cluster of a new cache's origin.
func originOf(s *state.State, v model.Volume, origin model.VolumeRef) (*model.Cache, error) {
	here := settingsOf(s).Cluster
	c := &model.Cache{OriginVserverID: v.VserverID, Origin: spec.Endpoint{ClusterID: here.ID, Cluster: here.Name, Vserver: cmp.Or(origin.Vserver, v.Vserver), Volume: origin.Name}}
	if c.Origin.Vserver == v.Vserver {
		return c, nil
	}
	known, _ := vserverPeers.Get(s, state.Key(v.Vserver, c.Origin.Vserver))
	peering, err := cachePeering(s, v.Vserver, v.VserverID, known.RemoteID, c.Origin.Vserver)
	c.OriginVserverID, c.Origin.ClusterID, c.Origin.Cluster = peering.RemoteID, peering.PeerClusterID, peering.PeerCluster
	return c, err
}

// CreateCache creates a cache.
func (c *Client) CreateCache(ctx context.Context, r model.CacheCreate) (model.Job, error) {
	junction, placeErr := c.junctionAt(ctx, r.Volume.Vserver, r.JunctionPath)
	return c.startJob(ctx, r.Volume.Vserver, func(tx *state.Tx, id uint64) (jobRow, error) {
		v, err := newVolume(tx, id, model.VolumeCreate{Volume: r.Volume, Placement: r.Placement, SizeBytes: r.SizeBytes, ExportPolicy: r.ExportPolicy, HideSnapdir: true})
		if err := cmp.Or(err, checkRelease(tx.State, r.Writeback), checkGlobalLocking(tx.State, r.GlobalLocking)); err != nil {
			return jobRow{}, err
		}
		if v.Cache, err = originOf(tx.State, v, r.Origin); err != nil {
			return jobRow{}, err
		}
		if r.SizeBytes != 0 && r.RelativePercent != 0 {
			return jobRow{}, model.Errorf(model.Invalid, "Give a size or a relative size, not both.")
		}
		v.FlexGroup, v.Junction, v.GlobalLocking = true, junction, r.GlobalLocking
		v.Cache.RelativeSize, v.Cache.RelativePercent = r.RelativePercent != 0, cmp.Or(r.RelativePercent, model.DefaultRelativePercent)
		job := onVolume(createCacheJob, v, "Create cache")
		job.Writeback, job.DefaultSize = r.Writeback, r.SizeBytes == 0
		return job, cmp.Or(putVolume(tx, v), placeErr)
	})
}

// register tells a cache's origin of it, and learns the origin's properties.
func (p *Plane) register(ctx context.Context, v model.Volume, writeback bool) (originNotice, error) {
	r, err := p.deliver(ctx, noticeOfCache(v, writeback))
	return r.Origin, err
}

// askOrigin is register outside a job. Its notice has the version at which the mode was read, so it cannot undo a job's.
func (p *Plane) askOrigin(ctx context.Context, cacheID string) (originNotice, error) {
	s := p.now()
	v, err := View{s: s}.VolumeByID(cacheID)
	if err := cmp.Or(err, idle(v)); err != nil {
		return originNotice{}, err
	}
	n := noticeOfCache(v, v.Cache.Writeback)
	n.Seq = s.Version
	r, err := p.deliver(ctx, n)
	return r.Origin, err
}

func runCreateCache(ctx context.Context, p *Plane, job *jobRow) (func(*state.Tx) error, error) {
	var v model.Volume
	// Until the cache has its origin's ID, a notice from the origin passes it by.
	for again := true; again; {
		asked := p.now()
		var err error
		if v, err = (View{s: asked}).VolumeByID(job.Object); err != nil {
			return nil, err
		}
		origin, err := p.register(ctx, v, job.Writeback)
		if err != nil {
			return nil, err
		}
		if _, err := p.order(ctx, doFormat, v, order{}); err != nil {
			return nil, err
		}
		err = p.update(ctx, func(tx *state.Tx) error {
			again = origin.overtaken(asked, tx.State, v.Cache.Origin.ClusterID)
			return changeVolume(job, func(v *model.Volume) {
				if v.Cache.Writeback = job.Writeback; job.DefaultSize {
					v.SizeBytes = max(origin.SizeBytes/10, uint64(v.Constituents)<<30)
				}
				origin.applyTo(v)
			})(tx)
		})
		if err != nil {
			return nil, err
		}
	}
	_, err := p.order(ctx, doConnect, v, order{})
	return changeVolume(job, func(v *model.Volume) { v.Online = true }), err
}

// ModifyCache changes a cache's mode or sizing.
func (c *Client) ModifyCache(ctx context.Context, r model.CacheModify) (model.Job, error) {
	return c.startJob(ctx, r.Volume.Vserver, func(tx *state.Tx, id uint64) (jobRow, error) {
		v, err := cacheIn(tx.State, r.Volume)
		if err := cmp.Or(err, idle(v)); err != nil {
			return jobRow{}, err
		}
		set(&v.Cache.RelativeSize, r.RelativeSize)
		if set(&v.Cache.RelativePercent, r.RelativePercent); r.RelativePercent != nil && !v.Cache.RelativeSize {
			return jobRow{}, model.Errorf(model.Invalid, "A percentage needs relative sizing. Add -is-relative-size-enabled true.")
		}
		job := onVolume(modifyCacheJob, v, "Modify cache")
		job.Writeback = v.Cache.Writeback
		set(&job.Writeback, r.Writeback)
		followOrigin(&v)
		v.Job, v.Cache.Draining = id, v.Cache.Writeback && !job.Writeback
		volumes.Put(tx, v.ID, v)
		return job, checkRelease(tx.State, job.Writeback)
	})
}

// runModifyCache tells the origin of write-back before the cache uses it, and only after the cache has stopped.
func runModifyCache(ctx context.Context, p *Plane, job *jobRow) (func(*state.Tx) error, error) {
	v, err := View{s: p.now()}.VolumeByID(job.Object)
	switch {
	case err != nil || v.Cache.Writeback == job.Writeback:
		return nil, err
	case job.Writeback:
		_, err = p.register(ctx, v, true)
		return changeVolume(job, func(v *model.Volume) { v.Cache.Writeback = true }), err
	}
	out, err := p.order(ctx, doDrain, v, order{Job: job.ID})
	if job.Progress = out.Progress; err != nil {
		return nil, cause.NotDrained.Errorf(model.KindOf(err), "Write-back stays on, and nothing is lost: %v", err)
	}
	_, err = p.register(ctx, v, false)
	return func(tx *state.Tx) error {
		if err != nil {
			post(tx, noticeOfCache(v, false)) // the cache is drained, so the origin may learn later
		}
		return changeVolume(job, func(v *model.Volume) { v.Cache.Writeback, v.Cache.Draining = false, false })(tx)
	}, nil
}

func undoModifyCache(tx *state.Tx, job *jobRow) {
	_ = changeVolume(job, func(v *model.Volume) { // the job keeps its volume from being deleted
		v.Cache.Draining = false
		post(tx, noticeOfCache(*v, v.Cache.Writeback))
	})(tx)
}

// DeleteCache deletes an offline write-around cache.
func (c *Client) DeleteCache(ctx context.Context, r model.CacheDelete) (model.Job, error) {
	return c.deleteCache(ctx, r, offline)
}

// DeleteUnmountedCache is DeleteCache for a cache that is unmounted, and may be online.
func (c *Client) DeleteUnmountedCache(ctx context.Context, r model.CacheDelete) (model.Job, error) {
	return c.deleteCache(ctx, r, unmounted)
}

// holdsNothingAlone asks the cache itself, since a restored configuration may not know that write-back was ever on.
func (p *Plane) holdsNothingAlone(ctx context.Context, v model.Volume) error {
	dirty, dirtyErr := askOne(ctx, p, askDirtyFiles, v) // first, since a dirty file may become an orphan
	orphans, err := askOne(ctx, p, askOrphans, v)
	switch {
	case len(orphans) > 0:
		return model.Errorf(model.InUse, `Cache %q holds the only copy of an orphan, %q. Recover or delete its orphans first, or add -force true.`, v.Name, orphans[0].Path)
	case len(dirty) > 0:
		return model.Errorf(model.InUse, `Cache %q has not flushed %q. Run "volume flexcache flush" first, or add -force true.`, v.Name, dirty[0].Path)
	}
	return cmp.Or(dirtyErr, err)
}

func (c *Client) deleteCache(ctx context.Context, r model.CacheDelete, outOfUse func(model.Volume) error) (model.Job, error) {
	v, err := c.changeable(ctx, r.Volume)
	if err := cmp.Or(err, mustBeCache(v)); err != nil {
		return model.Job{}, err
	}
	var kept error
	if !r.Force {
		kept = c.p.holdsNothingAlone(ctx, v)
	}
	return c.startJob(ctx, r.Volume.Vserver, func(tx *state.Tx, _ uint64) (jobRow, error) {
		v, err := cacheIn(tx.State, r.Volume)
		if err := cmp.Or(err, idle(v)); err != nil {
			return jobRow{}, err
		}
		// Force is the way out for a cache whose origin is gone for good, and can never drain.
		if v.Cache.Writeback && !r.Force {
			return jobRow{}, cause.WritebackOn.Errorf(model.WrongState,
				`Cache %q has write-back enabled, so it cannot be deleted. At advanced privilege, run "volume flexcache config modify -vserver %s -volume %[1]s -is-writeback-enabled false" first.`, v.Name, v.Vserver)
		}
		return onVolume(deleteJob, v, "Delete cache"), cmp.Or(outOfUse(v), kept, dropVolume(tx, v))
	})
}

// SyncCacheProperties fetches the origin's name and size.
func (c *Client) SyncCacheProperties(ctx context.Context, ref model.VolumeRef) error {
	v, err := c.changeable(ctx, ref)
	if err := cmp.Or(err, mustBeCache(v), idle(v)); err != nil {
		return err
	}
	asked := c.p.now()
	origin, err := c.p.askOrigin(ctx, v.ID)
	if err != nil {
		c.p.Raise(spec.Event{Severity: spec.Alert, Name: "flexcache.attrib.sync.failed", Text: "Cache " + v.Name + ": " + err.Error()})
		return err
	}
	c.p.Raise(spec.Event{Severity: spec.Notice, Name: "flexcache.attrib.sync.passed", Text: "Cache " + v.Name + " has its origin's present properties."})
	return c.change(ctx, ref.Vserver, func(tx *state.Tx) error {
		if !origin.overtaken(asked, tx.State, v.Cache.Origin.ClusterID) {
			origin.receive(tx, v.Cache.Origin.ClusterID)
		}
		return nil
	})
}
