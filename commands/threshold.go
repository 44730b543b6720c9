package commands

import (
	"time"

	"flexsh/commands/internal/grammar"
	"flexsh/datapath/spec"
)

// threshold is one setting, which both commands are made from.
type threshold struct {
	describe func(*recorder, spec.Thresholds)
	declare  func(*params, *edits[spec.Thresholds])
}

func newThreshold[T any](name string, t grammar.Type[T], label string, field func(*spec.Thresholds) *T) threshold {
	return threshold{
		describe: func(r *recorder, all spec.Thresholds) { put(r, name, t, label, *field(&all)) },
		declare: func(p *params, e *edits[spec.Thresholds]) {
			edit(p, e, name, t, label, field).byDefault(t.Value(*field(new(spec.DefaultThresholds()))).Format("auto"))
		},
	}
}

func thresholdFamily() family {
	type t = spec.Thresholds
	all := []threshold{
		newThreshold("ddr-size", size, "Cache: Size of a Dirty Data Record", func(t *t) *uint64 { return &t.DDRBytes }),
		newThreshold("ddrs-kept", integer, "Cache: Full DDRs Kept Before Flushing", func(t *t) *int { return &t.DDRsKept }),
		newThreshold("cache-scrub-interval", duration, "Cache: Scrubber Interval", func(t *t) *time.Duration { return &t.CacheScrubInterval }),
		newThreshold("flush-idle", duration, "Cache: Flush Files Unmodified For", func(t *t) *time.Duration { return &t.FlushIdle }),
		newThreshold("cache-full-percent", percent, "Cache: Evict When This Full", func(t *t) *int { return &t.CacheFullPercent }),
		newThreshold("read-ahead", size, "Cache: Most Read Ahead", func(t *t) *uint64 { return &t.ReadAheadBytes }),
		newThreshold("origin-scrub-interval", duration, "Origin: Scrubber Interval", func(t *t) *time.Duration { return &t.OriginScrubInterval }),
		newThreshold("recall-idle", duration, "Origin: Recall Files Unmodified For", func(t *t) *time.Duration { return &t.RecallIdle }),
		newThreshold("max-xlds", integer, "Origin: Most XLDs on a Constituent", func(t *t) *int { return &t.MaxXLDs }),
		newThreshold("min-free-percent", percent, "Origin: Grant No XLD With Less Free", func(t *t) *int { return &t.MinFreePercent }),
		newThreshold("origin-full-percent", percent, "Origin: Have Caches Evict When This Full", func(t *t) *int { return &t.OriginFullPercent }),
		newThreshold("credit", size, "Origin: Most Credit for One Cache", func(t *t) *uint64 { return &t.CreditBytes }),
		newThreshold("lease", duration, "Origin: Lease of Data Delegations", func(t *t) *time.Duration { return &t.Lease }),
	}
	return family{
		directories: map[string]string{"volume flexcache threshold": "The cluster's write-back thresholds"},
		commands: []*command{
			show("volume flexcache threshold show", "Display the write-back thresholds", layout{},
				fromView(func(v view) []t { return []t{v.Thresholds()} }), func(r *recorder, current t) {
					for _, each := range all {
						each.describe(r, current)
					}
				}).advanced(),
			action("volume flexcache threshold modify", "Change the write-back thresholds", func(p *params) handler {
				var e edits[t]
				for _, each := range all {
					each.declare(p, &e)
				}
				return func(c *call) error {
					v, err := c.view()
					if err != nil {
						return err
					}
					return c.Client.SetThresholds(c.ctx, e.appliedTo(v.Thresholds()))
				}
			}).advanced().more("Each applies to this cluster's caches or to its origins, as its label says."),
		},
	}
}
