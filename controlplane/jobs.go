package controlplane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

const (
	keptJobs      = 1000
	progressEvery = 100 * time.Millisecond
)

// jobRow is a job's intent. The leader runs it from the start whenever it finds
// it unfinished, so every step can be repeated. If a step fails, the
// job is undone in the same change that records its failure.
type jobRow struct {
	model.Job
	Kind  jobKind
	Order order `json:",omitzero"`
	// Online is whether a new volume is to be, and Writeback the mode that a cache is to have.
	Online, Writeback bool
	// DefaultSize has a new cache take its size from its origin's.
	DefaultSize bool
	Peering     *model.VserverPeerChange `json:",omitempty"`
	// Stopping asks the runner to give up.
	Stopping bool
}

type jobKind string

// jobType is how one kind of job is carried out.
type jobType struct {
	name string
	// run does the work. What it returns is committed with the job's success.
	run func(ctx context.Context, p *Plane, job *jobRow) (commit func(*state.Tx) error, err error)
	// undo, if set, is committed with the job's failure.
	undo      func(*state.Tx, *jobRow)
	stoppable bool
	// patient marks a job that outwaits its node's absence.
	patient bool
}

func jobTypes() map[jobKind]jobType {
	return map[jobKind]jobType{
		createVserverJob:   {name: "Vserver Create", run: runCreateVolume, undo: undoCreateVserver},
		createVolumeJob:    {name: "Vol Create", run: runCreateVolume, undo: undoCreateVolume},
		createCacheJob:     {name: "FlexCache Create", run: runCreateCache, undo: undoCreateVolume},
		deleteJob:          {name: "Delete", run: runDelete},
		modifyCacheJob:     {name: "FlexCache Modify", run: runModifyCache, undo: undoModifyCache, stoppable: true},
		flushJob:           {name: "FlexCache Flush", run: runOrder(doFlush), patient: true, stoppable: true},
		prepopulateJob:     {name: "FlexCache Prepopulate", run: runOrder(doPrepopulate), patient: true, stoppable: true},
		createSnapshotJob:  {name: "Snapshot Create", run: runOrder(doCreateSnapshot), patient: true},
		restoreSnapshotJob: {name: "Snapshot Restore", run: runOrder(doRestoreSnapshot), patient: true},
		checkJob:           {name: "Vol Check", run: runOrder(doCheck), patient: true, stoppable: true},
		vserverPeerJob:     {name: "Vserver Peer", run: runVserverPeer, undo: undoVserverPeer},
	}
}

// The kinds are a stored format.
const (
	createVserverJob   jobKind = "create-vserver"
	createVolumeJob    jobKind = "create-volume"
	createCacheJob     jobKind = "create-cache"
	deleteJob          jobKind = "delete"
	modifyCacheJob     jobKind = "modify-cache"
	flushJob           jobKind = "flush"
	prepopulateJob     jobKind = "prepopulate"
	createSnapshotJob  jobKind = "create-snapshot"
	restoreSnapshotJob jobKind = "restore-snapshot"
	checkJob           jobKind = "check"
	vserverPeerJob     jobKind = "vserver-peer"
)

// jobKey sorts the running jobs apart, so that finding them costs nothing.
func jobKey(id uint64, running bool) string {
	return fmt.Sprintf("%s%020d", map[bool]string{true: runningJobs, false: "done/"}[running], id)
}

const runningJobs = "running/"

func findJob(s *state.State, id uint64) (jobRow, bool) {
	if job, ok := jobs.Get(s, jobKey(id, true)); ok {
		return job, true
	}
	return jobs.Get(s, jobKey(id, false))
}

// runningOn returns a job of some kind that is at work on a volume.
func runningOn(s *state.State, v model.Volume, kind jobKind) (id uint64, found bool) {
	for _, job := range jobs.Under(s, runningJobs) {
		if job.Kind == kind && job.Object == v.ID {
			return job.ID, true
		}
	}
	return 0, false
}

// onVolume begins a job's row.
func onVolume(kind jobKind, v model.Volume, verb string) jobRow {
	return jobRow{Kind: kind, Job: model.Job{Description: verb + " " + v.Name, Vserver: v.Vserver, Node: v.Node, Object: v.ID}}
}

// nextJob returns a new job's ID, and forgets the finished job that makes way for it.
func nextJob(tx *state.Tx) uint64 {
	id := next(tx, "job")
	jobs.Delete(tx, jobKey(id-keptJobs, false))
	return id
}

// startJob commits a job with the changes that its rules make. They get the ID that it will have.
func (c *Client) startJob(ctx context.Context, vserver string, rules func(tx *state.Tx, id uint64) (jobRow, error)) (model.Job, error) {
	var job jobRow
	err := c.change(ctx, vserver, func(tx *state.Tx) (err error) {
		id := nextJob(tx)
		if job, err = rules(tx, id); err != nil {
			return err
		}
		job.ID, job.UUID, job.Name, job.State, job.Start = id, uuid.NewString(), jobTypes()[job.Kind].name, model.JobRunning, c.Now()
		jobs.Put(tx, jobKey(id, true), job)
		return nil
	})
	return job.Job, err
}

// lead runs jobs, empties the outbox and keeps the Raft group in step for as long as this node is the leader.
func (p *Plane) lead() {
	var leading sync.WaitGroup
	defer leading.Wait()
	resign := func() {}
	for {
		select {
		case leader := <-p.raft.LeadershipChanges():
			resign()
			leading.Wait()
			if p.opts.Log.Info("the node's role has changed", "leader", leader); leader {
				ctx, cancel := context.WithCancel(p.ctx)
				resign = cancel
				leading.Go(func() {
					// Until the log has been replayed, work that is long finished looks unfinished.
					if awaitMajority(ctx, p.catchUp) {
						leading.Go(func() { p.keepDelivering(ctx) })
						leading.Go(func() { p.keepMembers(ctx) })
						p.runJobs(ctx)
					}
				})
			}
		case <-p.ctx.Done():
			resign()
			return
		}
	}
}

var errStopped = model.Errorf(model.Failed, `The job was stopped by "job stop".`)

func (p *Plane) runJobs(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	stops := map[uint64]context.CancelCauseFunc{}
	for {
		s, changed := p.machine.Now()
		unfinished := map[uint64]context.CancelCauseFunc{}
		for _, job := range jobs.Under(s, runningJobs) {
			if unfinished[job.ID] = stops[job.ID]; stops[job.ID] == nil {
				work, stop := context.WithCancelCause(ctx)
				unfinished[job.ID] = stop
				running.Go(func() {
					defer stop(nil)
					p.runJob(ctx, work, job)
				})
			}
			if job.Stopping {
				unfinished[job.ID](errStopped)
			}
		}
		stops = unfinished
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// runJob finishes or undoes a job, unless the leadership ends first. Work ends too if the job is stopped.
func (p *Plane) runJob(leading, work context.Context, job jobRow) {
	kind := jobTypes()[job.Kind]
	commit, failure := kind.run(work, p, &job)
	if failure != nil && work.Err() != nil {
		failure = context.Cause(work)
	}
	for leading.Err() == nil {
		var refusal error
		err := p.update(leading, func(tx *state.Tx) error {
			if _, unfinished := jobs.Get(tx.State, jobKey(job.ID, true)); !unfinished {
				return nil
			}
			if failure == nil && commit != nil {
				if refusal = commit(tx); refusal != nil {
					return refusal
				}
			}
			if failure != nil && kind.undo != nil {
				kind.undo(tx, &job)
			}
			finishJob(tx, job, failure, p.opts.Clock.Now())
			return nil
		})
		if err == nil {
			return
		}
		if refusal != nil {
			failure = refusal
		} else {
			clock.Pause(leading, progressEvery)
		}
	}
}

func finishJob(tx *state.Tx, job jobRow, failure error, now time.Time) {
	if job.State, job.End, job.Error = model.JobSuccess, now, model.AsError(failure); failure != nil {
		job.State = model.JobFailure
	}
	job.Order = order{} // it can be large, and a thousand jobs are kept
	jobs.Delete(tx, jobKey(job.ID, true))
	jobs.Put(tx, jobKey(job.ID, false), job)
	if v, ok := volumes.Get(tx.State, job.Object); ok && v.Job == job.ID {
		v.Job = 0
		volumes.Put(tx, v.ID, v)
	}
}

// startOrder starts a job that a volume's node does alone, if check passes.
func (c *Client) startOrder(ctx context.Context, kind jobKind, verb string, ref model.VolumeRef, o order, check func(*state.State, model.Volume) error) (model.Job, error) {
	v, err := c.changeable(ctx, ref)
	if err == nil {
		err = c.p.answers(ctx, v.Node)
	}
	if err != nil {
		return model.Job{}, err
	}
	return c.startJob(ctx, ref.Vserver, func(tx *state.Tx, _ uint64) (jobRow, error) {
		v, err := volumeIn(tx.State, ref)
		if err != nil {
			return jobRow{}, err
		}
		job := onVolume(kind, v, verb)
		job.Order = o
		return job, check(tx.State, v)
	})
}

// runOrder is a job that one call to the volume's node does. A node that does not answer,
// or has no majority, may have done it, so the job waits for that node rather than fail.
func runOrder(a action) func(context.Context, *Plane, *jobRow) (func(*state.Tx) error, error) {
	return func(ctx context.Context, p *Plane, job *jobRow) (func(*state.Tx) error, error) {
		for job.Order.Job = job.ID; ; {
			v, err := View{s: p.now()}.VolumeByID(job.Object)
			if err != nil {
				return nil, err
			}
			out, err := p.order(ctx, a, v, job.Order)
			if job.Progress, job.Note = out.Progress, out.Note; model.KindOf(err) != model.Unavailable || !clock.Pause(ctx, progressEvery) {
				return nil, err
			}
		}
	}
}

func (c *Client) job(s *state.State, id uint64) (jobRow, error) {
	if job, ok := findJob(s, id); ok && c.viewOf(s).sees(job.Vserver) {
		return job, nil
	}
	return jobRow{}, model.Errorf(model.NotFound, `Job %d does not exist. "job show" lists the last %d.`, id, keptJobs)
}

func (p *Plane) progressOf(ctx context.Context, job model.Job) spec.Progress {
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	progress, _ := askProgress.Call(ctx, p.node(job.Node), job.ID) // a node that is down has none to show
	return progress
}

// Wait follows a job to its end, and returns its Error if it failed. Progress may be nil.
func (c *Client) Wait(ctx context.Context, id uint64, progress func(spec.Progress)) (model.Job, error) {
	for {
		limited, cancel := context.WithTimeout(ctx, progressEvery)
		_, waitErr := c.p.until(limited, func(s *state.State) bool {
			_, running := jobs.Get(s, jobKey(id, true))
			return !running
		})
		cancel()
		// This also ends the wait if the cluster has lost its majority.
		s, err := c.p.latest(ctx)
		if err != nil {
			return model.Job{}, goesOn(id, err)
		}
		job, err := c.job(s, id)
		if err == nil && job.State == model.JobRunning && jobTypes()[job.Kind].patient && !job.Stopping {
			err = goesOn(id, c.p.answers(ctx, job.Node))
		}
		switch {
		case err != nil:
			return job.Job, err
		case job.State != model.JobRunning:
			if c.p.settle(ctx, settlement{Version: s.Version}); job.Error != nil {
				return job.Job, job.Error
			}
			return job.Job, nil
		case ctx.Err() != nil:
			return job.Job, ctx.Err()
		case waitErr != nil && !errors.Is(waitErr, context.DeadlineExceeded):
			return job.Job, waitErr
		case progress != nil:
			progress(c.p.progressOf(ctx, job.Job))
		}
	}
}

// goesOn adds to the reason why a job cannot be followed.
func goesOn(id uint64, err error) error {
	if model.KindOf(err) != model.Unavailable {
		return err
	}
	return model.Errorf(model.Unavailable, `%v Job %d goes on when it can; follow it with "job show -id %[2]d".`, err, id)
}

// Jobs returns the recent jobs, with the present progress of those that are running.
func (c *Client) Jobs(ctx context.Context) ([]model.Job, error) {
	v, err := c.View(ctx)
	if err != nil {
		return nil, err
	}
	return each(owned(v, jobs, func(j jobRow) string { return j.Vserver }), func(j jobRow) model.Job {
		if j.State == model.JobRunning {
			j.Progress = c.p.progressOf(ctx, j.Job)
		}
		return j.Job
	}), nil
}

// StopJob stops a prepopulation, a flush, a check or a change of mode.
func (c *Client) StopJob(ctx context.Context, id uint64) error {
	err := c.p.update(ctx, func(tx *state.Tx) error {
		job, err := c.job(tx.State, id)
		switch {
		case err != nil:
			return err
		case job.State != model.JobRunning:
			return model.Errorf(model.WrongState, "Job %d has ended already.", id)
		case !jobTypes()[job.Kind].stoppable:
			return model.Errorf(model.Unsupported, `Job %d cannot be stopped. Wait for it with "job watch-progress".`, id)
		}
		job.Stopping = true
		jobs.Put(tx, jobKey(id, true), job)
		return c.may(tx.State, job.Vserver)
	})
	if err == nil {
		_, _ = c.Wait(ctx, id, nil) // that it failed is the point
	}
	return err
}

// RecordJob lists a change that is already made as a job that succeeded, for callers that expect one.
// The Vserver that it belongs to may be "".
func (c *Client) RecordJob(ctx context.Context, vserver, name, description string) (model.Job, error) {
	job := jobRow{Job: model.Job{UUID: uuid.NewString(), Name: name, Description: description, Vserver: cmp.Or(c.LocalView().only, vserver), Node: c.p.self.Name, Start: c.Now()}}
	err := c.change(ctx, job.Vserver, func(tx *state.Tx) error {
		job.ID = nextJob(tx)
		finishJob(tx, job, nil, job.Start)
		return nil
	})
	job.State, job.End = model.JobSuccess, job.Start
	return job.Job, err
}
