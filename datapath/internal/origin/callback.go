package origin

import (
	"context"
	"fmt"
	"strings"
	"time"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// callback is a recall or a revocation that has not been answered. A cache has
// at most one for a file, and is granted nothing on that file meanwhile.
type callback struct {
	wire.Callback
	peer *peer
	xld  *xld // nil for a revocation
	path string
	done chan struct{}
	// abandoned says that a client gave up waiting although the holder was flushing.
	abandoned bool
	// forLocks says that a lock waits for an SLD, which never lapses.
	forLocks bool
}

// send returns the cache's pending callback for a file, making one if need be.
// The caller holds mu.
func (o *Origin) send(tx *volume.Tx, p *peer, inode vfs.Inode, x *xld, evict wire.Evict) *callback {
	if cb := p.pending[inode]; cb != nil {
		return cb
	}
	cb := &callback{
		Callback: wire.Callback{Inode: inode, Stamp: tx.Stamp(), Evict: evict},
		peer:     p, xld: x, done: make(chan struct{}),
	}
	if x != nil {
		cb.Epoch, cb.path = x.Epoch, x.path()
	} else if e := tx.EditOf(inode); e != nil && e.Before != nil && inode != vfs.RootInode {
		// The transaction will be undone, so the file keeps the name it had.
		cb.path = strings.TrimSuffix(pathOf(tx, e.Before.Parent), "/") + "/" + e.Before.Name
	} else {
		cb.path = pathOf(tx, inode)
	}
	p.pending[inode] = cb
	if p.listener != nil {
		p.listener.push(cb)
	}
	return cb
}

// recall asks for an XLD. The caller holds mu.
func (o *Origin) recall(tx *volume.Tx, x *xld, evict wire.Evict) *callback {
	o.leaveIdle(x)
	return o.send(tx, x.peer, x.inode, x, evict)
}

// revoke asks for the data delegations on a file of all caches but one. The caller holds mu.
func (o *Origin) revoke(tx *volume.Tx, inode vfs.Inode, except *peer, each func(*callback)) {
	for key, value := range tx.Scan(store.Key(delegationTable, uint64(inode)), "") {
		switch p := o.peers[store.Number(key, 1)]; {
		case p == nil || !p.covers(store.Uint(value)):
			tx.Delete(key) // left over from an ended session
		case p != except:
			each(o.send(tx, p, inode, nil, wire.EvictNone))
		}
	}
}

// complete ends a callback. The caller holds mu.
func (cb *callback) complete() {
	delete(cb.peer.pending, cb.Inode)
	close(cb.done)
}

// acknowledge takes a cache's word that it holds nothing on a file.
func (o *Origin) acknowledge(tx *volume.Tx, p *peer, ack *wire.Callback, report *wire.LockReport) {
	o.mu.Lock()
	cb := p.pending[ack.Inode]
	o.mu.Unlock()
	if cb == nil || cb.Stamp != ack.Stamp {
		return
	}
	if o.takeLastReport(tx, p, ack.Inode, report, true); cb.xld != nil {
		o.dropXLD(tx, cb.xld)
		return
	}
	tx.Delete(delegationKey(ack.Inode, p))
	tx.OnCommit(func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		cb.complete()
	})
}

// declined ends a recall whose flush failed. The XLD stays where it is.
func (o *Origin) declined(tx *volume.Tx, p *peer, decline *wire.Decline) {
	tx.OnCommit(func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		cb := p.pending[decline.Callback.Inode]
		if cb == nil || cb.Stamp != decline.Callback.Stamp || cb.xld == nil {
			return
		}
		x := cb.xld
		text := fmt.Sprintf(`%s cannot flush %q (%s); there, write the damaged part again or remove the file, or revoke the XLD with "vserver locks break"`,
			o.nameOf(p), cb.path, decline.Reason)
		if x.failure == nil {
			o.event(spec.Alert, "flexcache.flush.failed", "%s.", text)
		}
		x.failure, x.declined = fmt.Errorf("%w: %s", vfs.ErrIO, text), time.Now()
		x.idle = o.idle[o.constituentOf(x.inode)].PushBack(x)
		cb.complete()
	})
}

// abandon notes that a client stopped waiting for callbacks.
func (o *Origin) abandon(callbacks []*callback) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, cb := range callbacks {
		cb.abandoned = cb.abandoned || cb.peer.connected()
	}
}

// describe says what a callback waits for.
func (o *Origin) describe(cb *callback) string {
	o.mu.Lock()
	connected, forLocks := cb.peer.connected(), cb.forLocks
	o.mu.Unlock()
	what := fmt.Sprintf("%s to give up its data delegation on %q", o.nameOf(cb.peer), cb.path)
	otherwise := "the delegation lapses with its lease"
	if cb.xld != nil {
		what = fmt.Sprintf("%s to flush %q and return its XLD", o.nameOf(cb.peer), cb.path)
		otherwise = `restore the link, or revoke the XLD with "vserver locks break"`
	} else if forLocks {
		what = fmt.Sprintf("%s to give up its lock delegation on %q", o.nameOf(cb.peer), cb.path)
		otherwise = `restore the link, or revoke it with "vserver locks break"`
	}
	if connected {
		return what
	}
	return what + " (it is not connected: " + otherwise + ")"
}

// listener is the stream on which a cache receives callbacks. It is under Origin.mu.
type listener struct {
	queue []*callback
	ended bool
	wake  chan struct{}
}

func (l *listener) push(cb *callback) {
	l.queue = append(l.queue, cb)
	signal(l.wake)
}

// hangUp ends a cache's stream, which makes it renew at once. The caller holds mu.
func (p *peer) hangUp() {
	if l := p.listener; l != nil {
		l.ended, p.listener = true, nil
		signal(l.wake)
	}
}

// Listen sends a cache its callbacks until ctx or its session ends.
func (o *Origin) Listen(ctx context.Context, clusterID string, req *wire.Request, send func(wire.Callback) error) error {
	if _, err := o.authorize(clusterID, req); err != nil {
		return err
	}
	c, l := &call{request: req}, &listener{wake: make(chan struct{}, 1)}
	err := o.volume.View(func(*volume.Tx) error {
		if err := o.admit(c); err != nil {
			return err
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		c.peer.hangUp()
		c.peer.listener = l
		for _, cb := range c.peer.pending {
			l.push(cb)
		}
		return nil
	})
	if err != nil {
		return err
	}
	defer func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		if c.peer.listener == l {
			c.peer.listener = nil
		}
	}()
	for {
		select {
		case <-l.wake:
		case <-ctx.Done():
			return nil
		case <-o.ctx.Done():
			return nil
		}
		o.mu.Lock()
		queue, ended := l.queue, l.ended
		l.queue = nil
		o.mu.Unlock()
		if _, err := o.authorize(clusterID, req); ended || err != nil {
			return err
		}
		for _, cb := range queue {
			o.traceCallback(cb)
			if err := send(cb.Callback); err != nil {
				return err
			}
		}
	}
}
