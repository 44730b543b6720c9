package commands

import (
	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	connectionState = grammar.Switch("connected", "disconnected")
	relativeShare   = grammar.Percent(1, 100)
)

func flexcacheFamily() family {
	return family{
		directories: map[string]string{
			"volume flexcache": "Manage FlexCache volumes", "volume flexcache config": "A cache's mode and sizing",
			"volume flexcache connection-status": "The connections between caches and origins", "volume flexcache prepopulate": "Read files into a cache ahead of use",
		},
		commands: []*command{
			show("volume flexcache show", "Display caches", layout{positional: "volume", columns: []column{
				{"vserver", "Vserver", 7}, {"volume", "Volume", 11}, {"size", "Size", 10},
				{"origin-vserver", "Origin-Vserver", 14}, {"origin-volume", "Origin-Volume", 13}, {"origin-cluster", "Origin-Cluster", 14},
			}}, listCaches, describeCache),
			action("volume flexcache create", "Create a cache of an origin volume", declareCacheCreate).
				more("An origin in another Vserver needs a Vserver peering for flexcache, and one in another cluster a cluster peering too."),
			action("volume flexcache delete", "Delete an offline cache that has write-back off", func(p *params) handler {
				var r model.CacheDelete
				volume := p.volume("")
				arg(p, &r.Force, "force", boolean, "Delete It Although It Has Orphans or Unflushed Data").bare()
				wait := foreground(p)
				return func(c *call) error {
					r.Volume = *volume
					job, err := c.Client.DeleteCache(c.ctx, r)
					return wait(c, job, err)
				}
			}).deletes("volume flexcache show"),
			show("volume flexcache config show", "Display caches' mode and sizing", layout{positional: "volume", columns: []column{
				{"vserver", "Vserver", 9}, {"volume", "Volume", 12}, {"is-writeback-enabled", "Writeback\nEnabled", 9},
				{"is-relative-size-enabled", "Relative Size\nEnabled", 13}, {"relative-size-percentage", "Relative Size\nPercentage", 13},
			}}, listCaches, func(r *recorder, v model.Volume) {
				cache := cacheOf(v)
				put(r, "vserver", vserverName, "Vserver Name", v.Vserver)
				put(r, "volume", volumeName, "Cache Volume Name", v.Name).key()
				put(r, "is-writeback-enabled", boolean, "Is Writeback Enabled", cache.Writeback)
				put(r, "is-relative-size-enabled", boolean, "Is Relative Size Enabled", cache.RelativeSize)
				put(r, "relative-size-percentage", relativeShare, "Relative Size Percentage", cache.RelativePercent).when(cache.RelativeSize)
			}).advanced(),
			action("volume flexcache config modify", "Change a cache's mode or sizing", func(p *params) handler {
				var r model.CacheModify
				volume := p.volume("")
				opt(p, &r.Writeback, "is-writeback-enabled", boolean, "Write-Back Mode")
				opt(p, &r.RelativeSize, "is-relative-size-enabled", boolean, "Follow the Origin's Size")
				opt(p, &r.RelativePercent, "relative-size-percentage", relativeShare, "Share of the Origin's Size").byDefault("10")
				fixed(p, "is-cifs-enabled", boolean, "SMB", true)
				fixed(p, "is-nfsv4-enabled", boolean, "NFSv4", true)
				fixed(p, "is-s3-enabled", boolean, "S3", false)
				return func(c *call) error {
					r.Volume = *volume
					job, err := c.Client.ModifyCache(c.ctx, r)
					return c.await(job, err)
				}
			}).advanced().modifies("volume flexcache config show").
				more("Turning write-back off first flushes everything and returns every XLD; if the origin cannot be reached, it fails and changes nothing."),
			action("volume flexcache sync-properties", "Fetch the origin's name, size and security style now", func(p *params) handler {
				volume := p.volume("")
				return func(c *call) error { return c.Client.SyncCacheProperties(c.ctx, *volume) }
			}).actsOn("volume flexcache show"),
			action("volume flexcache prepopulate start", "Read files into a cache, as a job", declarePrepopulate).advanced().
				more("Paths start at the origin volume's root. What is cached already is not read again."),
			show("volume flexcache connection-status show", "Display both ends' connections", layout{
				section: func(get func(string) string) string { return "Node: " + get("node") },
				columns: []column{
					{"vserver", "Vserver", 9}, {"volume", "Volume", 12}, {"remote-vserver", "Remote\nVserver", 10}, {"remote-volume", "Remote\nVolume", 12},
					{"remote-endpoint", "Remote\nEndpoint", 8}, {"conn-status", "Connection\nStatus", 12},
				},
			}, func(c *call) ([]model.Connection, error) { return c.Client.Connections(c.ctx) }, func(r *recorder, x model.Connection) {
				put(r, "node", nodeName, "Node Name", x.Node)
				putVolumeName(r, x.Volume)
				put(r, "remote-cluster", text, "Remote Cluster", x.Remote.Cluster)
				put(r, "remote-vserver", text, "Remote Vserver", x.Remote.Vserver)
				put(r, "remote-volume", text, "Remote Volume", x.Remote.Volume).key()
				put(r, "remote-endpoint", grammar.Switch("origin", "cache"), "Remote Endpoint", x.RemoteIsOrigin)
				put(r, "conn-status", text, "Connection Status", x.Status).alias("connection-status")
			}).advanced(),
			show("volume flexcache check", "Hold caches and origins against the documented advice", layout{positional: "volume",
				section: func(get func(string) string) string { return "Volume: " + get("vserver") + ":" + get("volume") },
				columns: []column{{"check", "Check", 16}, {"status", "Status", 7}, {"detail", "Detail", 52}},
			}, func(c *call) ([]model.Finding, error) {
				volumes, err := c.volumes(func(v model.Volume) bool { return isCache(v) || isOrigin(v) })
				if err != nil {
					return nil, err
				}
				return c.Client.CheckCaches(c.ctx, volumes)
			}, func(r *recorder, f model.Finding) {
				putVolumeName(r, f.Volume)
				put(r, "check", text, "Check", f.Check).key()
				put(r, "status", grammar.Enum(model.FindingOK, model.FindingWarning, model.FindingUnknown), "Status", f.Status)
				put(r, "detail", text, "Detail", f.Detail)
			}),
		},
	}
}

func listCaches(c *call) ([]model.Volume, error) { return c.volumes(isCache) }

func cacheOf(v model.Volume) model.Cache {
	if v.Cache == nil {
		return model.Cache{}
	}
	return *v.Cache
}

func describeCache(r *recorder, v model.Volume) {
	cache := cacheOf(v)
	put(r, "vserver", vserverName, "Vserver Name", v.Vserver)
	put(r, "volume", volumeName, "Cache Volume Name", v.Name).key()
	put(r, "aggr-list", aggregateNames, "List of Aggregates for FlexGroup Constituents", v.Aggregates)
	put(r, "size", size, "Volume Size", v.SizeBytes)
	put(r, "space-guarantee", guarantee, "Space Guarantee Style", "none")
	put(r, "origin-vserver", text, "Origin Vserver Name", cache.Origin.Vserver)
	put(r, "origin-volume", text, "Origin Volume Name", cache.Origin.Volume)
	put(r, "origin-cluster", text, "Origin Cluster Name", cache.Origin.Cluster)
	put(r, "junction-path", filePath, "Cache Junction Path", v.Junction.Path)
	put(r, "is-writeback-enabled", boolean, "Is Writeback Enabled", cache.Writeback)
	put(r, "is-global-file-locking-enabled", boolean, "Is Global File Locking Enabled", v.GlobalLocking)
	put(r, "uuid", text, "Cache Volume UUID", v.ID)
}

func declareCacheCreate(p *params) handler {
	var r model.CacheCreate
	p.vserver(&r.Volume.Vserver, "vserver", nil)
	arg(p, &r.Volume.Name, "volume", unusedName, "Cache Volume Name").key()
	p.flexGroup(&r.Placement)
	arg(p, &r.SizeBytes, "size", positiveSize, "Volume Size").byDefault("a tenth of the origin, and at least 1GB a constituent")
	arg(p, &r.Origin.Vserver, "origin-vserver", peerVserverName, "Origin Vserver Name").byDefault("the cache's own")
	arg(p, &r.Origin.Name, "origin-volume", text, "Origin Volume Name").required()
	arg(p, &r.JunctionPath, "junction-path", filePath, "Cache Junction Path")
	arg(p, &r.ExportPolicy, "policy", policyName, "Export Policy").byDefault(model.DefaultExportPolicy)
	arg(p, &r.Writeback, "is-writeback-enabled", boolean, "Write-Back Mode").byDefault("false").advanced()
	arg(p, &r.RelativePercent, "relative-size-percentage", relativeShare, "Keep the Cache at This Share of the Origin's Size").advanced()
	fixed(p, "space-guarantee", guarantee, "Space Guarantee Style", "none")
	arg(p, &r.GlobalLocking, "is-global-file-locking-enabled", boolean, "Enforce Deny-Read at Every Site").byDefault("false")
	fixed(p, "is-s3-enabled", boolean, "S3", false)
	wait := foreground(p)
	return func(c *call) error {
		job, err := c.Client.CreateCache(c.ctx, r)
		return wait(c, job, err)
	}
}

func declarePrepopulate(p *params) handler {
	r, volume, wait := spec.Prepopulate{Recurse: true}, p.volume("cache-"), true
	arg(p, &r.Paths, "path-list", grammar.ListOf(filePath), "Files and Directories to Read").required()
	arg(p, &r.Exclude, "exclude-path-list", grammar.ListOf(filePath), "Files and Directories to Leave Out")
	arg(p, &r.Recurse, "isRecursion", boolean, "Read Subdirectories Too").byDefault("true")
	arg(p, &wait, "foreground", boolean, "Wait for the Job").byDefault("true").bare()
	return func(c *call) error {
		job, err := c.Client.Prepopulate(c.ctx, *volume, r)
		if err != nil {
			return err
		}
		if c.messagef("[JobId %d]: FlexCache prepopulate job queued.", job.ID); !wait {
			return nil
		}
		return c.awaitCounting("read", job, nil)
	}
}
