// Package cache serves a sparse copy of an origin volume, in write-around or
// write-back mode.
//
// Invariants:
//  1. A file is served from the store only while the cache holds its XLD, or a
//     data delegation of the present session under a live lease. The exceptions
//     are in txn.usable and txn.leadsToHeldFile, and arise only when cut off.
//  2. A file's cached bytes are those of its recorded version plus this cache's
//     own later changes. Bytes that are not marked as cached are zero.
//  3. While a change of its own is on its way to the origin, the cache serves
//     nothing that the change touches (see claim).
//  4. What a callback took away, no earlier reply gives back (see fence).
//  5. Dirty bytes are never dropped: they are flushed, removed with their file,
//     cut by a truncation, or set aside as an orphan.
//  6. Dirty bytes never exceed the credit that the origin has set aside.
//  7. Data is durable here before it is flushed. The intent to return an XLD,
//     or to remove its file, is durable before the origin hears of it, and a
//     file that may no longer be held takes no write after a restart.
//  8. A flush that fails leaves its file held and served, with only the pages
//     that could not be flushed still dirty.
//
// Those of locks are in locks.go.
package cache

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

// Limits on what is in flight to the origin at one time.
const (
	maxChanges       = 256
	maxFileChanges   = 64
	maxProbes        = 256 // changes that were blocked when last tried
	maxFlushBytes    = 32 << 20
	maxPrefetchBytes = 64 << 20
	maxCallbacks     = 1024
	// A few requests for attributes at a time have room for the file itself, if it is small.
	maxWholeFiles  = 4
	wholeFileBytes = 32 << 10
)

// Config is a cache's desired state. Volume.Origin is set.
type Config struct {
	Volume     spec.Volume
	Thresholds spec.Thresholds
}

// Env is what a cache needs from its node.
type Env struct {
	Clock  *clock.Clock
	Events func(spec.Event)
	Link   wire.Link
}

// Cache is an open cache volume. It implements vfs.FS.
type Cache struct {
	env      Env
	store    *store.Store
	config   atomic.Pointer[Config]
	verifier uint64
	locks    *locks.Table
	faults   store.Faults
	records  store.Memo[record]
	ahead    content.Ahead

	changeSlots, probeSlots, flushBytes, prefetchBytes, callbackSlots, wholeSlots *semaphore.Weighted
	// granting counts the requests under way that may bring an XLD.
	granting atomic.Int64
	// scrubbing is held while the flush scrubber runs.
	scrubbing sync.Mutex

	// mu guards the fields below. It is taken inside transactions, never around one.
	mu           sync.Mutex
	link         linkState
	fences       fences
	routes       routes
	files        map[vfs.Inode]*file
	streams      map[vfs.Inode]*stream
	changes      map[uint64]bool         // IDs of changes whose outcome is unknown
	modified     map[vfs.Inode]bool      // held files changed since the last renewal
	refused      map[vfs.Inode]time.Time // files whose XLD is not worth asking for until then
	recency      recency
	cramped      bool // eviction cannot make room
	stats        stats
	nextScrub    time.Time // by the node's clock
	lockStates   map[vfs.Inode]*lockState
	reportWanted bool // a renewal has been asked for, to report locks, and has not begun
	// changed is closed whenever the link, a hold, the credit or the free space changes.
	changed chan struct{}

	ctx                context.Context
	stop               context.CancelFunc
	renewNow, evictNow chan struct{}
	tasks              sync.WaitGroup
}

// Open serves the cache in s. The store stays the caller's to close, after Close.
func Open(s *store.Store, config Config, env Env) (*Cache, error) {
	now := env.Clock.Now()
	c := &Cache{
		env: env, store: s, verifier: s.Stamp(),
		records: store.Memo[record]{Table: recordTable, Clone: (*record).clone}, ahead: content.Ahead{Store: s},
		changeSlots: semaphore.NewWeighted(maxChanges), probeSlots: semaphore.NewWeighted(maxProbes),
		flushBytes: semaphore.NewWeighted(maxFlushBytes), wholeSlots: semaphore.NewWeighted(maxWholeFiles),
		prefetchBytes: semaphore.NewWeighted(maxPrefetchBytes), callbackSlots: semaphore.NewWeighted(maxCallbacks),
		fences: newFences(), routes: newRoutes(), recency: recency{files: map[vfs.Inode]*resident{}},
		files: map[vfs.Inode]*file{}, streams: map[vfs.Inode]*stream{}, changes: map[uint64]bool{},
		modified: map[vfs.Inode]bool{}, refused: map[vfs.Inode]time.Time{},
		nextScrub: now.Add(config.Thresholds.CacheScrubInterval),
		changed:   make(chan struct{}), renewNow: make(chan struct{}, 1), evictNow: make(chan struct{}, 1),
	}
	// Revocations are not made durable, so nothing from the last run may be served
	// until the origin has been asked or has surely given up on this cache.
	c.link.expires = now.Add(config.Thresholds.Lease)
	c.config.Store(&config)
	if err := c.view(c.load); err != nil {
		return nil, err
	}
	if undone := s.Undone(); undone != "" {
		c.event(spec.Notice, "volume.changesUndone", "%s", undone)
	}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.spawn(c.keepAlive)
	c.spawn(c.runScrubbers)
	return c, nil
}

func (c *Cache) load(t *txn) error {
	c.loadLocks(t)
	for _, r := range store.Records[record](t.Tx, recordTable, "") {
		c.recency.note(r.inode(), r.bytes())
	}
	for id := range content.Files(t.Tx) {
		c.recency.setHasData(vfs.Inode(id), true) // an orphan's ID is no file's, and is ignored
		c.recency.touch(vfs.Inode(id))
	}
	for r := range t.heldFiles() {
		if !r.Hold.Returning {
			c.routes.add(t.route(r.inode()), 1)
		}
	}
	return nil
}

// Close stops the cache's work and ends its waits. Dirty data stays in the store.
func (c *Cache) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.tasks.Wait()
}

// Configure changes the desired state. It never waits.
func (c *Cache) Configure(config Config) {
	old := c.config.Swap(&config)
	c.mu.Lock()
	defer c.mu.Unlock()
	if interval := config.Thresholds.CacheScrubInterval; interval != old.Thresholds.CacheScrubInterval {
		c.nextScrub = c.env.Clock.Now().Add(interval)
	}
	clear(c.refused)
	c.announce()
	signal(c.evictNow)
	signal(c.renewNow)
}

func (c *Cache) writeback() bool { return c.config.Load().Volume.Origin.Writeback }

func (c *Cache) now() vfs.Time { return vfs.Time(c.env.Clock.Now().UnixNano()) }

// spawn runs a task that Close waits for. It is false once the cache is closing.
func (c *Cache) spawn(task func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spawnLocked(task)
}

func (c *Cache) spawnLocked(task func()) bool {
	if c.ctx.Err() != nil {
		return false
	}
	c.tasks.Go(task)
	return true
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// announce wakes everything that waits for a change. The caller holds mu.
func (c *Cache) announce() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// nextChange must be called before looking at the state to be waited on.
func (c *Cache) nextChange() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.changed
}

// await is vfs.Await that also ends when the cache closes.
func (c *Cache) await(ctx context.Context, done <-chan struct{}, what string) error {
	vfs.NoteWait(ctx, what)
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return &vfs.WaitError{For: what}
	case <-c.ctx.Done():
		return store.ErrClosed
	}
}

func (c *Cache) event(severity spec.Severity, name, format string, args ...any) {
	v := &c.config.Load().Volume
	text := fmt.Sprintf("Cache %q in Vserver %q: ", v.Name, v.Vserver) + fmt.Sprintf(format, args...)
	c.env.Events(spec.Event{Severity: severity, Name: name, Text: text})
}

// hint is an error that only steers an operation within this package.
type hint string

func (h hint) Error() string { return string(h) }

const (
	errAgain     hint = "the state changed; look again"
	errNotHeld   hint = "the cache does not hold the XLD"
	errFrozen    hint = "the file is frozen for a flush"
	errReturning hint = "the XLD is on its way back"
	errNoCredit  hint = "the origin has set no space aside"
	errFull      hint = "the cache is full"
)

// isFailure reports whether err says that something cannot be done, rather than not yet.
func isFailure(err error) bool {
	_, steering := errors.AsType[hint](err)
	_, waiting := errors.AsType[*vfs.WaitError](err)
	return err != nil && !steering && !waiting
}

// noteFault raises an event for an error that is the disk's doing.
func (c *Cache) noteFault(err error) error {
	if isFailure(err) && c.faults.IsNews(err) {
		c.event(spec.Alert, "volume.ioError", "a request failed: %v.", err)
	}
	return err
}
