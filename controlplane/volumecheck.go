package controlplane

import (
	"context"
	"fmt"
	"strings"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// toldProblems is how many a failed job spells out. The event log has more.
const toldProblems = 10

// CheckVolume verifies an origin or a cache. The job fails if it finds a problem.
func (c *Client) CheckVolume(ctx context.Context, ref model.VolumeRef) (model.Job, error) {
	return c.startOrder(ctx, checkJob, "Check", ref, order{}, func(s *state.State, v model.Volume) error {
		if id, busy := runningOn(s, v, checkJob); busy {
			return model.Errorf(model.Busy, `Job %d is checking volume %q already. Follow it with "job watch-progress -id %[1]d".`, id, v.Name)
		}
		return nil
	})
}

func (p *Plane) checkVolume(ctx context.Context, _ rpc.Caller, o order) (outcome, error) {
	if err := p.catchUp(ctx); err != nil {
		return outcome{}, err
	}
	var found spec.CheckReport
	out, err := p.progress.track(o.Job, func(report func(spec.Progress)) (err error) {
		found, err = p.data.CheckVolume(ctx, o.Volume, report)
		return err
	})
	if found.DroppedPages > 0 {
		out.Note = fmt.Sprintf("Damaged pages of clean data were dropped, and will be read again from the origin: %d. Check the node's disk.", found.DroppedPages)
	}
	if err != nil || len(found.Problems) == 0 {
		return out, err
	}
	return out, damageError(found)
}

func damageError(found spec.CheckReport) error {
	var text strings.Builder
	text.WriteString("The volume is damaged.")
	told := found.Problems[:min(len(found.Problems), toldProblems)]
	for _, p := range told {
		fmt.Fprintf(&text, " %v.", p)
	}
	if rest := len(found.Problems) + found.Unlisted - len(told); rest > 0 {
		fmt.Fprintf(&text, ` There are %d more problems, and "event log show" has the first %d of all.`, rest, len(found.Problems))
	}
	return model.Errorf(model.Failed, "%s Write each damaged file again from a sound copy, or remove it.", &text)
}
