package cache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

const (
	// progressEvery is how often a long operation reports.
	progressEvery = 100 * time.Millisecond
	// flushFiles is how many files an administrator's flush works on at once.
	flushFiles = 256
)

// causeOf returns why ctx ended in place of an error that only says it did.
func causeOf(ctx context.Context, err error) error {
	if _, waiting := errors.AsType[*vfs.WaitError](err); waiting && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// Drain flushes everything and returns every XLD. Write-back must be off already.
func (c *Cache) Drain(ctx context.Context, report func(spec.Progress)) error {
	if err := c.AwaitConnected(ctx); err != nil {
		return err
	}
	ctx, done := c.whileReachable(ctx)
	defer done()
	var progress spec.Progress
	for wait := time.Millisecond; ; wait = min(2*wait, progressEvery) {
		// This is read first: a request that ends later has installed its XLD by then.
		granting := c.granting.Load()
		var files, bytes uint64
		err := c.view(func(t *txn) error {
			for r := range t.heldFiles() {
				files, bytes = files+1, bytes+r.Hold.dirtyBytes()
				c.mu.Lock()
				c.startReturn(r.inode(), wire.EvictNone)
				f := c.files[r.inode()]
				var failure error
				if f != nil {
					failure = f.flushErr
				}
				c.mu.Unlock()
				if failure != nil {
					return fmt.Errorf("%w: %q cannot be flushed: %w", vfs.ErrIO, t.route(r.inode()).Path(), failure)
				}
			}
			return nil
		})
		progress.TotalFiles, progress.TotalBytes = max(progress.TotalFiles, files), max(progress.TotalBytes, bytes)
		progress.Files, progress.Bytes = progress.TotalFiles-files, progress.TotalBytes-bytes
		if report(progress); err != nil || files == 0 && granting == 0 {
			return err
		}
		if !pause(ctx, wait) {
			return context.Cause(ctx)
		}
	}
}

// Flush makes stable at the origin every change acknowledged before the call,
// to one file or, if path is empty, to all. The XLDs stay.
func (c *Cache) Flush(ctx context.Context, path string, report func(spec.Progress)) error {
	ctx, done := c.whileReachable(ctx)
	defer done()
	var only vfs.Inode
	if path != "" {
		attr, err := vfs.Resolve(ctx, c, path)
		if err == nil {
			err = attr.CheckRegular()
		}
		if err != nil {
			return fmt.Errorf("cannot flush %q: %w; name a file by its path from the volume's root", path, causeOf(ctx, err))
		}
		only = attr.ID.Inode
	}
	var dirty []*record
	var progress spec.Progress
	err := c.view(func(t *txn) error {
		for r := range t.heldFiles() {
			if r.Hold.isDirty() && (only == 0 || only == r.inode()) {
				dirty = append(dirty, r)
				progress.TotalFiles, progress.TotalBytes = progress.TotalFiles+1, progress.TotalBytes+r.Hold.dirtyBytes()
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	c.mu.Lock()
	before := c.stats.FlushedBytes
	c.mu.Unlock()
	return causeOf(ctx, reporting(report, func() spec.Progress {
		c.mu.Lock()
		defer c.mu.Unlock()
		if progress.Bytes = min(c.stats.FlushedBytes-before, progress.TotalBytes); progress.Files == progress.TotalFiles {
			progress.Bytes = progress.TotalBytes
		}
		return progress
	}, func() error {
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(flushFiles)
		for _, r := range dirty {
			group.Go(func() error {
				err := c.flushAndWait(ctx, r.inode())
				if err == nil {
					c.mu.Lock()
					defer c.mu.Unlock()
					progress.Files++
				}
				return err
			})
		}
		return group.Wait()
	}))
}

// flushAndWait flushes a file, and waits too if its last bytes are travelling with its XLD.
func (c *Cache) flushAndWait(ctx context.Context, inode vfs.Inode) error {
	f, done := c.working(inode)
	defer done()
	if err := c.flush(ctx, f, flushEverything); err != nil {
		return err
	}
	return retry(ctx, func() error {
		changed := c.nextChange()
		r, _, err := c.peek(inode)
		if r.held() && r.Hold.Returning {
			return c.awaitReturn(ctx, changed)
		}
		return err
	})
}

// reporting runs work, and reports its progress now and then and at the end.
func reporting(report func(spec.Progress), progress func() spec.Progress, work func() error) error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	ticker := time.NewTicker(progressEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			report(progress())
		case err := <-result:
			report(progress())
			return err
		}
	}
}
