package cache

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

const (
	// walkers is how many directories are listed at once.
	walkers = 16
	// walkPage is how many entries are asked for at a time.
	walkPage = 1024
)

// CheckPrepopulate reports whether every path of a prepopulation exists.
func (c *Cache) CheckPrepopulate(ctx context.Context, p spec.Prepopulate) error {
	// A link that has just failed is noticed soon enough, without the round trips of a renewal.
	if c.connection() == nil {
		if err := c.AwaitConnected(ctx); err != nil {
			return err
		}
	}
	ctx, done := c.whileReachable(ctx)
	defer done()
	var absent []string
	for _, paths := range [][]string{p.Paths, p.Exclude} {
		for _, name := range paths {
			_, err := vfs.Resolve(ctx, c, name)
			if errors.Is(err, vfs.ErrNotFound) || errors.Is(err, vfs.ErrNotDir) {
				absent = append(absent, name)
			} else if err != nil {
				return fmt.Errorf("cannot look up %q: %w", name, causeOf(ctx, err))
			}
		}
	}
	if len(absent) == 0 {
		return nil
	}
	origin := c.config.Load().Volume.Origin
	// The first sentence is ONTAP's, for scripts that match it.
	return spec.MissingPathsError(fmt.Sprintf(`Path(s) %q does not exist in origin volume %q in Vserver %q. Paths start at the origin volume's root, so leave out its junction path.`,
		strings.Join(absent, ", "), origin.Volume, origin.Vserver))
}

// prepopulation is one walk that reads files into the cache.
type prepopulation struct {
	c        *Cache
	recurse  bool
	excluded map[string]bool
	group    *errgroup.Group
	walkers  *semaphore.Weighted
	window   *semaphore.Weighted // bytes in flight

	mu       sync.Mutex
	progress spec.Progress
}

// Prepopulate reads files into the cache. What is cached already is not read again.
func (c *Cache) Prepopulate(ctx context.Context, p spec.Prepopulate, report func(spec.Progress)) error {
	if err := c.CheckPrepopulate(ctx, p); err != nil {
		return err
	}
	ctx, done := c.whileReachable(ctx)
	defer done()
	config := c.config.Load()
	group, groupCtx := errgroup.WithContext(ctx)
	w := &prepopulation{
		c: c, recurse: p.Recurse, excluded: map[string]bool{}, group: group, walkers: semaphore.NewWeighted(walkers),
		window: semaphore.NewWeighted(int64(max(min(config.Thresholds.ReadAheadBytes, config.Volume.SizeBytes/8), vfs.MaxIO))),
	}
	for _, name := range p.Exclude {
		w.excluded[path.Join("/", name)] = true
	}
	group.Go(func() error {
		for _, name := range p.Paths {
			attr, err := vfs.Resolve(groupCtx, c, name)
			if err == nil {
				err = w.visit(groupCtx, path.Join("/", name), &attr)
			}
			if err := failureAt(name, err); err != nil {
				return err
			}
		}
		return nil
	})
	return causeOf(ctx, reporting(report, func() spec.Progress {
		w.mu.Lock()
		defer w.mu.Unlock()
		return w.progress
	}, group.Wait))
}

// failureAt names the path of an error. A file that vanishes during the walk is none.
func failureAt(name string, err error) error {
	if err == nil || errors.Is(err, vfs.ErrStale) || errors.Is(err, vfs.ErrNotFound) {
		return nil
	}
	return fmt.Errorf("cannot read %q: %w", name, err)
}

func (w *prepopulation) visit(ctx context.Context, name string, attr *vfs.Attr) error {
	switch {
	case w.excluded[name]:
		return nil
	case attr.Type == vfs.Regular:
		return w.read(ctx, name, attr)
	case attr.Type != vfs.Directory:
		return nil
	case !w.walkers.TryAcquire(1):
		return w.walk(ctx, name, attr.ID)
	}
	w.group.Go(func() error {
		defer w.walkers.Release(1)
		return failureAt(name, w.walk(ctx, name, attr.ID))
	})
	return nil
}

func (w *prepopulation) walk(ctx context.Context, name string, dir vfs.FileID) error {
	for cookie := uint64(0); ; {
		list, err := w.c.ReadDir(ctx, vfs.Cred{}, dir, cookie, walkPage, true)
		if err != nil {
			return err
		}
		for _, e := range list.Entries {
			cookie = e.Cookie
			if err := w.visitEntry(ctx, path.Join(name, e.Name), e); err != nil {
				return err
			}
		}
		if list.EOF {
			return nil
		}
	}
}

func (w *prepopulation) visitEntry(ctx context.Context, name string, e vfs.Entry) error {
	if e.Attr == nil {
		attr, err := w.c.GetAttr(ctx, e.File)
		if e.Attr = &attr; err != nil {
			return failureAt(name, err)
		}
	}
	if e.Attr.Type == vfs.Directory && !w.recurse {
		return nil
	}
	return failureAt(name, w.visit(ctx, name, e.Attr))
}

// read starts to fetch a file, as fast as the window allows.
func (w *prepopulation) read(ctx context.Context, name string, attr *vfs.Attr) error {
	remaining := attr.Size
	count := func(bytes uint64) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.progress.Bytes += bytes
		if remaining -= bytes; remaining == 0 {
			w.progress.Files++
		}
	}
	if attr.Size == 0 {
		count(0)
	}
	for offset := uint64(0); offset < attr.Size; {
		// The answer about one part of a hole makes all of it cached.
		if end := min(w.c.cachedTo(attr.ID.Inode, offset), attr.Size); end > offset {
			count(end - offset)
			offset = end
			continue
		}
		span := content.Span(offset, attr.Readable(offset, vfs.MaxIO))
		offset = span.End
		weight := int64(max(span.Len(), fetchAlign))
		if w.window.Acquire(ctx, weight) != nil {
			return &vfs.WaitError{For: w.c.originState()}
		}
		w.group.Go(func() error {
			defer w.window.Release(weight)
			err := retry(ctx, func() error { return w.c.fetchMissing(ctx, attr.ID.Inode, span) })
			if err == nil {
				count(span.Len())
			}
			return failureAt(name, err)
		})
	}
	return nil
}

// cachedTo returns how far a file is cached and usable from an offset on.
func (c *Cache) cachedTo(inode vfs.Inode, offset uint64) (end uint64) {
	// A store that cannot be read fails the fetch that follows.
	_ = c.view(func(t *txn) error {
		if have := t.cached(uint64(inode)).covered(content.Span(offset, 1)); have != nil && t.usable(t.record(inode)) {
			end = have[0].End
		}
		return nil
	})
	return max(end, offset)
}
