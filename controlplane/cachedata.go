package controlplane

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

// CacheStatuses returns caches' state by volume ID. The error names a node that did not answer.
func (c *Client) CacheStatuses(ctx context.Context, of []model.Volume) (map[string]spec.CacheStatus, error) {
	return ask(ctx, c.p, askCacheStatus, c.visible(of, isCache))
}

// DirtyFiles is like CacheStatuses.
func (c *Client) DirtyFiles(ctx context.Context, of []model.Volume) (map[string][]spec.DirtyFile, error) {
	return ask(ctx, c.p, askDirtyFiles, c.visible(of, isCache))
}

// Orphans is like CacheStatuses.
func (c *Client) Orphans(ctx context.Context, of []model.Volume) (map[string][]spec.Orphan, error) {
	return ask(ctx, c.p, askOrphans, c.visible(of, isCache))
}

// CacheLinks is like CacheStatuses, for origins.
func (c *Client) CacheLinks(ctx context.Context, of []model.Volume) (map[string][]spec.CacheLink, error) {
	return ask(ctx, c.p, askCacheLinks, c.visible(of, notCache))
}

// XLDs is like CacheLinks. Paths are from the volume's root.
func (c *Client) XLDs(ctx context.Context, of []model.Volume) (map[string][]spec.GrantedXLD, error) {
	return ask(ctx, c.p, askXLDs, c.visible(of, notCache))
}

// FlushCache flushes one file, or with an empty path all.
func (c *Client) FlushCache(ctx context.Context, ref model.VolumeRef, file string) (model.Job, error) {
	return c.startOrder(ctx, flushJob, "Flush cache", ref, order{Path: file}, func(_ *state.State, v model.Volume) error { return mustBeCache(v) })
}

// junctionHint explains a path that is missing because it goes through a junction:
// the cache's own, its origin's, or one inside the origin volume.
func (p *Plane) junctionHint(ctx context.Context, v model.Volume, paths []string) string {
	origin, _ := p.askOrigin(ctx, v.ID) // without an answer there is only less to say
	for _, each := range paths {
		for _, junction := range append(origin.Junctions, v.Junction.Path) {
			if len(junction) > 1 && strings.HasPrefix(path.Join("/", each)+"/", junction+"/") {
				return fmt.Sprintf(" %q is a junction, not a directory of the origin volume.", junction)
			}
		}
	}
	return ""
}

// Prepopulate reads files into a cache.
func (c *Client) Prepopulate(ctx context.Context, ref model.VolumeRef, p spec.Prepopulate) (model.Job, error) {
	v, err := c.changeable(ctx, ref)
	if err := cmp.Or(err, mustBeCache(v), online(v)); err != nil {
		return model.Job{}, err
	}
	if len(p.Paths) == 0 {
		return model.Job{}, cause.NoPaths.Errorf(model.Invalid, `The list of paths is empty. Give "/" for the whole volume.`)
	}
	if _, err := c.p.order(ctx, doCheckPrepopulate, v, order{Prepopulate: p}); err != nil {
		if model.AsError(err).Cause == string(cause.NoSuchPath) {
			return model.Job{}, fmt.Errorf("%w%s", err, c.p.junctionHint(ctx, v, p.Paths))
		}
		return model.Job{}, err
	}
	return c.startOrder(ctx, prepopulateJob, "Prepopulate cache", ref, order{Prepopulate: p}, func(s *state.State, v model.Volume) error {
		if id, busy := runningOn(s, v, prepopulateJob); busy {
			return cause.Prepopulating.Errorf(model.Busy, `Job %d is prepopulating cache %q already. Wait for it, or run "job stop -id %[1]d".`, id, v.Name)
		}
		return nil
	})
}

func (c *Client) orphanAt(ctx context.Context, ref model.VolumeRef, file string, id uint64) (model.Volume, uint64, error) {
	v, err := c.changeable(ctx, ref)
	if err := cmp.Or(err, mustBeCache(v)); err != nil {
		return v, 0, err
	}
	all, err := askOne(ctx, c.p, askOrphans, v)
	all = slices.DeleteFunc(all, func(o spec.Orphan) bool { return o.Path != path.Join("/", file) || id != 0 && o.ID != id })
	switch {
	case err != nil:
		return v, 0, err
	case len(all) == 0:
		return v, 0, model.Errorf(model.NotFound, `Cache %q has no orphan of %q. Paths start at the volume's root; "volume flexcache orphan show" lists them.`, v.Name, file)
	case len(all) > 1:
		return v, 0, model.Errorf(model.Invalid, "%q has %d orphans. Say which with -id.", file, len(all))
	}
	return v, all[0].ID, nil
}

// RecoverOrphan writes an orphan to a new file. An id of 0 takes the only orphan of that path.
func (c *Client) RecoverOrphan(ctx context.Context, ref model.VolumeRef, file string, id uint64, destination string) (missing []spec.ByteRange, err error) {
	v, id, err := c.orphanAt(ctx, ref, file, id)
	if err != nil {
		return nil, err
	}
	out, err := c.p.order(ctx, doRecoverOrphan, v, order{Number: id, Path: destination})
	return out.Missing, err
}

// DeleteOrphan deletes an orphan, chosen as for RecoverOrphan.
func (c *Client) DeleteOrphan(ctx context.Context, ref model.VolumeRef, file string, id uint64) error {
	v, id, err := c.orphanAt(ctx, ref, file, id)
	if err == nil {
		_, err = c.p.order(ctx, doDeleteOrphan, v, order{Number: id})
	}
	return err
}

// Connections returns this cluster's end of each relationship, by node.
func (c *Client) Connections(ctx context.Context) (all []model.Connection, err error) {
	view, err := c.View(ctx)
	if err != nil {
		return nil, err
	}
	related := c.visible(view.Volumes(), func(v model.Volume) bool { return v.Cache != nil || len(v.Caches) > 0 })
	// A node that does not answer leaves its connections unknown.
	statuses, _ := c.CacheStatuses(ctx, related)
	links, _ := ask(ctx, c.p, askCacheLinks, c.visible(related, notCache))
	add := func(v model.Volume, remote spec.Endpoint, known, connected bool) {
		status := map[[2]bool]string{{true, true}: "connected", {true, false}: "disconnected"}[[2]bool{known, connected}]
		all = append(all, model.Connection{Node: v.Node, Volume: v.Ref(), Remote: remote, RemoteIsOrigin: v.Cache != nil, Status: cmp.Or(status, "unknown")})
	}
	for _, v := range related {
		if status, known := statuses[v.ID]; v.Cache != nil {
			add(v, v.Cache.Origin, known, status.Connected)
		}
		for _, link := range v.Caches {
			live, known := links[v.ID]
			add(v, link.Endpoint, known, slices.ContainsFunc(live, func(l spec.CacheLink) bool { return l.Cache.VolumeID == link.VolumeID && l.Connected }))
		}
	}
	slices.SortStableFunc(all, func(a, b model.Connection) int { return cmp.Compare(a.Node, b.Node) })
	return all, nil
}
