package commands

import (
	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

type linkRow struct {
	origin model.Volume
	model.CacheLink
	relationship string
}

var relationshipType = grammar.Enum("inter-cluster", "intra-cluster", "intra-vserver")

func flexcacheOriginFamily() family {
	putOrigin := func(r *recorder, v model.Volume) *recorder {
		put(r, "origin-vserver", vserverName, "Origin Vserver Name", v.Vserver).alias("vserver")
		put(r, "origin-volume", volumeName, "Origin Volume Name", v.Name).alias("volume")
		return r
	}
	origin := func(p *params) *model.VolumeRef {
		ref := p.volume("origin-")
		(*p)[0].alias("vserver")
		(*p)[1].alias("volume")
		return ref
	}
	return family{
		directories: map[string]string{"volume flexcache origin": "Manage origins", "volume flexcache origin config": "An origin's settings"},
		commands: []*command{
			show("volume flexcache origin show-caches", "Display the caches of this cluster's origins", layout{columns: []column{
				{"origin-vserver", "Origin-Vserver", 14}, {"origin-volume", "Origin-Volume", 14}, {"cache-vserver", "Cache-Vserver", 14},
				{"cache-volume", "Cache-Volume", 13}, {"cache-cluster", "Cache-Cluster", 14},
			}}, fromView(listLinks), func(r *recorder, l linkRow) {
				putOrigin(r, l.origin)
				put(r, "cache-vserver", text, "Cache Vserver Name", l.Vserver)
				put(r, "cache-volume", text, "Cache Volume Name", l.Volume).key()
				put(r, "cache-cluster", text, "Cache Cluster Name", l.Cluster)
				put(r, "relationship-type", relationshipType, "Relationship Type", l.relationship)
				put(r, "is-writeback-enabled", boolean, "Is Writeback Enabled", l.Writeback)
			}),
			show("volume flexcache origin config show", "Display origins' settings", layout{columns: []column{
				{"origin-vserver", "Origin-Vserver", 14}, {"origin-volume", "Origin-Volume", 14}, {"is-bli-enabled", "Block-Level\nInvalidation", 12},
				{"is-global-file-locking-enabled", "Global File\nLocking", 11},
			}}, func(c *call) ([]model.Volume, error) { return c.volumes(isOrigin) }, func(r *recorder, v model.Volume) {
				putOrigin(r, v).key()
				put(r, "is-bli-enabled", boolean, "Is Block Level Invalidation Enabled", v.BlockInvalidation)
				put(r, "is-global-file-locking-enabled", boolean, "Is Global File Locking Enabled", v.GlobalLocking)
			}).advanced(),
			action("volume flexcache origin config modify", "Change an origin's settings", func(p *params) handler {
				var r model.VolumeModify
				volume := origin(p)
				opt(p, &r.BlockInvalidation, "is-bli-enabled", boolean, "Let Caches Keep the Unchanged Blocks of a Changed File").byDefault("false")
				opt(p, &r.GlobalLocking, "is-global-file-locking-enabled", boolean, "Enforce Deny-Read at Every Site").byDefault("false")
				return func(c *call) error {
					r.Volume = *volume
					return c.Client.ModifyVolume(c.ctx, r)
				}
			}).advanced().modifies("volume flexcache origin config show"),
			action("volume flexcache origin cleanup-cache-relationship", "Make an origin forget a cache that no longer exists", func(p *params) handler {
				var r model.CacheCleanup
				volume := origin(p)
				arg(p, &r.Cache.Vserver, "cache-vserver", peerVserverName, "Cache Vserver Name").required()
				arg(p, &r.Cache.Name, "cache-volume", text, "Cache Volume Name").required()
				arg(p, &r.Force, "force-retry", boolean, "Forget a Write-Back Cache Whose Cluster Does Not Answer").bare()
				return func(c *call) error {
					if err := c.confirm("The origin will drop this cache's delegations. Should the cache still exist, it can never flush again."); err != nil {
						return err
					}
					r.Origin = *volume
					return c.Client.CleanupCache(c.ctx, r)
				}
			}).advanced(),
		},
	}
}

func listLinks(v view) (rows []linkRow) {
	cluster := v.Cluster().ID
	for _, origin := range v.Volumes() {
		for _, link := range origin.Caches {
			row := linkRow{origin, link, "inter-cluster"}
			if link.VserverID == origin.VserverID {
				row.relationship = "intra-vserver"
			} else if link.ClusterID == cluster {
				row.relationship = "intra-cluster"
			}
			rows = append(rows, row)
		}
	}
	return rows
}
