package controlplane

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// dataPath is a node's data path. Package datapath documents each method.
type dataPath interface {
	ServePeers(net.Listener)
	SetVserver(spec.Vserver)
	RemoveVserver(id string)
	SetVolume(spec.Volume)
	RemoveVolume(id string)
	SetQoSGroup(spec.QoSGroup)
	RemoveQoSGroup(name string)
	SetThresholds(spec.Thresholds)
	Ready()

	PlaceJunction(ctx context.Context, vserverID, path string) (spec.Junction, error)
	CheckDirectory(ctx context.Context, vserverID, path string) error
	CheckSMB(ctx context.Context) error
	IOCounters(volumeID string) spec.IOCounters
	FormatVolume(id string, root spec.RootOwner) error
	DestroyVolume(id string) error
	Usage(id string) (spec.Usage, error)
	CheckVolume(ctx context.Context, id string, progress func(spec.Progress)) (spec.CheckReport, error)

	CacheLinks(id string) ([]spec.CacheLink, error)
	XLDs(id string) ([]spec.GrantedXLD, error)
	FileLocks(id string) ([]spec.FileLock, error)
	BreakLocks(id string, chosen spec.LockBreak) error
	Snapshots(id string) ([]spec.Snapshot, error)
	CreateSnapshot(ctx context.Context, id string, s spec.Snapshot) error
	ModifySnapshot(id string, s spec.Snapshot) error
	DeleteSnapshot(id, snapshotID string) error
	RestoreSnapshot(ctx context.Context, id, snapshotID, once string) error

	AwaitConnected(ctx context.Context, id string) error
	Drain(ctx context.Context, id string, progress func(spec.Progress)) error
	Flush(ctx context.Context, id, path string, progress func(spec.Progress)) error
	CacheStatus(id string) (spec.CacheStatus, error)
	DirtyFiles(id string) ([]spec.DirtyFile, error)
	CheckPrepopulate(ctx context.Context, id string, p spec.Prepopulate) error
	Prepopulate(ctx context.Context, id string, p spec.Prepopulate, progress func(spec.Progress)) error
	Orphans(id string) ([]spec.Orphan, error)
	RecoverOrphan(ctx context.Context, id string, orphanID uint64, destination string) ([]spec.ByteRange, error)
	DeleteOrphan(id string, orphanID uint64) error
}

// order asks the node that stores a volume to do something to it. Each action uses the fields it needs.
type order struct {
	Volume      string
	Job         uint64         `json:",omitempty"`
	Once        string         `json:",omitempty"` // tells a restore from its repetitions
	Number      uint64         `json:",omitempty"` // an orphan
	Break       spec.LockBreak `json:",omitzero"`
	Path        string         `json:",omitempty"`
	Owner       spec.RootOwner `json:",omitzero"`
	Snapshot    spec.Snapshot  `json:",omitzero"`
	Prepopulate spec.Prepopulate
}

type outcome struct {
	Progress spec.Progress
	Missing  []spec.ByteRange
	Note     string // for the job
}

type action = rpc.Method[order, outcome]

const (
	doFormat, doDestroy, doBreakLock                      action = "format", "destroy", "break-lock"
	doCreateSnapshot, doDeleteSnapshot, doRestoreSnapshot action = "create-snapshot", "delete-snapshot", "restore-snapshot"
	doModifySnapshot                                      action = "modify-snapshot"
	doConnect, doDrain, doFlush                           action = "connect", "drain", "flush"
	doCheckPrepopulate, doPrepopulate                     action = "check-prepopulate", "prepopulate"
	doRecoverOrphan, doDeleteOrphan                       action = "recover-orphan", "delete-orphan"
	doCheck                                               action = "check"
)

// survey is an answer about many volumes, by ID.
type survey[T any] struct {
	Found map[string]T
	Error *model.Error // about the first that is not there
}

const (
	askUsage       rpc.Method[[]string, survey[spec.Usage]]        = "usage"
	askIO          rpc.Method[[]string, survey[spec.IOCounters]]   = "io"
	askCacheLinks  rpc.Method[[]string, survey[[]spec.CacheLink]]  = "cache-links"
	askXLDs        rpc.Method[[]string, survey[[]spec.GrantedXLD]] = "locks"
	askFileLocks   rpc.Method[[]string, survey[[]spec.FileLock]]   = "file-locks"
	askSnapshots   rpc.Method[[]string, survey[[]spec.Snapshot]]   = "snapshots"
	askCacheStatus rpc.Method[[]string, survey[spec.CacheStatus]]  = "cache-status"
	askDirtyFiles  rpc.Method[[]string, survey[[]spec.DirtyFile]]  = "dirty-files"
	askOrphans     rpc.Method[[]string, survey[[]spec.Orphan]]     = "orphans"
	askProgress    rpc.Method[uint64, spec.Progress]               = "progress"
)

// progressTable holds how far this node has come with each job.
type progressTable struct {
	mu    sync.Mutex
	byJob map[uint64]spec.Progress
}

func (t *progressTable) get(job uint64) spec.Progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byJob[job]
}

func (t *progressTable) track(job uint64, work func(report func(spec.Progress)) error) (outcome, error) {
	err := work(func(p spec.Progress) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.byJob == nil {
			t.byJob = map[uint64]spec.Progress{}
		}
		t.byJob[job] = p
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	defer delete(t.byJob, job)
	return outcome{Progress: t.byJob[job]}, err
}

func handleSurvey[T any](p *Plane, m rpc.Method[[]string, survey[T]], ask func(id string) (T, error)) {
	rpc.Handle(p.nodeCalls, m, func(_ context.Context, _ rpc.Caller, ids []string) (survey[T], error) {
		s := survey[T]{Found: map[string]T{}}
		for _, id := range ids {
			if v, err := ask(id); err == nil {
				s.Found[id] = v
			} else if s.Error == nil {
				s.Error = model.AsError(err)
			}
		}
		return s, nil
	})
}

func (p *Plane) handleVolumeCalls() {
	d := p.data
	handleSurvey(p, askUsage, d.Usage)
	handleSurvey(p, askIO, func(id string) (spec.IOCounters, error) { return d.IOCounters(id), nil })
	handleSurvey(p, askCacheLinks, d.CacheLinks)
	handleSurvey(p, askXLDs, d.XLDs)
	handleSurvey(p, askFileLocks, d.FileLocks)
	handleSurvey(p, askSnapshots, d.Snapshots)
	handleSurvey(p, askCacheStatus, d.CacheStatus)
	handleSurvey(p, askDirtyFiles, d.DirtyFiles)
	handleSurvey(p, askOrphans, d.Orphans)
	rpc.Handle(p.nodeCalls, askProgress, func(_ context.Context, _ rpc.Caller, job uint64) (spec.Progress, error) {
		return p.progress.get(job), nil
	})

	type report = func(spec.Progress)
	for name, do := range map[action]func(context.Context, order, report) error{
		doFormat:         func(_ context.Context, o order, _ report) error { return d.FormatVolume(o.Volume, o.Owner) },
		doDestroy:        func(_ context.Context, o order, _ report) error { return d.DestroyVolume(o.Volume) },
		doBreakLock:      func(_ context.Context, o order, _ report) error { return d.BreakLocks(o.Volume, o.Break) },
		doCreateSnapshot: func(ctx context.Context, o order, _ report) error { return d.CreateSnapshot(ctx, o.Volume, o.Snapshot) },
		doModifySnapshot: func(_ context.Context, o order, _ report) error { return d.ModifySnapshot(o.Volume, o.Snapshot) },
		doDeleteSnapshot: func(_ context.Context, o order, _ report) error { return d.DeleteSnapshot(o.Volume, o.Snapshot.ID) },
		doRestoreSnapshot: func(ctx context.Context, o order, _ report) error {
			return d.RestoreSnapshot(ctx, o.Volume, o.Snapshot.ID, o.Once)
		},
		doConnect: func(ctx context.Context, o order, _ report) error { return d.AwaitConnected(ctx, o.Volume) },
		doDrain:   func(ctx context.Context, o order, r report) error { return d.Drain(ctx, o.Volume, r) },
		doFlush:   func(ctx context.Context, o order, r report) error { return d.Flush(ctx, o.Volume, o.Path, r) },
		doCheckPrepopulate: func(ctx context.Context, o order, _ report) error {
			err := d.CheckPrepopulate(ctx, o.Volume, o.Prepopulate)
			if _, missing := errors.AsType[spec.MissingPathsError](err); missing {
				return cause.NoSuchPath.Errorf(model.Invalid, "%v", err)
			}
			return err
		},
		doPrepopulate: func(ctx context.Context, o order, r report) error {
			return d.Prepopulate(ctx, o.Volume, o.Prepopulate, r)
		},
		doDeleteOrphan: func(_ context.Context, o order, _ report) error { return d.DeleteOrphan(o.Volume, o.Number) },
	} {
		rpc.Handle(p.nodeCalls, name, func(ctx context.Context, _ rpc.Caller, o order) (outcome, error) {
			if err := p.catchUp(ctx); err != nil {
				return outcome{}, err
			}
			if _, running := jobs.Get(p.now(), jobKey(o.Job, true)); o.Job != 0 && !running { // the order is a deposed leader's
				return outcome{}, model.Errorf(model.WrongState, "Job %d has ended already.", o.Job)
			}
			return p.progress.track(o.Job, func(r report) error { return do(ctx, o, r) })
		})
	}
	rpc.Handle(p.nodeCalls, doCheck, p.checkVolume)
	rpc.Handle(p.nodeCalls, doRecoverOrphan, func(ctx context.Context, _ rpc.Caller, o order) (outcome, error) {
		missing, err := d.RecoverOrphan(ctx, o.Volume, o.Number, o.Path)
		return outcome{Missing: missing}, err
	})
}

// catchUp waits until this node's data path has every finished change, as one that has just started may not.
func (p *Plane) catchUp(ctx context.Context) error {
	s, err := p.latest(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.ctx, cancel)()
	if err = p.told.await(ctx, s.Version); p.ctx.Err() != nil {
		return errStopping
	}
	return err
}

func nodeDown(node string, err error) error {
	if rpc.Unanswered(err) {
		return fmt.Errorf("%w (%w), so its volumes are unavailable. Check \"cluster show\".", model.Errorf(model.Unavailable, "Node %q does not answer", node), err)
	}
	return err
}

// order has the node that stores a volume carry out an action.
func (p *Plane) order(ctx context.Context, a action, v model.Volume, o order) (outcome, error) {
	o.Volume = v.ID
	defer p.step(string(a))()
	out, err := a.Call(ctx, p.node(v.Node), o)
	return out, nodeDown(v.Node, err)
}

// ask surveys volumes with one call to each node. It returns what it could find beside any error.
func ask[T any](ctx context.Context, p *Plane, m rpc.Method[[]string, survey[T]], of []model.Volume) (map[string]T, error) {
	byNode := map[string][]string{}
	for _, v := range of {
		if v.Online || !beingCreated(p.now(), v) { // or it may have no files yet
			byNode[v.Node] = append(byNode[v.Node], v.ID)
		}
	}
	found := map[string]T{}
	var first error
	for _, s := range inParallel(slices.Sorted(maps.Keys(byNode)), func(node string) survey[T] {
		s, err := m.Call(ctx, p.node(node), byNode[node])
		if err != nil {
			s.Error = model.AsError(nodeDown(node, err))
		}
		return s
	}) {
		if maps.Copy(found, s.Found); s.Error != nil && first == nil {
			first = s.Error
		}
	}
	return found, first
}

// askOne is ask about one volume.
func askOne[T any](ctx context.Context, p *Plane, m rpc.Method[[]string, survey[T]], v model.Volume) (T, error) {
	found, err := ask(ctx, p, m, []model.Volume{v})
	return found[v.ID], err
}
