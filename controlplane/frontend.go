package controlplane

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

// LoginMark changes whenever a user's password, logins or lock do. A front end
// that remembers a successful Authenticate takes the mark before that call,
// and forgets the login once the mark differs.
func (p *Plane) LoginMark(user string) [sha256.Size]byte {
	encoded, _ := json.Marshal(p.accountFor(user)) // it is a stored row
	return sha256.Sum256(encoded)
}

// Local returns a client whose reads come from the node's own copy, without asking the leader.
func (c *Client) Local() *Client {
	local := *c
	local.local = true
	return &local
}

// RecordJob lists a change that is already made as a job that succeeded, for callers that expect one.
// The Vserver that it belongs to may be "".
func (c *Client) RecordJob(ctx context.Context, vserver, name, description string) (model.Job, error) {
	job := jobRow{Job: model.Job{UUID: uuid.NewString(), Name: name, Description: description, Vserver: cmp.Or(c.LocalView().only, vserver), Node: c.p.self.Name, Start: c.Now()}}
	err := c.change(ctx, job.Vserver, func(tx *state.Tx) error {
		job.ID = next(tx, "job")
		jobs.Delete(tx, jobKey(job.ID-keptJobs, false))
		finishJob(tx, job, nil, job.Start)
		return nil
	})
	job.State, job.End = model.JobSuccess, job.Start
	return job.Job, err
}

func unmounted(v model.Volume) error {
	if v.Junction.Path != "" {
		return model.VolumeMounted.Errorf(model.WrongState, "Volume %q is mounted at %q. Unmount it first.", v.Name, v.Junction.Path)
	}
	return nil
}

// DeleteUnmountedVolume is DeleteVolume for a volume that is unmounted, and may be online.
func (c *Client) DeleteUnmountedVolume(ctx context.Context, ref model.VolumeRef) (model.Job, error) {
	return c.deleteVolume(ctx, ref, unmounted)
}

// DeleteUnmountedCache is DeleteCache for a cache that is unmounted, and may be online.
func (c *Client) DeleteUnmountedCache(ctx context.Context, r model.CacheDelete) (model.Job, error) {
	return c.deleteCache(ctx, r, unmounted)
}
