// Package origin serves a volume to its own clients and to its caches, and
// keeps them coherent.
//
// Every operation runs as one transaction that commits only if no delegation
// stands in its way. If one does, the transaction is undone, the holders are
// called back, and the operation runs again. No lock is held while waiting, so
// one file's recall never delays another file.
//
// Invariants, true between any two transactions:
//  1. A file has at most one XLD, and while it has one no cache has a data
//     delegation on it.
//  2. No transaction commits that saw a file whose XLD is elsewhere.
//  3. No transaction commits that changed a file on which another cache, in a
//     session that has not ended, has a data delegation.
//  4. A flush is applied only under the current epoch, and never after a flush
//     of a later round.
//  5. Nothing is said to a cache before it is durable, delegations included.
//  6. The origin's clients cannot use space that is set aside as credit.
//  7. An XLD ends only when its holder returns it, disowns it or names it in the
//     removal of its file, or by an administrator's hand. A flush that fails
//     leaves it in place, and fails those who waited for it.
//
// Those of locks are in locks.go.
package origin

import (
	"container/list"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
)

// Tables of this package. Snapshots cover none of them.
const (
	peerTable       = "p" // cache's volume ID: peerRecord
	xldTable        = "x" // inode: xldRecord
	delegationTable = "d" // inode, slot: the delegation's number
	replyTable      = "r" // slot, change ID: wire.Reply
	brokenTable     = "k" // slot, epoch: the file's version when its XLD was revoked
)

// Config is an origin's desired state.
type Config struct {
	Volume     spec.Volume
	Thresholds spec.Thresholds
}

// Env is what an origin needs from its node.
type Env struct {
	Clock  *clock.Clock
	Events func(spec.Event)
	Trace  func(spec.Message) // may be nil
	// ClusterID names the origin's cluster in traces.
	ClusterID string
}

// Origin is an open volume. It implements vfs.FS.
type Origin struct {
	env      Env
	store    *store.Store
	volume   *volume.Volume
	config   atomic.Pointer[Config]
	verifier uint64
	faults   store.Faults
	returns  sync.Map // see orderReplies

	// These mirror the store: they change only on commit, and are read only
	// within a transaction.
	peers map[uint64]*peer // by slot
	xlds  map[vfs.Inode]*xld
	locks *locks.Table
	sites map[vfs.Inode]map[*peer]siteLocks

	// mu guards what lives in memory alone. It is taken inside transactions,
	// never around one.
	mu            sync.Mutex
	waiters       map[vfs.Inode][]*call // oldest first
	idle          []list.List           // XLDs not under recall, least recently used first, by constituent
	heldBack      map[vfs.Inode]holdBack
	bars          map[bar]time.Time // and when each lapses
	noXLDs        int               // snapshots and restores under way
	noDelegations int               // restores under way
	nextScrub     time.Time
	full          bool

	ctx     context.Context
	stop    context.CancelFunc
	wake    chan struct{}
	stopped sync.WaitGroup
}

// Open serves the volume in s. The store stays the caller's to close, after Close.
func Open(s *store.Store, config Config, env Env) (*Origin, error) {
	v, err := volume.Open(s, env.Clock)
	if err != nil {
		return nil, err
	}
	o := &Origin{
		env: env, store: s, volume: v, verifier: s.Stamp(),
		peers: map[uint64]*peer{}, xlds: map[vfs.Inode]*xld{},
		waiters: map[vfs.Inode][]*call{}, heldBack: map[vfs.Inode]holdBack{}, bars: map[bar]time.Time{},
		idle:      make([]list.List, max(config.Volume.Constituents, 1)),
		nextScrub: env.Clock.Now().Add(config.Thresholds.OriginScrubInterval),
		wake:      make(chan struct{}, 1),
	}
	o.config.Store(&config)
	if err := v.View(o.load); err != nil {
		return nil, err
	}
	if undone := s.Undone(); undone != "" {
		o.event(spec.Notice, "volume.changesUndone", "%s", undone)
	}
	o.ctx, o.stop = context.WithCancel(context.Background())
	o.stopped.Go(o.runTimers)
	return o, nil
}

// load reads the sessions and XLDs. A cache's lease may have been renewed just
// before the last run ended, so each gets a whole one.
func (o *Origin) load(tx *volume.Tx) error {
	now := o.env.Clock.Now()
	for key, record := range store.Records[peerRecord](tx.Tx, peerTable, "") {
		p := newPeer(key[len(peerTable):], *record)
		p.expires = now.Add(record.Lease)
		o.peers[record.Slot] = p
	}
	for key, record := range store.Records[xldRecord](tx.Tx, xldTable, "") {
		p := o.peers[record.Slot]
		if p == nil {
			return fmt.Errorf("%w: an XLD has no holder", store.ErrDamaged)
		}
		o.addXLD(&xld{xldRecord: *record, inode: vfs.Inode(store.Number(key, 0)), peer: p})
	}
	return o.loadLocks(tx)
}

// Close stops the origin's timers and ends its waits.
func (o *Origin) Close() {
	o.stop()
	o.stopped.Wait()
}

// Configure changes the desired state. It never waits.
func (o *Origin) Configure(config Config) {
	old := o.config.Swap(&config)
	if interval := config.Thresholds.OriginScrubInterval; interval != old.Thresholds.OriginScrubInterval {
		o.mu.Lock()
		o.nextScrub = o.env.Clock.Now().Add(interval)
		o.mu.Unlock()
	}
	o.wakeTimers()
}

func (o *Origin) wakeTimers() { signal(o.wake) }

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// commit runs a transaction that waits for no cache, and makes it durable.
func (o *Origin) commit(op func(*volume.Tx) error) error {
	if err := o.volume.Update(op); err != nil {
		return err
	}
	return o.store.Sync()
}

func (o *Origin) event(severity spec.Severity, name, format string, args ...any) {
	v := &o.config.Load().Volume
	text := fmt.Sprintf("Volume %q in Vserver %q: ", v.Name, v.Vserver) + fmt.Sprintf(format, args...)
	o.env.Events(spec.Event{Severity: severity, Name: name, Text: text})
}
