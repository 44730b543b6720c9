package controlplane

import (
	"cmp"
	"context"
	"path"
	"slices"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var globalLockingRelease = model.Release{Generation: 9, Major: 10, Minor: 1}

// FileLocks returns the locks other than XLDs, by volume ID. Paths are from the volume's root.
func (c *Client) FileLocks(ctx context.Context, of []model.Volume) (map[string][]spec.FileLock, error) {
	return ask(ctx, c.p, askFileLocks, c.visible(of, nil))
}

// BreakLocks ends the chosen locks on a file. At an origin that includes a cache's XLD.
func (c *Client) BreakLocks(ctx context.Context, r model.LockBreak) error {
	v, err := c.changeable(ctx, r.Volume)
	if err != nil {
		return err
	}
	locks, err := askOne(ctx, c.p, askFileLocks, v)
	if v.Cache == nil && err == nil {
		var xlds []spec.GrantedXLD
		xlds, err = askOne(ctx, c.p, askXLDs, v)
		for _, x := range xlds {
			locks = append(locks, spec.FileLock{Path: x.Path, Inode: x.Inode, Protocol: spec.LockFlexCache})
		}
	}
	chosen := spec.LockBreak{Protocol: r.Protocol, Client: r.Client}
	for _, l := range locks {
		if chosen.Inode = l.Inode; path.Join(v.Junction.Path, l.Path) == path.Clean(r.Path) && chosen.Selects(l.Protocol, l.Client) {
			_, err := c.p.order(ctx, doBreakLock, v, order{Break: chosen})
			return err
		}
	}
	where := ""
	if v.Cache != nil {
		where = " A cache's XLD is broken at its origin."
	}
	return cmp.Or(err, model.Errorf(model.NotFound, `There is no such lock on %q. The path begins with the junction path %q; "vserver locks show" lists the locks.%s`, r.Path, v.Junction.Path, where))
}

func checkGlobalLocking(s *state.State, on bool) error {
	if c := settingsOf(s).Cluster; on && c.Release.Before(globalLockingRelease) {
		return model.Errorf(model.Unsupported, "Global file locking needs release %v or later, and cluster %q runs %v. Upgrade it.", globalLockingRelease, c.Name, c.Release)
	}
	return nil
}

// adoptGlobalLocking lets an origin's first cache choose, and makes later ones agree.
func adoptGlobalLocking(s *state.State, origin *model.Volume, on bool) error {
	if len(origin.Caches) > 0 && origin.GlobalLocking != on {
		return model.Errorf(model.Invalid, `The caches of origin %q have -is-global-file-locking-enabled %v, and all must agree. Give the same, or change it there with "volume flexcache origin config modify".`, origin.Name, origin.GlobalLocking)
	}
	origin.GlobalLocking = on
	return checkGlobalLocking(s, on)
}

// mayChangeGlobalLocking needs every cache connected, since each must learn of the change.
func (c *Client) mayChangeGlobalLocking(ctx context.Context, v model.Volume, on *bool) error {
	switch {
	case on == nil || *on == v.GlobalLocking:
		return nil
	case len(v.Caches) == 0:
		return model.Errorf(model.Invalid, `Volume %q is not an origin. Global file locking is chosen by its first cache, in "volume flexcache create".`, v.Name)
	}
	links, err := askOne(ctx, c.p, askCacheLinks, v)
	if i := slices.IndexFunc(links, func(l spec.CacheLink) bool { return !l.Connected }); i >= 0 {
		return model.Errorf(model.Unavailable, "Cache %q of cluster %q is not connected. Global file locking changes only while every cache is; restore the link first.", links[i].Cache.Volume, links[i].Cache.Cluster)
	}
	return cmp.Or(err, checkGlobalLocking(c.p.now(), *on))
}
