package controlplane

import (
	"cmp"
	"context"
	"time"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

func (c *Client) changeSettings(ctx context.Context, rules func(*state.Tx, *settings) error) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error {
		s := settingsOf(tx.State)
		err := rules(tx, &s)
		settingsTable.Put(tx, "", s)
		return err
	})
}

// ModifyCluster changes the cluster's description.
func (c *Client) ModifyCluster(ctx context.Context, r model.ClusterModify) error {
	return c.changeSettings(ctx, func(_ *state.Tx, s *settings) error {
		set(&s.Cluster.Location, r.Location)
		set(&s.Cluster.Contact, r.Contact)
		return checkText(s.Cluster.Location, s.Cluster.Contact)
	})
}

// SetThresholds changes the write-back settings.
func (c *Client) SetThresholds(ctx context.Context, t spec.Thresholds) error {
	const month, upToAMonth = 30 * 24 * time.Hour, "from 1s to 30d"
	return c.changeSettings(ctx, func(_ *state.Tx, s *settings) error {
		s.Thresholds = t
		return cmp.Or(
			between("size of a DDR", t.DDRBytes, 4<<10, 1<<30, "from 4KB to 1GB"),
			between("number of DDRs kept", t.DDRsKept, 0, 1000, "from 0 to 1000"),
			between("cache's scrubber interval", t.CacheScrubInterval, time.Second, month, upToAMonth),
			between("idle time before a flush", t.FlushIdle, time.Second, month, upToAMonth),
			between("level at which a cache evicts", t.CacheFullPercent, 10, 100, "from 10% to 100%"),
			between("read-ahead", t.ReadAheadBytes, 0, 64<<20, "at most 64MB"),
			between("origin's scrubber interval", t.OriginScrubInterval, time.Second, month, upToAMonth),
			between("idle time before a recall", t.RecallIdle, time.Second, month, upToAMonth),
			between("XLD limit", t.MaxXLDs, 1, 500000, "from 1 to 500000"),
			between("free space needed for an XLD", t.MinFreePercent, 0, 99, "from 0% to 99%"),
			between("level at which an origin is full", t.OriginFullPercent, 1, 100, "from 1% to 100%"),
			between("credit", t.CreditBytes, 1<<20, 1<<40, "from 1MB to 1TB"),
			between("lease", t.Lease, 10*time.Second, time.Hour, "from 10s to 1h"),
		)
	})
}
