package controlplane

import (
	"cmp"
	"context"
	"slices"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// Limits on the caches of one origin.
const (
	maxCaches          = 100
	maxWritebackCaches = 10
)

// cacheNotice tells an origin's cluster of one cache.
type cacheNotice struct {
	ID, Name, VserverID string
	OriginVserverID     string
	// The origin is named by OriginID once that is known, and until then by OriginName.
	OriginID, OriginName string
	Writeback, Deleted   bool
	GlobalLocking        bool // counts only for a new cache
}

func noticeOfCache(v model.Volume, writeback bool) notice {
	c := v.Cache
	return notice{To: c.Origin.ClusterID, Subject: v.ID + "/cache", Cache: &cacheNotice{
		ID: v.ID, Name: v.Name, VserverID: v.VserverID, OriginVserverID: c.OriginVserverID, OriginID: c.Origin.VolumeID, OriginName: c.Origin.Volume, Writeback: writeback,
		GlobalLocking: v.GlobalLocking,
	}}
}

// originNotice tells a cache's cluster the properties of its origin.
type originNotice struct {
	ID, Name      string
	SizeBytes     uint64
	GlobalLocking bool
	// Junctions holds the origin's junction path and, from its root, those of the volumes mounted in it.
	Junctions []string
}

func originSubject(volumeID string) string { return volumeID + "/origin" }

func describeOrigin(s *state.State, v model.Volume) originNotice {
	n := originNotice{ID: v.ID, Name: v.Name, SizeBytes: v.SizeBytes, GlobalLocking: v.GlobalLocking}
	if v.Junction.Path != "" {
		n.Junctions = append(junctionsIn(s, v), v.Junction.Path)
	}
	return n
}

func (n originNotice) applyTo(v *model.Volume) {
	v.Cache.Origin.VolumeID, v.Cache.Origin.Volume, v.Cache.OriginSizeBytes = n.ID, n.Name, n.SizeBytes
	v.GlobalLocking = n.GlobalLocking
	followOrigin(v)
}

// overtaken reports whether an answer may be older than a notice that has come since it was asked for.
func (n originNotice) overtaken(asked, now *state.State, from string) bool {
	key := state.Key(from, originSubject(n.ID))
	before, _ := noticesSeen.Get(asked, key)
	after, _ := noticesSeen.Get(now, key)
	return before != after
}

func followOrigin(v *model.Volume) {
	if c := v.Cache; c.RelativeSize {
		v.SizeBytes = max(uint64(float64(c.OriginSizeBytes)*float64(c.RelativePercent)/100)&^4095, minVolumeBytes)
	}
}

func (n originNotice) receive(tx *state.Tx, from string) {
	for _, v := range volumes.Where(tx.State, func(v model.Volume) bool {
		return v.Cache != nil && v.Cache.Origin.ClusterID == from && v.Cache.Origin.VolumeID == n.ID
	}) {
		v.Cache = new(*v.Cache)
		n.applyTo(&v)
		volumes.Put(tx, v.ID, v)
	}
}

func withoutLink(v model.Volume, chosen func(model.CacheLink) bool) model.Volume {
	v.Caches = slices.DeleteFunc(slices.Clone(v.Caches), chosen)
	return v
}

// receive adds, changes or removes a cache at its origin, if the rules allow it.
func (n *cacheNotice) receive(tx *state.Tx, from string) (originNotice, error) {
	same := func(l model.CacheLink) bool { return l.ClusterID == from && l.VolumeID == n.ID }
	if n.Deleted {
		if v, ok := volumes.First(tx.State, func(v model.Volume) bool { return slices.ContainsFunc(v.Caches, same) }); ok {
			volumes.Put(tx, v.ID, withoutLink(v, same))
		}
		return originNotice{}, nil
	}
	v, link, err := n.resolve(tx.State, from)
	if err != nil {
		return originNotice{}, err
	}
	known := slices.ContainsFunc(v.Caches, same)
	v = withoutLink(v, same)
	switch writers := len(withoutLink(v, func(l model.CacheLink) bool { return !l.Writeback }).Caches); {
	case v.Cache != nil:
		err = model.Errorf(model.Invalid, "Volume %q is itself a cache. Name its origin instead.", v.Name)
	case !known && n.OriginID != "":
		err = model.Errorf(model.NotFound, "The origin no longer has a relationship with this cache. Delete the cache with -force true, and create it again.")
	case !known && !v.Online:
		err = cause.OriginOffline.Errorf(model.WrongState, "The origin volume %q is offline. Bring it online first.", v.Name)
	case len(v.Caches) >= maxCaches:
		err = model.Errorf(model.Limit, "Origin %q has %d caches, which is the limit. Delete one first.", v.Name, maxCaches)
	case n.Writeback && writers >= maxWritebackCaches:
		err = model.Errorf(model.Limit, "Origin %q has %d write-back caches, which is the limit. Turn write-back off on one, or use write-around.", v.Name, maxWritebackCaches)
	case n.Writeback && v.Type == model.DataProtection:
		err = cause.OriginReadOnly.Errorf(model.Invalid, "Origin %q is a data-protection volume, which takes no writes. Use write-around.", v.Name)
	case !known:
		err = adoptGlobalLocking(tx.State, &v, n.GlobalLocking)
	}
	v.Caches = append(v.Caches, link)
	slices.SortStableFunc(v.Caches, func(a, b model.CacheLink) int {
		return cmp.Or(cmp.Compare(a.Vserver, b.Vserver), cmp.Compare(a.Volume, b.Volume))
	})
	volumes.Put(tx, v.ID, v)
	return describeOrigin(tx.State, v), cmp.Or(err, checkRelease(tx.State, n.Writeback))
}

// resolve checks the peering before it looks at the volume, so that a peer learns nothing of Vservers that it has none with.
func (n *cacheNotice) resolve(s *state.State, from string) (v model.Volume, link model.CacheLink, err error) {
	here := settingsOf(s).Cluster
	owner, _ := vservers.First(s, func(x vserverRow) bool { return x.ID == n.OriginVserverID })
	link = model.CacheLink{VserverID: n.VserverID, Writeback: n.Writeback, Endpoint: spec.Endpoint{ClusterID: from, Cluster: here.Name, Vserver: owner.Name, VolumeID: n.ID, Volume: n.Name}}
	if from != here.ID || n.VserverID != owner.ID {
		peering, err := cachePeering(s, owner.Name, owner.ID, n.VserverID, "")
		if err != nil || peering.PeerClusterID != from {
			return v, link, model.Errorf(model.NotPeered, `The Vserver peering is not in force for flexcache at the origin. Check "vserver peer show" on cluster %q.`, here.Name)
		}
		link.Cluster, link.Vserver = peering.PeerCluster, peering.LocalName
	}
	if err := volumeNaming.check("a cache", n.Name); err != nil {
		return v, link, err
	}
	if v, ok := volumes.Get(s, n.OriginID); ok && v.VserverID == owner.ID {
		return v, link, nil
	}
	if v, err = volumeIn(s, model.VolumeRef{Vserver: owner.Name, Name: n.OriginName}); err != nil {
		err = cause.NoOrigin.Errorf(model.NotFound, `The origin volume %q does not exist in Vserver %q. "volume show" on cluster %q lists those that do.`, n.OriginName, owner.Name, here.Name)
	}
	return v, link, err
}

// CleanupCache makes an origin forget a cache that no longer exists. A cluster that has forgotten
// a cache can make another of its name; the one that is meant is then the first, which registered longest ago.
func (c *Client) CleanupCache(ctx context.Context, r model.CacheCleanup) error {
	named := func(l model.CacheLink) bool { return l.Vserver == r.Cache.Vserver && l.Volume == r.Cache.Name }
	v, err := c.changeable(ctx, r.Origin)
	at := slices.IndexFunc(v.Caches, named)
	if err != nil || at < 0 {
		return cmp.Or(err, model.Errorf(model.NotFound, `Origin %q has no cache %q in Vserver %q. "volume flexcache origin show-caches" lists its caches.`, r.Origin.Name, r.Cache.Name, r.Cache.Vserver))
	}
	links, linksErr := askOne(ctx, c.p, askCacheLinks, v)
	xlds, err := askOne(ctx, c.p, askXLDs, v) // a restored configuration may not know that write-back was ever on
	holds := slices.ContainsFunc(xlds, func(x spec.GrantedXLD) bool { return x.Holder.VolumeID == v.Caches[at].VolumeID })
	switch err := cmp.Or(linksErr, err); {
	case err != nil:
		return err
	case slices.ContainsFunc(links, func(l spec.CacheLink) bool { return l.Cache.VolumeID == v.Caches[at].VolumeID && l.Connected }):
		return model.Errorf(model.InUse, `Cache %q is connected, so it still exists. Delete it on cluster %q with "volume flexcache delete".`, r.Cache.Name, v.Caches[at].Cluster)
	case v.Caches[at].Writeback && !r.Force:
		return model.Errorf(model.WrongState, "Cache %q has write-back enabled, and may hold data that the origin lacks. If it is gone for good, add -force-retry true.", r.Cache.Name)
	case holds && !r.Force:
		return model.Errorf(model.WrongState, "Cache %q has XLDs, and may hold data that the origin lacks. If it is gone for good, add -force-retry true.", r.Cache.Name)
	}
	checked := relationshipKey(v.Caches[at].Endpoint)
	return c.change(ctx, r.Origin.Vserver, func(tx *state.Tx) error {
		v, err := volumeIn(tx.State, r.Origin)
		volumes.Put(tx, v.ID, withoutLink(v, func(l model.CacheLink) bool { return relationshipKey(l.Endpoint) == checked }))
		return err
	})
}
