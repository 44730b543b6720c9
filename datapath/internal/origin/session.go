package origin

import (
	"fmt"
	"slices"
	"time"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// silence is how long a cache may go unheard, in real time, and count as connected.
const silence = 4 * wire.Heartbeat

type peerRecord struct {
	Slot uint64 `cbor:"1,keyasint"` // stands for the cache in other keys
	// Session is zero between sessions. Data delegations numbered above it are in force.
	Session uint64 `cbor:"2,keyasint,omitempty"`
	// Resync refuses the session's requests, though its delegations still bind the origin.
	Resync  bool          `cbor:"3,keyasint,omitempty"`
	Lease   time.Duration `cbor:"4,keyasint,omitempty"` // the length last granted
	Hello   uint64        `cbor:"5,keyasint,omitempty"` // the cache's stamp on its last Hello
	Floor   uint64        `cbor:"6,keyasint,omitempty"` // changes below it are late duplicates
	Granted uint64        `cbor:"7,keyasint,omitempty"`
	Settled uint64        `cbor:"8,keyasint,omitempty"`
}

// peer is a cache as its origin knows it.
type peer struct {
	id string // its volume ID
	// These change only on commit.
	peerRecord
	expires, extended time.Time // the lease lasts until the later

	// Under Origin.mu.
	heard     time.Time // real time; zero once the lease has lapsed
	heardAt   time.Time // by the node's clock
	announced bool      // whether the last event called it connected
	pending   map[vfs.Inode]*callback
	listener  *listener
}

func newPeer(id string, record peerRecord) *peer {
	return &peer{id: id, peerRecord: record, pending: map[vfs.Inode]*callback{}}
}

// covers reports whether a data delegation belongs to the present session.
func (p *peer) covers(delegation uint64) bool { return p.Session != 0 && delegation > p.Session }

// connected is called with mu held.
func (p *peer) connected() bool { return time.Since(p.heard) < silence }

// change alters the peer's record, which shows in p once the transaction commits.
func (p *peer) change(tx *volume.Tx, alter func(*peerRecord)) {
	record := p.stored(tx)
	before := record
	if alter(&record); record != before || tx.Get(peerTable+p.id) == nil {
		store.Save(tx.Tx, peerTable+p.id, &record)
		tx.OnCommit(func() { p.setRecord(record) })
	}
}

// setRecord leaves Slot alone, so that it may be read anywhere.
func (p *peer) setRecord(r peerRecord) {
	p.Session, p.Resync, p.Lease, p.Hello = r.Session, r.Resync, r.Lease, r.Hello
	p.Floor, p.Granted, p.Settled = r.Floor, r.Granted, r.Settled
}

// stored returns the peer's record with the transaction's own changes.
func (p *peer) stored(tx *volume.Tx) peerRecord {
	if record := store.Load[peerRecord](tx.Tx, peerTable+p.id); record != nil {
		return *record
	}
	return p.peerRecord
}

// refusal is a reply that deals with no part of the request.
type refusal struct {
	status wire.Status
	reason string
}

func (r *refusal) Error() string { return r.reason }

func refuse(format string, args ...any) error {
	return &refusal{wire.Refused, fmt.Sprintf(format, args...)}
}

func (c *Config) cache(id string) *spec.Cache {
	i := slices.IndexFunc(c.Volume.Caches, func(cache spec.Cache) bool { return cache.VolumeID == id })
	if i < 0 {
		return nil
	}
	return &c.Volume.Caches[i]
}

func (o *Origin) endpointOf(p *peer) spec.Endpoint {
	if cache := o.config.Load().cache(p.id); cache != nil {
		return cache.Endpoint
	}
	return spec.Endpoint{VolumeID: p.id, Volume: p.id}
}

func (o *Origin) nameOf(p *peer) string {
	e := o.endpointOf(p)
	return fmt.Sprintf("cache %q in Vserver %q of cluster %q", e.Volume, e.Vserver, e.Cluster)
}

// authorize checks a request against the relationships in force.
func (o *Origin) authorize(clusterID string, req *wire.Request) (*spec.Cache, error) {
	config := o.config.Load()
	cache := config.cache(req.Cache)
	switch {
	case cache == nil || cache.ClusterID != clusterID:
		return nil, refuse("the origin has no relationship with this cache")
	case cache.Suspended:
		return nil, refuse("the Vserver peering is not in force")
	case !config.Volume.Online:
		return nil, refuse("the origin volume is offline")
	}
	return cache, nil
}

func (o *Origin) peerByID(id string) *peer {
	for _, p := range o.peers {
		if p.id == id {
			return p
		}
	}
	return nil
}

// admit checks, within a transaction, that a cache's call belongs to its session.
func (o *Origin) admit(c *call) error {
	if c.request == nil {
		return nil
	}
	p := o.peerByID(c.request.Cache)
	if p == nil || p.Session == 0 || p.Session != c.request.Session || p.Resync {
		return &refusal{wire.Resync, "the session is over"}
	}
	if c.peer == nil {
		c.peer = p
	}
	return nil
}

// hello begins a session, and brings the two sides' lists of XLDs into agreement.
func (o *Origin) hello(tx *volume.Tx, req *wire.Request, reply *wire.Reply) error {
	p := o.peerByID(req.Cache)
	if p == nil {
		p = newPeer(req.Cache, peerRecord{Slot: tx.Stamp()})
		tx.OnCommit(func() {
			o.peers[p.Slot] = p
			o.wakeTimers()
		})
	}
	if req.Hello.Stamp <= p.Hello {
		return refuse("the origin has seen a later state of this cache; if the cache's disk was replaced or restored, delete the cache and create it again")
	}
	session := tx.Stamp()
	o.replaceSession(tx, p, session)
	p.change(tx, func(r *peerRecord) { r.Hello = req.Hello.Stamp })

	listed := make(map[uint64]bool, len(req.Hello.XLDs))
	for _, held := range req.Hello.XLDs {
		listed[held.Epoch] = true
		if o.held(p, held) == nil {
			reply.Lost = append(reply.Lost, o.lost(tx, p, held))
		}
	}
	for _, x := range o.xlds {
		if x.peer == p && !listed[x.Epoch] {
			o.dropXLD(tx, x)
		}
	}
	for key := range tx.Scan(store.Key(brokenTable, p.Slot), "") {
		if !listed[store.Number(key, 1)] {
			tx.Delete(key)
		}
	}
	o.renew(tx, p, &req.Hello.Renew, reply)
	reply.Verdicts = o.takeReports(tx, p, req.Hello.Renew.Locks, true)
	return nil
}

// replaceSession ends the peer's session, and with it every data delegation.
func (o *Origin) replaceSession(tx *volume.Tx, p *peer, session uint64) {
	p.change(tx, func(r *peerRecord) { r.Session, r.Resync = session, false })
	tx.OnCommit(func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		p.heard = time.Time{}
		p.hangUp()
		for _, cb := range p.pending {
			if cb.xld == nil {
				cb.complete()
			}
		}
	})
}

// demandResync makes a cache say Hello before it gets anything more.
func (o *Origin) demandResync(tx *volume.Tx, p *peer) {
	p.change(tx, func(r *peerRecord) { r.Resync = true })
	tx.OnCommit(func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		p.hangUp()
	})
}

// held returns the XLD that a cache names, if it does hold it.
func (o *Origin) held(p *peer, named wire.XLD) *xld {
	if x := o.xlds[named.Inode]; x != nil && x.peer == p && x.Epoch == named.Epoch {
		return x
	}
	return nil
}

func (o *Origin) lost(tx *volume.Tx, p *peer, named wire.XLD) wire.Lost {
	return wire.Lost{
		XLD:      named,
		BrokenAt: store.Uint(tx.Get(store.Key(brokenTable, p.Slot, named.Epoch))),
		Gone:     tx.Peek(named.Inode) == nil,
	}
}

func (o *Origin) renew(tx *volume.Tx, p *peer, renew *wire.Renew, reply *wire.Reply) {
	lease := o.config.Load().Thresholds.Lease
	honoured := max(lease, renew.Remaining)
	p.change(tx, func(r *peerRecord) {
		r.Settled, r.Lease = max(r.Settled, min(renew.Settled, r.Granted)), honoured
	})
	reply.Credit = o.topUp(tx, p, false)
	reply.Lease = &wire.Lease{Session: p.stored(tx).Session, Duration: lease, Space: o.space(tx)}
	tx.OnCommit(func() {
		now := o.env.Clock.Now()
		if p.expires = now.Add(honoured); renew.Extra > 0 {
			p.extended = p.expires.Add(renew.Extra)
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		p.heard, p.heardAt = time.Now(), now
		o.announce(p)
		for _, inode := range renew.Modified {
			if x := o.xlds[inode]; x != nil && x.peer == p && x.idle != nil {
				x.modified = now
				o.idle[o.constituentOf(inode)].MoveToBack(x.idle)
			}
		}
	})
}

// announce raises an event if a cache has come or gone. The caller holds mu.
func (o *Origin) announce(p *peer) {
	switch connected := p.connected(); {
	case connected == p.announced:
	case connected:
		p.announced = true
		o.event(spec.Informational, "flexcache.cacheConnected", "%s is connected.", o.nameOf(p))
	default:
		p.announced = false
		o.event(spec.Emergency, "flexcache.cacheDisconnected",
			"%s is not connected. Files whose XLD it holds are unavailable until it returns.", o.nameOf(p))
	}
}

// forget drops everything of a cache whose relationship has been deleted.
func (o *Origin) forget(tx *volume.Tx, p *peer) {
	o.replaceSession(tx, p, 0)
	for _, x := range o.xlds {
		if x.peer == p {
			o.dropXLD(tx, x)
		}
	}
	o.dropSites(tx, p)
	tx.Delete(store.Key(forgottenTable, p.Slot))
	tx.Delete(peerTable + p.id)
	tx.DeleteAll(store.Key(replyTable, p.Slot))
	tx.DeleteAll(store.Key(brokenTable, p.Slot))
	tx.OnCommit(func() { delete(o.peers, p.Slot) })
}
