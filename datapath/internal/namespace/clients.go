package namespace

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// releasePatience bounds one attempt to release a client's locks, and spaces the attempts.
const releasePatience = 2 * time.Second

// clients is what a node does for the holders of locks: it numbers their
// epochs, and releases what they leave behind.
type clients struct {
	node   string
	ledger *ledger
	// started is when the node became ready. reclaimable is set if NFSv4 clients had locks before that.
	started     time.Time
	reclaimable bool

	ctx   context.Context
	stop  context.CancelFunc
	mu    sync.Mutex // orders new tasks and stop
	tasks sync.WaitGroup
}

// ServeLocks lets the clients of the node named take locks. It keeps a file at
// ledgerPath, and must be called before Ready.
func (n *Namespace) ServeLocks(node, ledgerPath string) (err error) {
	n.clients.node = node
	n.clients.ctx, n.clients.stop = context.WithCancel(context.Background())
	n.clients.ledger, err = openLedger(ledgerPath)
	return err
}

// Close ends the attempts to release locks. The next run finishes them.
func (n *Namespace) Close() {
	n.clients.mu.Lock()
	n.clients.stop()
	n.clients.mu.Unlock()
	n.clients.tasks.Wait()
}

// NewClient returns a client whose locks last until EndClient, or until this
// node has restarted and any grace period is over. Its epoch is above every earlier one.
func (n *Namespace) NewClient(protocol spec.LockProtocol, id, address string) vfs.Client {
	return vfs.Client{Protocol: protocol, Node: n.clients.node, ID: id, Epoch: n.clients.ledger.last.Add(1), Address: address}
}

// PredatesRun reports whether an epoch is from before the node started.
func (n *Namespace) PredatesRun(epoch uint64) bool { return epoch < n.clients.ledger.first }

// GaveEpoch reports whether NewClient has returned an epoch since then.
func (n *Namespace) GaveEpoch(epoch uint64) bool {
	return epoch > n.clients.ledger.first && epoch <= n.clients.ledger.last.Load()
}

// EndClient releases what a client of a Vserver holds, in this epoch and in
// earlier ones. Volumes out of reach are dealt with in the background.
func (n *Namespace) EndClient(vserverID string, c vfs.Client) {
	c.Epoch++
	n.EndEarlierEpochs(vserverID, c)
}

// EndEarlierEpochs is EndClient for the client's earlier epochs alone.
func (n *Namespace) EndEarlierEpochs(vserverID string, c vfs.Client) {
	chosen := vfs.Clients{Protocol: c.Protocol, Node: c.Node, ID: c.ID, Before: c.Epoch}
	var done sync.Map
	attempt := func(ctx context.Context) error { return n.release(ctx, vserverID, chosen, &done) }
	if n.try(attempt) != nil {
		n.persist(releasePatience, attempt)
	}
}

// Release makes one attempt to release all that some clients hold in a Vserver's volumes.
func (n *Namespace) Release(ctx context.Context, vserverID string, chosen vfs.Clients) error {
	return n.release(ctx, vserverID, chosen, new(sync.Map))
}

// release passes over the volumes whose IDs are in done, and adds those that it has dealt with.
func (n *Namespace) release(ctx context.Context, vserverID string, chosen vfs.Clients, done *sync.Map) error {
	if err := n.awaitReady(ctx); err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(64)
	for _, e := range n.clients.ledger.entries() {
		if v := n.volume(keyOf(e.Volume)); v != nil && v.VserverID == vserverID && e.Protocol == chosen.Protocol {
			if _, released := done.Load(v.ID); released {
				continue
			}
			group.Go(func() error {
				err := n.releaseIn(ctx, v, chosen)
				if err == nil {
					done.Store(v.ID, true)
				}
				return err
			})
		}
	}
	return group.Wait()
}

func (n *Namespace) releaseIn(ctx context.Context, v *volume, chosen vfs.Clients) error {
	fs, err := n.open(ctx, &v.Volume)
	if err != nil {
		return err
	}
	return fs.Release(ctx, chosen)
}

func (n *Namespace) try(attempt func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(n.clients.ctx, releasePatience)
	defer cancel()
	return attempt(ctx)
}

// persist repeats attempt in the background, after a first pause, until it succeeds.
func (n *Namespace) persist(pause time.Duration, attempt func(context.Context) error) {
	c := &n.clients
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return
	}
	c.tasks.Go(func() {
		for ; ; pause = releasePatience {
			select {
			case <-time.After(pause):
			case <-c.ctx.Done():
				return
			}
			if n.try(attempt) == nil {
				return
			}
		}
	})
}

// sweep arranges to release the locks of this node's earlier runs.
func (n *Namespace) sweep() {
	c := &n.clients
	c.started = time.Now()
	for _, e := range c.ledger.entries() {
		var grace time.Duration
		switch v := n.volume(keyOf(e.Volume)); {
		case v == nil:
		case e.Protocol == spec.LockNLM:
			continue // those locks belong to no run
		case e.Protocol == spec.LockNFS4 || e.Protocol == spec.LockNFS41:
			c.reclaimable = true
			if vs, _ := n.vserver(v.VserverID); vs != nil {
				grace = vs.NFSv4Grace
			}
		}
		n.persist(grace, func(ctx context.Context) error {
			if v := n.volume(keyOf(e.Volume)); v != nil {
				if err := n.releaseIn(ctx, v, vfs.Clients{Protocol: e.Protocol, Node: c.node, Before: c.ledger.first}); err != nil {
					return err
				}
			}
			return c.ledger.strike(e)
		})
	}
}

// InGrace reports whether a Vserver's NFSv4 clients may still reclaim the locks of this node's last run.
func (n *Namespace) InGrace(vserverID string) bool {
	select {
	case <-n.ready:
	default:
		return false
	}
	vs, _ := n.vserver(vserverID)
	return vs != nil && n.clients.reclaimable && time.Since(n.clients.started) < vs.NFSv4Grace
}
