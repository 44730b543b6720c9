package controlplane

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

const maxSamples = 50

type sampleRow struct {
	model.Sample
	Owner       string // the Vserver that it is confined to, or ""
	First, Last []model.Instance
}

func chosen(patterns []string, name string) bool {
	return len(patterns) == 0 || slices.ContainsFunc(patterns, func(pattern string) bool {
		ok, _ := path.Match(pattern, name) // a malformed pattern matches nothing
		return ok
	})
}

func volumeCounters(io []spec.IOCounters) []model.Counter {
	var sum spec.IOCounters
	for _, n := range io {
		sum = spec.IOCounters{
			ReadOps: sum.ReadOps + n.ReadOps, WriteOps: sum.WriteOps + n.WriteOps, OtherOps: sum.OtherOps + n.OtherOps,
			ReadBytes: sum.ReadBytes + n.ReadBytes, WriteBytes: sum.WriteBytes + n.WriteBytes,
		}
	}
	return []model.Counter{
		{Name: "other_ops", Value: sum.OtherOps}, {Name: "read_data", Value: sum.ReadBytes}, {Name: "read_ops", Value: sum.ReadOps},
		{Name: "total_ops", Value: sum.ReadOps + sum.WriteOps + sum.OtherOps}, {Name: "write_data", Value: sum.WriteBytes}, {Name: "write_ops", Value: sum.WriteOps},
	}
}

func cacheCounters(s spec.CacheStatus) []model.Counter {
	e := s.Evictions
	return []model.Counter{
		{Name: "blocks_missed", Value: s.BlocksMissed},
		{Name: "blocks_requested_from_client", Value: s.BlocksRequested},
		{Name: "blocks_retrieved_from_origin", Value: s.BlocksRetrieved},
		{Name: "credit_bytes", Value: s.CreditBytes, Gauge: true},
		{Name: "dirty_bytes", Value: s.DirtyBytes, Gauge: true},
		{Name: "evictions_cache_full", Value: e.CacheFull},
		{Name: "evictions_damaged", Value: e.Damaged},
		{Name: "evictions_invalidated", Value: e.Invalidated},
		{Name: "evictions_origin_full", Value: e.OriginFull},
		{Name: "evictions_renamed", Value: e.Renamed},
		{Name: "evictions_stream", Value: e.Stream},
		{Name: "flushed_bytes", Value: s.FlushedBytes},
		{Name: "origin_requests", Value: s.OriginRequests},
		{Name: "recall_microseconds", Value: uint64(s.RecallTime.Microseconds())},
		{Name: "recalls", Value: s.Recalls},
		{Name: "writes_absorbed", Value: s.WritesAbsorbed},
		{Name: "writes_forwarded", Value: s.WritesForwarded},
		{Name: "xlds_held", Value: uint64(s.XLDs), Gauge: true},
	}
}

// Statistics returns the counters as they stand.
func (c *Client) Statistics(ctx context.Context, f model.SampleFilter) (all []model.Instance, err error) {
	view, err := c.View(ctx)
	if err != nil {
		return nil, err
	}
	of := c.visible(view.Volumes(), func(v model.Volume) bool {
		return chosen(f.Instances, v.Name) && cmp.Or(f.Vserver, v.Vserver) == v.Vserver
	})
	add := func(object string, v model.Volume, counters []model.Counter) {
		counters = slices.DeleteFunc(counters, func(c model.Counter) bool { return !chosen(f.Counters, c.Name) })
		if chosen(f.Objects, object) && len(counters) > 0 {
			all = append(all, model.Instance{Object: object, VolumeID: v.ID, Volume: v.Ref(), Counters: counters})
		}
	}
	statuses, err := c.CacheStatuses(ctx, of)
	for _, v := range of {
		if status, ok := statuses[v.ID]; ok {
			add(model.FlexCacheObject, v, cacheCounters(status))
		}
	}
	// Any node may serve a volume's clients.
	served := fromEveryNode(ctx, c.p, nodePatience, askIO, each(of, func(v model.Volume) string { return v.ID }))
	for _, v := range of {
		add(model.VolumeObject, v, volumeCounters(each(served, func(s survey[spec.IOCounters]) spec.IOCounters { return s.Found[v.ID] })))
	}
	return all, err
}

// StartSample begins a sample, and names it if id is "".
func (c *Client) StartSample(ctx context.Context, id string, f model.SampleFilter) (model.Sample, error) {
	f.Vserver = cmp.Or(f.Vserver, c.LocalView().only) // a cluster administrator may be the one to stop it
	first, err := c.Statistics(ctx, f)
	if err == nil && first == nil {
		err = model.Errorf(model.NotFound, `No counter fits that object, instance and counter. "statistics show -object flexcache_per_volume" lists a cache's.`)
	}
	if err != nil {
		return model.Sample{}, err
	}
	row := sampleRow{Sample: model.Sample{Filter: f, Start: c.Now()}, Owner: c.LocalView().only, First: first}
	err = c.change(ctx, row.Owner, func(tx *state.Tx) error {
		row.ID = cmp.Or(id, fmt.Sprint("sample_", next(tx, "sample")))
		if old, exists := samples.Get(tx.State, row.ID); exists && (old.Stop.IsZero() || old.Owner != row.Owner) {
			return taken("Sample", row.ID)
		}
		samples.Put(tx, row.ID, row)
		return cmp.Or(generalNaming.check("a sample", row.ID), between("number of samples", len(samples.Where(tx.State, nil)), 0, maxSamples, `at most 50; use "statistics samples delete"`))
	})
	return row.Sample, err
}

// sample returns the sample with an ID, or with "" the latest, with its counters up to now if it is running.
func (c *Client) sample(ctx context.Context, id string) (row sampleRow, err error) {
	v, err := c.View(ctx)
	for _, each := range owned(v, samples, func(r sampleRow) string { return r.Owner }) {
		if each.ID == id || id == "" && each.Start.After(row.Start) {
			row = each
		}
	}
	if err == nil && row.ID == "" {
		err = model.Errorf(model.NotFound, `There is no such sample. Begin one with "statistics start".`)
	}
	if err == nil && row.Stop.IsZero() {
		row.Last, err = c.Statistics(ctx, row.Filter)
	}
	return row, err
}

// StopSample ends a sample, or with "" the latest.
func (c *Client) StopSample(ctx context.Context, id string) (model.Sample, error) {
	row, err := c.sample(ctx, id)
	if err != nil {
		return row.Sample, err
	}
	row.Stop = cmp.Or(row.Stop, c.Now())
	return row.Sample, c.change(ctx, row.Owner, func(tx *state.Tx) error {
		samples.Put(tx, row.ID, row)
		return nil
	})
}

// SampleStatistics returns what each counter gained during a sample, and each gauge's last level.
func (c *Client) SampleStatistics(ctx context.Context, id string) (model.Sample, []model.Instance, error) {
	row, err := c.sample(ctx, id)
	before := map[[3]string]uint64{}
	for _, instance := range row.First {
		for _, counter := range instance.Counters {
			before[[3]string{instance.Object, instance.VolumeID, counter.Name}] = counter.Value
		}
	}
	return row.Sample, each(row.Last, func(instance model.Instance) model.Instance {
		instance.Counters = each(instance.Counters, func(counter model.Counter) model.Counter {
			// A counter that is lower now began again when its node restarted.
			if was := before[[3]string{instance.Object, instance.VolumeID, counter.Name}]; !counter.Gauge && was <= counter.Value {
				counter.Value -= was
			}
			return counter
		})
		return instance
	}), err
}

// DeleteSample deletes a sample.
func (c *Client) DeleteSample(ctx context.Context, id string) error {
	row, err := c.sample(ctx, id)
	if row.ID == "" {
		return err
	}
	return c.change(ctx, row.Owner, func(tx *state.Tx) error {
		samples.Delete(tx, row.ID)
		return nil
	})
}
