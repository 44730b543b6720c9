package controlplane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

const (
	minVolumeBytes, maxVolumeBytes = 20 << 20, 60 << 50
	maxConstituents                = 1000
	maxVolumesPerAggregate         = 10000
	maxJunctionBytes               = 1024
)

func idle(v model.Volume) error {
	if v.Job != 0 {
		return model.Errorf(model.Busy, `Job %d is at work on volume %q. Wait for it with "job watch-progress -id %[1]d".`, v.Job, v.Name)
	}
	return nil
}

func beingCreated(s *state.State, v model.Volume) bool {
	job, _ := findJob(s, v.Job)
	return job.Kind == createVolumeJob || job.Kind == createCacheJob || job.Kind == createVserverJob
}

// unused refuses to let an origin go while it has caches.
func unused(v model.Volume) error {
	if len(v.Caches) > 0 {
		return model.Errorf(model.InUse, `Volume %q is the origin of cache %q in cluster %q. Delete its caches first; "volume flexcache origin show-caches" lists them.`,
			v.Name, v.Caches[0].Volume, v.Caches[0].Cluster)
	}
	return nil
}

func online(v model.Volume) error {
	if !v.Online {
		return cause.VolumeOffline.Errorf(model.WrongState, `Volume %q in Vserver %q is offline. Run "volume online -vserver %[2]s -volume %[1]s" first.`, v.Name, v.Vserver)
	}
	return nil
}

func offline(v model.Volume) error {
	if v.Online {
		return model.Errorf(model.WrongState, `Volume %s in Vserver %s must be offline to be deleted. Use "volume offline -vserver %[2]s -volume %[1]s" command to offline the volume.`, v.Name, v.Vserver)
	}
	return nil
}

func unmounted(v model.Volume) error {
	if v.Junction.Path != "" {
		return cause.VolumeMounted.Errorf(model.WrongState, "Volume %q is mounted at %q. Unmount it first.", v.Name, v.Junction.Path)
	}
	return nil
}

func place(s *state.State, v *model.Volume, p model.Placement) error {
	v.Aggregates, v.Constituents, v.FlexGroup = p.AggrList, len(p.AggrList)*cmp.Or(p.Multiplier, 4), p.Aggregate == "" && (len(p.AggrList) > 0 || p.AutoProvision)
	all := aggregates.Where(s, nil)
	switch {
	case p.Aggregate != "" && (len(p.AggrList) > 0 || p.AutoProvision), len(p.AggrList) > 0 && p.AutoProvision:
		return model.Errorf(model.Invalid, "Give only one of -aggregate, -aggr-list and -auto-provision-as.")
	case p.Multiplier != 0 && len(p.AggrList) == 0:
		return cause.MultiplierAlone.Errorf(model.Invalid, "-aggr-list-multiplier needs -aggr-list.")
	case all == nil:
		return model.Errorf(model.NotFound, `The cluster has no aggregate. Create one with "storage aggregate create".`)
	case len(p.AggrList) == 0:
		emptiest := slices.MinFunc(all, func(a, b model.Aggregate) int { return a.Volumes - b.Volumes })
		v.Aggregates, v.Constituents = []string{cmp.Or(p.Aggregate, emptiest.Name)}, 1
	}
	for _, name := range slices.Backward(v.Aggregates) {
		a, err := aggregateNamed(s, name)
		if v.Node = a.Node; err != nil {
			return cause.NoAggregate.Of(err)
		}
		if a.Volumes >= maxVolumesPerAggregate {
			return model.Errorf(model.Limit, "Aggregate %q has %d volumes, which is the limit. Choose another.", name, a.Volumes)
		}
	}
	return between("number of constituents", v.Constituents, 1, maxConstituents, "at most 1000")
}

// newVolume returns a volume that a job is to create. It stays offline until it has its files.
func newVolume(tx *state.Tx, job uint64, r model.VolumeCreate) (model.Volume, error) {
	owner, err := createdVserver(tx.State, r.Volume.Vserver)
	v := model.Volume{
		ID: uuid.NewString(), Name: r.Volume.Name, Vserver: owner.Name, VserverID: owner.ID, Type: cmp.Or(r.Type, model.ReadWrite),
		ExportPolicy: cmp.Or(r.ExportPolicy, model.DefaultExportPolicy), QoSGroup: r.QoSGroup, SecurityStyle: cmp.Or(r.SecurityStyle, "unix"),
		Owner: spec.RootOwner{UID: r.UID, GID: r.GID, Mode: 0o755}, SnapdirAccess: !r.HideSnapdir, Comment: r.Comment, Job: job,
	}
	set(&v.Owner.Mode, r.Mode)
	err = cmp.Or(err, place(tx.State, &v, r.Placement))
	v.SizeBytes = cmp.Or(r.SizeBytes, uint64(v.Constituents)*minVolumeBytes)
	return v, err
}

// index adds (+1) or removes (-1) what refers to a volume.
func index(tx *state.Tx, v model.Volume, n int) {
	name, junction := state.Key(v.Name, v.Vserver), state.Key(v.Vserver, v.Junction.Path)
	if n < 0 {
		volumeNames.Delete(tx, name)
		junctions.Delete(tx, junction)
	} else if volumeNames.Put(tx, name, v.ID); v.Junction.Path != "" {
		junctions.Put(tx, junction, v.ID)
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(v.Aggregates))) {
		a, _ := aggregates.Get(tx.State, name)
		a.Volumes += n
		aggregates.Put(tx, name, a)
	}
}

// putVolume stores a new or changed volume, if it is valid.
func putVolume(tx *state.Tx, v model.Volume) error {
	if old, existed := volumes.Get(tx.State, v.ID); existed {
		index(tx, old, -1)
	}
	if v.QoSGroup == "none" {
		v.QoSGroup = ""
	}
	_, nameTaken := volumeNames.Get(tx.State, state.Key(v.Name, v.Vserver))
	_, pathTaken := junctions.Get(tx.State, state.Key(v.Vserver, v.Junction.Path))
	parent, _ := volumes.Get(tx.State, v.Junction.ParentID)
	group, groupErr := qosGroupNamed(tx.State, v.QoSGroup)
	_, policyErr := policyNamed(tx.State, v.Vserver, v.ExportPolicy)
	switch {
	case nameTaken:
		return cause.VolumeNameTaken.Errorf(model.Duplicate, "Vserver %q has a volume %q already. Choose another name.", v.Vserver, v.Name)
	case pathTaken:
		return model.Errorf(model.Duplicate, "Another volume is mounted at %q. Choose another junction path.", v.Junction.Path)
	case v.Junction.ParentID != "" && parent.Junction.Path == "":
		return model.Errorf(model.WrongState, "The volume above %q has just been unmounted. Mount it first.", v.Junction.Path)
	case v.QoSGroup != "" && (groupErr != nil || group.Vserver != v.Vserver):
		return model.Errorf(model.NotFound, `Vserver %q has no policy group %q. Create it with "qos policy-group create".`, v.Vserver, v.QoSGroup)
	case v.SecurityStyle != "unix":
		return model.Errorf(model.Unsupported, "The security style %q is not supported. Use unix.", v.SecurityStyle)
	}
	volumes.Put(tx, v.ID, v)
	index(tx, v, 1)
	sizeErr := between("size", v.SizeBytes, minVolumeBytes, maxVolumeBytes, "from 20MB to 60PB")
	if v.SizeBytes < minVolumeBytes {
		sizeErr = cause.VolumeTooSmall.Of(sizeErr)
	}
	return cmp.Or(volumeNaming.check("a volume", v.Name), policyErr, checkText(v.Comment), sizeErr)
}

// junctionsIn returns where other volumes are mounted inside one, from its root.
func junctionsIn(s *state.State, v model.Volume) (below []string) {
	prefix := state.Key(v.Vserver, strings.TrimSuffix(v.Junction.Path, "/"))
	for key, id := range junctions.Under(s, prefix+"/") {
		if id != v.ID {
			below = append(below, key[len(prefix):])
		}
	}
	return below
}

// childless refuses to take a volume out of the namespace while others hang from it.
func childless(s *state.State, v model.Volume) error {
	if v.Junction.Path == "" {
		return nil
	}
	if below := junctionsIn(s, v); below != nil {
		return model.Errorf(model.InUse, "A volume is mounted at %q, inside volume %q. Unmount it first.", path.Join(v.Junction.Path, below[0]), v.Name)
	}
	return nil
}

// dropVolume removes a volume, and posts what its node and its origin must be told.
func dropVolume(tx *state.Tx, v model.Volume) error {
	err := childless(tx.State, v)
	volumes.Delete(tx, v.ID)
	index(tx, v, -1)
	post(tx, notice{To: settingsOf(tx.State).Cluster.ID, Subject: v.ID + "/files", Destroy: &model.Volume{ID: v.ID, Node: v.Node}})
	if v.Cache != nil {
		n := noticeOfCache(v, false)
		n.Cache.Deleted = true
		post(tx, n)
	}
	return err
}

// junctionAt returns the place for a volume to be mounted at, or with "" none.
func (c *Client) junctionAt(ctx context.Context, vserver, at string) (spec.Junction, error) {
	s, err := c.authorize(ctx, vserver)
	if err != nil || at == "" {
		return spec.Junction{}, err
	}
	v, err := createdVserver(s, vserver)
	switch clean := path.Clean(at); {
	case err != nil:
		return spec.Junction{}, err
	case clean == "/":
		return spec.Junction{}, cause.JunctionAtRoot.Errorf(model.Invalid, `%q cannot be a junction path: the Vserver's root volume is there. Write one like /vol1.`, at)
	case !path.IsAbs(at) || clean != strings.TrimSuffix(at, "/") || len(at) > maxJunctionBytes:
		return spec.Junction{}, model.Errorf(model.Invalid, `%q cannot be a junction path. Write one like /vol1: below "/", with no "." or "..", and at most %d bytes.`, at, maxJunctionBytes)
	}
	if root, _ := volumes.Get(s, v.RootVolumeID); root.Node != c.p.self.Name {
		if err := c.p.answers(ctx, root.Node); err != nil {
			return spec.Junction{}, fmt.Errorf("The root volume of Vserver %q cannot be read. %w", vserver, err)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, leaderPatience)
	defer cancel()
	junction, err := c.p.data.PlaceJunction(ctx, v.ID, path.Clean(at))
	if errors.Is(err, spec.ErrHoldsNoJunctions) {
		return junction, cause.JunctionInCache.Errorf(model.Invalid, "%v", err)
	} else if err != nil {
		return junction, model.Errorf(model.Invalid, "%v", err)
	}
	return junction, nil
}

// CreateVolume creates a FlexVol or a FlexGroup.
func (c *Client) CreateVolume(ctx context.Context, r model.VolumeCreate) (model.Job, error) {
	junction, placeErr := c.junctionAt(ctx, r.Volume.Vserver, r.JunctionPath)
	return c.startJob(ctx, r.Volume.Vserver, func(tx *state.Tx, id uint64) (jobRow, error) {
		v, err := newVolume(tx, id, r)
		if v.Junction = junction; err != nil {
			return jobRow{}, err
		}
		job := onVolume(createVolumeJob, v, "Create")
		job.Online = !r.Offline
		return job, cmp.Or(putVolume(tx, v), placeErr)
	})
}

// changeVolume returns the commit that alters a job's volume.
func changeVolume(job *jobRow, alter func(*model.Volume)) func(*state.Tx) error {
	return func(tx *state.Tx) error {
		v, err := View{s: tx.State}.VolumeByID(job.Object)
		if err != nil {
			return err
		}
		if v.Cache != nil {
			v.Cache = new(*v.Cache)
		}
		alter(&v)
		volumes.Put(tx, v.ID, v)
		return nil
	}
}

func runCreateVolume(ctx context.Context, p *Plane, job *jobRow) (func(*state.Tx) error, error) {
	v, err := View{s: p.now()}.VolumeByID(job.Object)
	if err == nil {
		_, err = p.order(ctx, doFormat, v, order{Owner: v.Owner})
	}
	return changeVolume(job, func(v *model.Volume) { v.Online = job.Online }), err
}

func undoCreateVolume(tx *state.Tx, job *jobRow) {
	if v, ok := volumes.Get(tx.State, job.Object); ok {
		_ = dropVolume(tx, v) // nothing can be mounted in a volume that was never online
	}
}

// runDelete tells those concerned of a volume that is gone from the configuration.
func runDelete(ctx context.Context, p *Plane, job *jobRow) (func(*state.Tx) error, error) {
	if err := p.deliverPosted(ctx, func(subject string) bool { return strings.HasPrefix(subject, job.Object) }); err != nil {
		job.Note = "The volume is deleted, and the rest will be tidied up by itself when that becomes possible. " + err.Error()
	}
	return nil, nil
}

// DeleteVolume deletes an offline volume and its data.
func (c *Client) DeleteVolume(ctx context.Context, ref model.VolumeRef) (model.Job, error) {
	return c.deleteVolume(ctx, ref, offline)
}

// DeleteUnmountedVolume is DeleteVolume for a volume that is unmounted, and may be online.
func (c *Client) DeleteUnmountedVolume(ctx context.Context, ref model.VolumeRef) (model.Job, error) {
	return c.deleteVolume(ctx, ref, unmounted)
}

func (c *Client) deleteVolume(ctx context.Context, ref model.VolumeRef, outOfUse func(model.Volume) error) (model.Job, error) {
	return c.startJob(ctx, ref.Vserver, func(tx *state.Tx, _ uint64) (jobRow, error) {
		v, err := volumeIn(tx.State, ref)
		switch {
		case err != nil:
			return jobRow{}, err
		case v.Cache != nil:
			return jobRow{}, model.Errorf(model.Invalid, `Volume %q is a cache. Delete it with "volume flexcache delete".`, v.Name)
		case v.Root:
			return jobRow{}, model.Errorf(model.InUse, `Volume %q is the root of Vserver %q, and goes with it: use "vserver delete".`, v.Name, v.Vserver)
		}
		return onVolume(deleteJob, v, "Delete"), cmp.Or(idle(v), unused(v), outOfUse(v), dropVolume(tx, v))
	})
}
