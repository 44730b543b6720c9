package datapath

import (
	"context"
	"errors"

	"flexsh/datapath/internal/cache"
	"flexsh/datapath/spec"
)

// The methods in this file act on a cache that this node stores. Each can be
// repeated, and those that need the origin fail within seconds if it is
// unreachable.

func (n *Node) cache(id string) (*cache.Cache, error) {
	v, err := n.volume(id)
	if err != nil {
		return nil, err
	}
	if v.cache == nil {
		return nil, errors.New(`the volume is not a cache; "volume flexcache show" lists those that are`)
	}
	return v.cache, nil
}

// AwaitConnected returns once a cache's origin has answered afresh.
func (n *Node) AwaitConnected(ctx context.Context, id string) error {
	return act(n.cache, id, func(c *cache.Cache) error { return c.AwaitConnected(ctx) })
}

// Drain flushes everything and returns every XLD. Write-back must be off already.
func (n *Node) Drain(ctx context.Context, id string, progress func(spec.Progress)) error {
	return act(n.cache, id, func(c *cache.Cache) error { return c.Drain(ctx, progress) })
}

// Flush flushes one file, or with an empty path every file. The XLDs stay.
func (n *Node) Flush(ctx context.Context, id, path string, progress func(spec.Progress)) error {
	return act(n.cache, id, func(c *cache.Cache) error { return c.Flush(ctx, path, progress) })
}

// CacheStatus reports a cache's state and counters.
func (n *Node) CacheStatus(id string) (spec.CacheStatus, error) {
	return query(n.cache, id, (*cache.Cache).Status)
}

// DirtyFiles lists a cache's files with changes that the origin lacks.
func (n *Node) DirtyFiles(id string) ([]spec.DirtyFile, error) {
	return query(n.cache, id, (*cache.Cache).DirtyFiles)
}

// CheckPrepopulate reports whether every path of a prepopulation exists.
func (n *Node) CheckPrepopulate(ctx context.Context, id string, p spec.Prepopulate) error {
	return act(n.cache, id, func(c *cache.Cache) error { return c.CheckPrepopulate(ctx, p) })
}

// Prepopulate reads files into a cache.
func (n *Node) Prepopulate(ctx context.Context, id string, p spec.Prepopulate, progress func(spec.Progress)) error {
	return act(n.cache, id, func(c *cache.Cache) error { return c.Prepopulate(ctx, p, progress) })
}

// Orphans lists a cache's orphans, oldest first.
func (n *Node) Orphans(id string) ([]spec.Orphan, error) {
	return query(n.cache, id, (*cache.Cache).Orphans)
}

// RecoverOrphan writes an orphan to a new file and keeps the orphan. It returns
// the ranges that can no longer be had, which read as zeros.
func (n *Node) RecoverOrphan(ctx context.Context, id string, orphanID uint64, destination string) (missing []spec.ByteRange, err error) {
	err = act(n.cache, id, func(c *cache.Cache) error {
		ranges, err := c.RecoverOrphan(ctx, orphanID, destination)
		for _, r := range ranges {
			missing = append(missing, spec.ByteRange{Offset: r.Start, Length: r.Len()})
		}
		return err
	})
	return missing, err
}

// DeleteOrphan deletes an orphan.
func (n *Node) DeleteOrphan(id string, orphanID uint64) error {
	return act(n.cache, id, func(c *cache.Cache) error { return c.DeleteOrphan(orphanID) })
}
