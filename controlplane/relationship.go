package controlplane

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

const (
	// For each relationship, a report holds this many of the newest messages and recalls, and of the files.
	keptMessages, keptRecalls, reportedFiles = 50, 20, 100
	// askPeerEvery spaces the requests for a peer's reports, which are made only while someone is looking.
	askPeerEvery = 400 * time.Millisecond
	// maxAsked bounds the relationships in one such request.
	maxAsked = 1000
)

// relationshipKey identifies a relationship on both sides. The cluster is part
// of it so that one peer cannot pass for another's cache.
func relationshipKey(cache spec.Endpoint) string { return state.Key(cache.ClusterID, cache.VolumeID) }

// traffic is the latest messages of one relationship, oldest first.
type traffic struct {
	OriginID          string
	Count             uint64
	Messages, Recalls []model.Message
}

// hearsay is what a peer cluster last reported, by relationshipKey.
type hearsay struct {
	ends   map[string]model.Ends
	asking bool
	asked  time.Time
}

// watch holds what this node keeps in memory for Relationships.
type watch struct {
	mu      sync.Mutex
	traffic map[string]*traffic // by relationshipKey, of the origins on this node
	peers   map[string]*hearsay // by cluster ID
}

const (
	askTraffic rpc.Method[[]string, survey[map[string]traffic]] = "traffic"
	callEnds   rpc.Method[[]string, map[string]model.Ends]      = "ends"
)

// Trace records a message that an origin on this node sent or received.
func (p *Plane) Trace(m spec.Message) {
	w, key := &p.watch, relationshipKey(m.Cache)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.traffic[key] == nil {
		s := p.now()
		maps.DeleteFunc(w.traffic, func(key string, t *traffic) bool {
			origin, _ := volumes.Get(s, t.OriginID)
			return !slices.ContainsFunc(origin.Caches, func(l model.CacheLink) bool { return relationshipKey(l.Endpoint) == key })
		})
		w.traffic[key] = &traffic{OriginID: m.Origin.VolumeID}
	}
	t := w.traffic[key]
	t.Count++
	keep := func(list []model.Message, most int) []model.Message {
		return append(list[max(len(list)+1-most, 0):], model.Message{Number: t.Count, Message: m})
	}
	if t.Messages = keep(t.Messages, keptMessages); m.Kind == "recall" {
		t.Recalls = keep(t.Recalls, keptRecalls)
	}
}

func (p *Plane) handleRelationshipCalls() {
	handleSurvey(p, askTraffic, func(originID string) (map[string]traffic, error) {
		p.watch.mu.Lock()
		defer p.watch.mu.Unlock()
		found := map[string]traffic{}
		for key, t := range p.watch.traffic {
			if t.OriginID == originID {
				found[key] = *t // its lists are only appended to
			}
		}
		return found, nil
	})
	rpc.Handle(p.peerCalls, callEnds, func(ctx context.Context, from rpc.Caller, keys []string) (map[string]model.Ends, error) {
		s, asked := p.now(), keys[:min(len(keys), maxAsked)]
		return p.endsOf(ctx, slices.DeleteFunc(relationsOf(s, volumes.Where(s, nil)), func(r relation) bool {
			if r.peer != from.ClusterID || !slices.Contains(asked, r.key()) {
				return true
			}
			_, refusal := cachePeering(s, r.volume.Vserver, r.volume.VserverID, r.peerVserverID, "")
			return refusal != nil
		})), nil
	})
}

// relation is a relationship as one of this cluster's volumes has it.
type relation struct {
	model.Relationship
	volume              model.Volume
	peer, peerVserverID string // the IDs of the other end's cluster and Vserver
}

func (r relation) key() string { return relationshipKey(r.Cache) }

func relationsOf(s *state.State, of []model.Volume) (all []relation) {
	here := settingsOf(s).Cluster
	for _, v := range of {
		self := spec.Endpoint{ClusterID: here.ID, Cluster: here.Name, Vserver: v.Vserver, VolumeID: v.ID, Volume: v.Name}
		if c := v.Cache; c != nil && c.Origin.VolumeID != "" {
			all = append(all, relation{model.Relationship{Origin: c.Origin, Cache: self, Writeback: c.Writeback, Draining: c.Draining}, v, c.Origin.ClusterID, c.OriginVserverID})
		}
		for _, l := range v.Caches {
			all = append(all, relation{model.Relationship{Origin: self, Cache: l.Endpoint, Writeback: l.Writeback}, v, l.ClusterID, l.VserverID})
		}
	}
	return all
}

// endsOf asks this cluster's nodes about their ends of some relations. One that does not answer reports nothing.
func (p *Plane) endsOf(ctx context.Context, relations []relation) map[string]model.Ends {
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	var caches, origins []model.Volume
	for _, r := range relations {
		if isCache(r.volume) {
			caches = append(caches, r.volume)
		} else if !slices.ContainsFunc(origins, func(v model.Volume) bool { return v.ID == r.volume.ID }) {
			origins = append(origins, r.volume)
		}
	}
	var (
		statuses map[string]spec.CacheStatus
		dirty    map[string][]spec.DirtyFile
		links    map[string][]spec.CacheLink
		xlds     map[string][]spec.GrantedXLD
		seen     map[string]map[string]traffic
		asking   sync.WaitGroup
	)
	asking.Go(func() { statuses, _ = ask(ctx, p, askCacheStatus, caches) })
	asking.Go(func() { dirty, _ = ask(ctx, p, askDirtyFiles, caches) })
	asking.Go(func() { links, _ = ask(ctx, p, askCacheLinks, origins) })
	asking.Go(func() { xlds, _ = ask(ctx, p, askXLDs, origins) })
	asking.Go(func() { seen, _ = ask(ctx, p, askTraffic, origins) })
	asking.Wait()
	ends, now := map[string]model.Ends{}, p.opts.Clock.Now()
	for _, r := range relations {
		id, key := r.volume.ID, r.key()
		e := ends[key]
		if status, ok := statuses[id]; ok {
			e.AtCache = &model.CacheEnd{Reported: now, CacheStatus: status, Files: greatest(dirty[id], func(a, b spec.DirtyFile) int { return cmp.Compare(a.Bytes, b.Bytes) })}
		}
		if at := slices.IndexFunc(links[id], func(l spec.CacheLink) bool { return relationshipKey(l.Cache) == key }); at >= 0 {
			held := slices.DeleteFunc(slices.Clone(xlds[id]), func(l spec.GrantedXLD) bool { return relationshipKey(l.Holder) != key })
			byNumber := func(a, b model.Message) int { return cmp.Compare(a.Number, b.Number) }
			e.AtOrigin = &model.OriginEnd{
				Reported: now, CacheLink: links[id][at], NewestXLDs: greatest(held, func(a, b spec.GrantedXLD) int { return a.Granted.Compare(b.Granted) }),
				Messages: greatest(seen[id][key].Messages, byNumber), Recalls: greatest(seen[id][key].Recalls, byNumber),
			}
		}
		ends[key] = e
	}
	return ends
}

// greatest sorts a list from its greatest down, and cuts it to the length of a report.
func greatest[T any](list []T, compare func(a, b T) int) []T {
	slices.SortStableFunc(list, func(a, b T) int { return compare(b, a) })
	return list[:min(len(list), reportedFiles)]
}

// heardFrom returns what a peer last reported, and asks it again in the background.
func (p *Plane) heardFrom(clusterID string, keys []string) map[string]model.Ends {
	w := &p.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.peers[clusterID] == nil {
		w.peers[clusterID] = new(hearsay)
	}
	h := w.peers[clusterID]
	if !h.asking && time.Since(h.asked) >= askPeerEvery {
		h.asking, h.asked = true, time.Now()
		// It ends with the node or within peerPatience, and touches only h.
		go p.askPeer(clusterID, keys[:min(len(keys), maxAsked)], h)
	}
	return h.ends
}

func (p *Plane) askPeer(clusterID string, keys []string, h *hearsay) {
	fresh, _ := firstAnswer(p.ctx, p.addressesOf(p.now(), clusterID), func(ctx context.Context, addr netip.Addr) (map[string]model.Ends, error) {
		return callEnds.Call(ctx, p.at(clusterID, addr), keys)
	}) // without an answer the old reports stay, and show their age
	s, now := p.now(), p.opts.Clock.Now()
	known := relationsOf(s, volumes.Where(s, nil))
	p.watch.mu.Lock()
	defer p.watch.mu.Unlock()
	ends := map[string]model.Ends{}
	for _, r := range slices.DeleteFunc(known, func(r relation) bool { return r.peer != clusterID }) {
		e, heard := h.ends[r.key()], fresh[r.key()]
		if heard.AtOrigin != nil && isCache(r.volume) {
			e.AtOrigin, heard.AtOrigin.Reported = heard.AtOrigin, now
		}
		if heard.AtCache != nil && !isCache(r.volume) {
			e.AtCache, heard.AtCache.Reported = heard.AtCache, now
		}
		ends[r.key()] = e
	}
	h.ends, h.asking = ends, false
}

// Relationships returns each relationship that the caller can see and keep accepts, with
// their Ends if withEnds. It never waits for a peer: an end in another cluster is as
// that last reported it, and the call prompts a new report.
func (c *Client) Relationships(ctx context.Context, withEnds bool, keep func(model.Relationship) bool) (all []model.Relationship) {
	view := c.LocalView()
	relations := slices.DeleteFunc(relationsOf(view.s, view.Volumes()), func(r relation) bool { return !keep(r.Relationship) })
	asked, heard := map[string][]string{}, map[string]map[string]model.Ends{}
	watched := map[bool][]relation{true: relations}[withEnds]
	for _, r := range watched {
		asked[r.peer] = append(asked[r.peer], r.key())
	}
	for peer, keys := range asked {
		if peer != c.p.clusterID {
			heard[peer] = c.p.heardFrom(peer, keys)
		}
	}
	own, listed := c.p.endsOf(ctx, watched), map[string]int{}
	for _, r := range relations {
		here, there := own[r.key()], heard[r.peer][r.key()]
		r.Ends = model.Ends{AtOrigin: cmp.Or(here.AtOrigin, there.AtOrigin), AtCache: cmp.Or(here.AtCache, there.AtCache)}
		// With both ends in this cluster it comes twice, and only the cache knows of draining.
		if at, twice := listed[r.key()]; twice {
			all[at].Draining = all[at].Draining || r.Draining
		} else {
			listed[r.key()], all = len(all), append(all, r.Relationship)
		}
	}
	return all
}
