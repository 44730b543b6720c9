package origin

import (
	"context"
	"maps"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// runTimers ticks while the volume has caches, and otherwise sleeps.
func (o *Origin) runTimers() {
	for {
		var next <-chan time.Time
		if _, watching := o.tick(); watching {
			next = time.After(wire.Heartbeat)
		}
		select {
		case <-next:
		case <-o.wake:
		case <-o.ctx.Done():
			return
		}
	}
}

// RunTimers does what is due now, and waits for the connected caches that it recalls from.
func (o *Origin) RunTimers(ctx context.Context) {
	recalls, _ := o.tick()
	for _, cb := range recalls {
		o.mu.Lock()
		connected := cb.peer.connected()
		o.mu.Unlock()
		if connected {
			select {
			case <-cb.done:
			case <-ctx.Done():
			}
		}
	}
}

// tick ends lapsed sessions and runs the scrubbers. It returns the recalls under way.
func (o *Origin) tick() (recalls []*callback, watching bool) {
	err := o.volume.Update(func(tx *volume.Tx) error {
		config, now := o.config.Load(), o.env.Clock.Now()
		watching = len(o.peers) > 0
		o.dropEmptySites(tx)
		for _, p := range o.peers {
			if config.cache(p.id) == nil {
				o.forget(tx, p)
			} else if p.Session != 0 && now.After(p.expires) && now.After(p.extended) {
				o.replaceSession(tx, p, 0)
			}
		}
		return nil
	})
	if err == nil {
		// This sees what the first left. It changes no key, but must run alone.
		err = o.volume.Update(func(tx *volume.Tx) error {
			recalls = o.scrub(tx)
			return nil
		})
	}
	return recalls, o.noteFault(err) != nil || watching
}

func (o *Origin) scrub(tx *volume.Tx) (recalls []*callback) {
	config, now := o.config.Load(), o.env.Clock.Now()
	for constituent := range o.idle {
		o.recallExcess(tx, constituent)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	limits := config.Thresholds

	wasFull := o.full
	o.full = len(o.peers) > 0 && tx.UsedBytes() >= percent(config.Volume.SizeBytes, limits.OriginFullPercent)
	if o.full && !wasFull {
		o.event(spec.Alert, "flexcache.originFull",
			"the origin is %d%% full or more, so its caches flush, evict and forward their writes. Free space or grow the volume.", limits.OriginFullPercent)
	}
	if o.full {
		o.recallIdle(tx, wire.EvictOriginFull, func(*xld) bool { return true })
	}
	if !now.Before(o.nextScrub) {
		o.nextScrub = now.Add(limits.OriginScrubInterval)
		o.recallIdle(tx, wire.EvictNone, func(x *xld) bool { return now.Sub(x.modified) >= limits.RecallIdle })
		o.recallIdleSLDs(tx, now.Add(-limits.RecallIdle))
	}
	for _, p := range o.peers {
		o.announce(p)
		if cache := config.cache(p.id); cache != nil && !cache.Writeback && p.reserved() > 0 {
			o.recallIdle(tx, wire.EvictNone, func(x *xld) bool { return x.peer == p })
		}
		for _, cb := range p.pending {
			recalls = append(recalls, cb)
		}
	}
	maps.DeleteFunc(o.heldBack, func(_ vfs.Inode, back holdBack) bool { return time.Now().After(back.until) })
	maps.DeleteFunc(o.bars, func(_ bar, until time.Time) bool { return time.Now().After(until) })
	return recalls
}

// recallIdle recalls the chosen XLDs, least recently used first. The caller holds mu.
func (o *Origin) recallIdle(tx *volume.Tx, evict wire.Evict, chosen func(*xld) bool) {
	for i := range o.idle {
		for e := o.idle[i].Front(); e != nil; {
			x := xldAt(e)
			if e = e.Next(); chosen(x) {
				o.recall(tx, x, evict)
			}
		}
	}
}
