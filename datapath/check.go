package datapath

import (
	"context"
	"fmt"

	"flexsh/datapath/spec"
)

// CheckVolume verifies an origin or a cache that this node stores, as it was at one
// moment, while it goes on serving. It raises an event for each problem that it lists.
func (n *Node) CheckVolume(ctx context.Context, id string, progress func(spec.Progress)) (report spec.CheckReport, err error) {
	v, err := n.volume(id)
	switch {
	case err != nil:
	case v.cache != nil:
		report, err = v.cache.Check(ctx, progress)
	default:
		report, err = v.origin.Check(ctx, progress)
	}
	if err != nil {
		return spec.CheckReport{}, err
	}
	n.mu.RLock()
	var of spec.Volume
	if h := n.volumes[id]; h != nil && h.spec != nil {
		of = *h.spec
	}
	n.mu.RUnlock()
	for _, p := range report.Problems {
		n.opts.Events(spec.Event{Severity: spec.Alert, Name: "volume.checkFailed", Text: fmt.Sprintf("Volume %q in Vserver %q: %v.", of.Name, of.Vserver, p)})
	}
	return report, nil
}
