package controlplane

import (
	"context"
	"fmt"
	"time"

	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// The documented advice.
const (
	longRoundTrip, shortRoundTrip = 200 * time.Millisecond, 8 * time.Millisecond
	largeFile                     = 100 << 30
	fullPercent                   = 80
	// thinLink is the flush rate, in bytes a second, below which draining takes minutes.
	thinLink = 10_000_000 / 8
	// smallFile is the average size below which creating files costs more than writing them.
	smallFile, manyFiles = 64 << 10, 1000
)

var advisedRelease = model.Release{Generation: 9, Major: 17, Minor: 1, Patch: 1}

type findings struct {
	volume model.VolumeRef
	list   []model.Finding
}

// add records what was found, and if that is against the advice what to do.
func (f *findings) add(check string, against bool, found, remedy string) {
	finding := model.Finding{Volume: f.volume, Check: check, Status: model.FindingOK, Detail: found}
	if against {
		finding.Status, finding.Detail = model.FindingWarning, found+" "+remedy
	}
	f.list = append(f.list, finding)
}

func (f *findings) unknown(check, why string) {
	f.list = append(f.list, model.Finding{Volume: f.volume, Check: check, Status: model.FindingUnknown, Detail: why})
}

func (f *findings) originSpace(used, size uint64) {
	percent := used * 100 / max(size, 1)
	f.add("origin-space", percent > fullPercent, fmt.Sprintf("The origin is %d%% full.", percent), "Above 80% writes are forwarded; grow it or free space.")
}

// CheckCaches holds caches and origins against the documented advice. It measures each round trip afresh.
func (c *Client) CheckCaches(ctx context.Context, of []model.Volume) (all []model.Finding, err error) {
	for _, f := range inParallel(c.visible(of, nil), func(v model.Volume) *findings {
		f := &findings{volume: v.Ref()}
		usage, err := askOne(ctx, c.p, askUsage, v)
		switch {
		case err != nil:
			f.unknown("node", err.Error())
		case v.Cache != nil:
			c.checkCache(ctx, f, v, usage)
		case len(v.Caches) > 0:
			f.originSpace(usage.UsedBytes, v.SizeBytes)
		}
		return f
	}) {
		all = append(all, f.list...)
	}
	return all, nil
}

func (c *Client) checkCache(ctx context.Context, f *findings, v model.Volume, usage spec.Usage) {
	_, unreachable := c.p.order(ctx, doConnect, v, order{})
	status, _ := askOne(ctx, c.p, askCacheStatus, v) // the node has just answered
	writeback, rtt := v.Cache.Writeback, status.RoundTrip.Round(100*time.Microsecond)
	switch found := fmt.Sprintf("The round trip is %v.", rtt); {
	case unreachable != nil:
		f.add("connection", true, "The origin does not answer.", "Check the link and the peering.")
		f.unknown("round-trip", "It cannot be measured without a connection.")
	case rtt < shortRoundTrip:
		f.add("round-trip", writeback, found, "Below 8ms write-around is about as fast; consider turning write-back off.")
	default:
		f.add("round-trip", writeback && rtt > longRoundTrip, found, "Above 200ms recalls are slow; keep files to one site at a time.")
	}
	if unreachable == nil {
		f.originSpace(status.OriginUsedBytes, status.OriginSizeBytes)
	}
	if !writeback {
		return
	}
	s := c.p.now()
	oldest := settingsOf(s).Cluster.Release
	peer, remote := peerWithID(s, v.Cache.Origin.ClusterID)
	if remote && peer.Remote.Release.Before(oldest) {
		oldest = peer.Remote.Release
	}
	f.add("placement", !remote, fmt.Sprintf("The origin is in cluster %s.", v.Cache.Origin.Cluster), "Write-back gains nothing within one cluster; turn it off.")
	f.add("release", oldest.Major == writebackRelease.Major, fmt.Sprintf("The older end runs %v.", oldest), fmt.Sprintf("%v is advised.", advisedRelease))
	f.add("constituents", v.Constituents > 1, fmt.Sprintf("Constituents: %d.", v.Constituents), "One is advised (-aggr-list-multiplier 1), though here they pool their space.")
	f.add("file-size", status.LargestFileBytes > largeFile, fmt.Sprintf("The largest file written is %d MB.", status.LargestFileBytes>>20), "Files above 100GB are not advised.")
	average := usage.UsedBytes / max(usage.Files, 1)
	f.add("small-files", usage.Files >= manyFiles && average < smallFile, fmt.Sprintf("Cached files: %d, of %d KB on average.", usage.Files, average>>10), "Creating each costs a round trip; expect little gain.")
	if status.FlushedBytes < 16<<20 {
		f.unknown("link", "Too little has been flushed to measure it.")
	} else {
		f.add("link", status.FlushBytesPerSecond < thinLink, fmt.Sprintf("Flushes run at %d Mbit/s.", status.FlushBytesPerSecond*8/1e6), "A thin or lossy link makes recalls slow.")
	}
}
