package cache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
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
	returns := map[vfs.Inode]*handBack{}
	for wait := time.Millisecond; ; wait = min(2*wait, progressEvery) {
		// This is read first: a request that ends later has installed its XLD by then.
		granting := c.granting.Load()
		var files, bytes uint64
		err := c.view(func(t *txn) error {
			for r := range t.heldFiles() {
				files, bytes = files+1, bytes+r.Hold.dirtyBytes()
				c.mu.Lock()
				back := returns[r.inode()]
				failed := back != nil && back.failed()
				if !failed {
					returns[r.inode()] = c.startReturn(r.inode(), wire.EvictNone)
				}
				c.mu.Unlock()
				if failed {
					return fmt.Errorf("%w: %q cannot be flushed: %w", vfs.ErrIO, t.route(r.inode()).Path(), back.failure)
				}
			}
			return nil
		})
		progress.TotalFiles, progress.TotalBytes = max(progress.TotalFiles, files), max(progress.TotalBytes, bytes)
		progress.Files, progress.Bytes = progress.TotalFiles-files, progress.TotalBytes-bytes
		if report(progress); err != nil || files == 0 && granting == 0 {
			return err
		}
		if !clock.Pause(ctx, wait) {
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
	var orphans uint64
	err := c.view(func(t *txn) error {
		orphans = t.lastOrphan()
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
		// One file that fails does not stop the others.
		var group errgroup.Group
		group.SetLimit(flushFiles)
		for _, r := range dirty {
			group.Go(func() error {
				err := c.flushAndWait(ctx, r.inode(), orphans)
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

// flushAndWait flushes a file, and waits too if its last bytes are travelling
// with its XLD. It fails if they were set aside instead, in an orphan numbered above known.
func (c *Cache) flushAndWait(ctx context.Context, inode vfs.Inode, known uint64) error {
	f, done := c.working(inode)
	defer done()
	err := retry(ctx, func() error {
		changed := c.nextChange()
		if err := c.flush(ctx, f, flushEverything); !errors.Is(err, errReturning) {
			return err
		}
		return c.awaitReturn(ctx, changed)
	})
	if err != nil {
		return err
	}
	return c.view(func(t *txn) error {
		for _, o := range store.Records[orphan](t.Tx, orphanTable, orphanKey(known+1)) {
			if o.Attr.ID.Inode == inode {
				return fmt.Errorf(`%w: the XLD on %q was revoked before it was flushed; see "volume flexcache orphan show"`, vfs.ErrIO, o.Path)
			}
		}
		return nil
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
