package commands

import (
	"fmt"
	"strings"
	"time"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

type dirtyRow struct {
	within[spec.DirtyFile]
	cache spec.CacheStatus
	now   time.Time
}

func flexcacheDataFamily() family {
	return family{
		directories: map[string]string{
			"volume flexcache dirty": "What caches have not yet flushed", "volume flexcache statistics": "How well caches are doing",
			"volume flexcache orphan": "Rescue versions of files whose XLD was revoked",
		},
		commands: []*command{
			dirtyShow(),
			action("volume flexcache flush", "Flush a cache's dirty data now", func(p *params) handler {
				var path string
				volume := p.volume("")
				arg(p, &path, "path", filePath, "One File, from the Volume's Root").byDefault("every file")
				return func(c *call) error {
					job, err := c.Client.FlushCache(c.ctx, *volume, path)
					return c.awaitCounting("flushed", job, err)
				}
			}).actsOn("volume flexcache show").more("Everything acknowledged before the command is then stable at the origin. The cache keeps its XLDs."),
			show("volume flexcache statistics show", "Display caches' hit rate, dirty data, recalls and evictions", layout{positional: "volume", columns: []column{
				{"vserver", "Vserver", 0}, {"volume", "Volume", 0}, {"hit-rate", "Hit\nRate", 0}, {"xlds", "XLDs", 0}, {"dirty-bytes", "Dirty", 0},
				{"drain-time", "Time to\nDrain", 0}, {"recalls", "Recalls", 0}, {"recall-time-average", "Average\nRecall", 0}, {"evictions", "Evictions", 0},
			}}, perVolume(isCache, func(c *call, volumes []model.Volume) (map[string][]spec.CacheStatus, error) {
				statuses, err := c.Client.CacheStatuses(c.ctx, volumes)
				lists := map[string][]spec.CacheStatus{}
				for id, status := range statuses {
					lists[id] = []spec.CacheStatus{status}
				}
				return lists, err
			}), describeCacheStatus).more("The counters run from when the cache's node started."),
			show("volume flexcache orphan show", "Display orphans", layout{columns: []column{
				{"vserver", "Vserver", 0}, {"volume", "Volume", 0}, {"path", "Path", 0}, {"id", "ID", 0}, {"size", "Size", 0}, {"dirty-bytes", "Dirty", 0}, {"orphaned", "Orphaned", 0},
			}}, perVolume(isCache, func(c *call, volumes []model.Volume) (map[string][]spec.Orphan, error) {
				return c.Client.Orphans(c.ctx, volumes)
			}),
				func(r *recorder, o within[spec.Orphan]) {
					putVolumeName(r, o.volume.Ref())
					put(r, "path", filePath, "Path", o.item.Path)
					put(r, "id", count, "Orphan ID", o.item.ID).key()
					put(r, "size", size, "File Size", o.item.SizeBytes)
					put(r, "dirty-bytes", size, "Bytes That Never Reached the Origin", o.item.DirtyBytes)
					put(r, "modified", moment, "Last Modified", o.item.Modified)
					put(r, "orphaned", moment, "Set Aside", o.item.Orphaned)
				}),
			action("volume flexcache orphan recover", "Write an orphan to a new file", declareOrphanRecover).
				more("The file is rebuilt as that site saw it. Ranges that it never fetched and that the origin has since changed are listed, and read as zeros. The orphan stays."),
			action("volume flexcache orphan delete", "Delete an orphan", func(p *params) handler {
				volume, path, id := p.orphan()
				return func(c *call) error {
					if err := c.confirm(fmt.Sprintf("The orphan of %q is the only copy of what this cache had not flushed.", *path)); err != nil {
						return err
					}
					return c.Client.DeleteOrphan(c.ctx, *volume, *path, *id)
				}
			}).deletes("volume flexcache orphan show"),
		},
	}
}

// drainTime estimates how long a flush of everything would take, if that can be told.
func drainTime(s spec.CacheStatus) (time.Duration, bool) {
	switch {
	case s.DirtyFiles == 0:
		return 0, true
	case !s.Connected:
		return 0, false
	case s.FlushBytesPerSecond > 0:
		return s.RoundTrip + time.Duration(float64(s.DirtyBytes)/float64(s.FlushBytesPerSecond)*float64(time.Second)), true
	}
	// With no rate measured, only data that fits in a first packet or two can be timed.
	return s.RoundTrip, s.DirtyBytes <= 64<<10
}

func describeCacheStatus(r *recorder, c within[spec.CacheStatus]) {
	s, e := c.item, c.item.Evictions
	drain, known := drainTime(s)
	putVolumeName(r, c.volume.Ref()).key()
	put(r, "conn-status", connectionState, "Connection to the Origin", s.Connected)
	put(r, "rtt", duration, "Round Trip", s.RoundTrip).when(s.RoundTrip > 0)
	put(r, "hit-rate", percent, "Hit Rate", share(s.BlocksRequested-s.BlocksMissed, s.BlocksRequested)).when(s.BlocksRequested > 0)
	put(r, "blocks-requested", count, "4KB Blocks Requested by Clients", s.BlocksRequested)
	put(r, "blocks-missed", count, "Blocks That Clients Waited For", s.BlocksMissed)
	put(r, "blocks-retrieved", count, "Blocks Retrieved from the Origin", s.BlocksRetrieved)
	put(r, "origin-requests", count, "Requests to the Origin", s.OriginRequests)
	put(r, "writes-absorbed", count, "Writes Acknowledged at the Cache", s.WritesAbsorbed)
	put(r, "writes-forwarded", count, "Writes Forwarded to the Origin", s.WritesForwarded)
	put(r, "xlds", integer, "XLDs Held", s.XLDs)
	put(r, "dirty-files", integer, "Dirty Files", s.DirtyFiles)
	put(r, "dirty-bytes", size, "Dirty Data", s.DirtyBytes)
	put(r, "credit", size, "Unspent Credit", s.CreditBytes)
	put(r, "flushed-bytes", size, "Data Flushed", s.FlushedBytes)
	put(r, "flush-rate", size, "Recent Flush Rate, a Second", s.FlushBytesPerSecond).when(s.FlushBytesPerSecond > 0)
	put(r, "drain-time", duration, "Estimated Time to Drain", drain).when(known)
	put(r, "recalls", count, "Recalls", s.Recalls)
	put(r, "recall-time-average", duration, "Average Recall", s.RecallTime/time.Duration(max(s.Recalls, 1))).when(s.Recalls > 0)
	put(r, "recall-time-longest", duration, "Longest Recall", s.LongestRecall).when(s.Recalls > 0)
	put(r, "evictions", count, "Evictions", e.CacheFull+e.OriginFull+e.Invalidated+e.Renamed+e.Stream+e.Damaged)
	put(r, "evictions-cache-full", count, "Evictions: Cache Full", e.CacheFull)
	put(r, "evictions-origin-full", count, "Evictions: Origin Full", e.OriginFull)
	put(r, "evictions-invalidated", count, "Evictions: Changed Elsewhere", e.Invalidated)
	put(r, "evictions-renamed", count, "Evictions: Renamed", e.Renamed)
	put(r, "evictions-stream", count, "Evictions: Data Stream Written", e.Stream)
	put(r, "evictions-damaged", count, "Evictions: Damaged", e.Damaged)
}

func dirtyShow() *command {
	return show("volume flexcache dirty show", "Display the files that caches have not flushed", layout{positional: "volume", columns: []column{
		{"vserver", "Vserver", 0}, {"volume", "Volume", 0}, {"path", "Path", 20}, {"dirty-bytes", "Dirty", 0}, {"ddrs", "DDRs", 0}, {"age", "Age", 0}, {"waits-for", "Flush Waits For", 0},
	}}, func(c *call) (rows []dirtyRow, err error) {
		var statuses map[string]spec.CacheStatus
		files, err := perVolume(isCache, func(c *call, volumes []model.Volume) (map[string][]spec.DirtyFile, error) {
			statuses, _ = c.Client.CacheStatuses(c.ctx, volumes) // the same node answers or fails both
			return c.Client.DirtyFiles(c.ctx, volumes)
		})(c)
		for _, f := range files {
			rows = append(rows, dirtyRow{f, statuses[f.volume.ID], c.Client.Now()})
		}
		return rows, err
	}, func(r *recorder, d dirtyRow) {
		drain, known := drainTime(d.cache)
		putVolumeName(r, d.volume.Ref())
		put(r, "path", filePath, "Path", d.item.Path).key()
		put(r, "dirty-bytes", size, "Dirty Data", d.item.Bytes)
		put(r, "ddrs", integer, "Dirty Data Records", d.item.DDRs)
		put(r, "age", duration, "Age of the Oldest Change", max(d.now.Sub(d.item.Since), 0))
		put(r, "waits-for", text, "Flush Waits For", d.item.WaitsFor)
		put(r, "cache-dirty-bytes", size, "Dirty Data of the Whole Cache", d.cache.DirtyBytes)
		put(r, "cache-drain-time", duration, "Estimated Time to Drain the Cache", drain).when(known)
	}).summarized(func(get func(string) string) string {
		estimate := "about " + get("cache-drain-time") + " to drain"
		if get("cache-drain-time") == "-" {
			estimate = "no estimate of the time to drain until a flush has been measured over a working link"
		}
		return fmt.Sprintf("Total for %s:%s: %s dirty; %s.", get("vserver"), get("volume"), get("cache-dirty-bytes"), estimate)
	})
}

func (p *params) orphan() (volume *model.VolumeRef, path *string, id *uint64) {
	volume, path, id = p.volume(""), new(string), new(uint64)
	arg(p, path, "path", filePath, "The File, from the Volume's Root").required()
	arg(p, id, "id", count, "Orphan ID, if the File Has Several")
	return volume, path, id
}

// maxListedRanges is the most lost ranges that a warning spells out. JSON has them all.
const maxListedRanges = 20

func declareOrphanRecover(p *params) handler {
	var destination string
	volume, path, id := p.orphan()
	arg(p, &destination, "destination-path", filePath, "The New File, from the Volume's Root").required()
	return func(c *call) error {
		c.terminal.Progress("Rebuilding the file")
		missing, err := c.Client.RecoverOrphan(c.ctx, *volume, *path, *id, destination)
		if err != nil {
			return err
		}
		var lost uint64
		var ranges []string
		for _, r := range missing {
			lost, ranges = lost+r.Length, append(ranges, fmt.Sprintf("%d-%d", r.Offset, r.Offset+r.Length-1))
		}
		outcome := "whole"
		if lost > 0 {
			outcome = "in part"
		}
		c.report(fmt.Sprintf("Recovered %q %s as %q.", *path, outcome, destination), func(r *recorder) {
			put(r, "path", filePath, "Path", *path)
			put(r, "destination-path", filePath, "Destination", destination)
			put(r, "missing-bytes", size, "Missing", lost)
			put(r, "missing-ranges", texts, "Missing Ranges", ranges)
		})
		if len(ranges) > maxListedRanges {
			ranges = append(ranges[:maxListedRanges], fmt.Sprintf("and %d more", len(ranges)-maxListedRanges))
		}
		if lost > 0 {
			c.notice("Warning: ", fmt.Sprintf("%s can no longer be had, because this cache never fetched them and the origin has changed them since. These bytes read as zeros: %s.",
				grammar.FormatSize(lost), strings.Join(ranges, ", ")))
		}
		return nil
	}
}
