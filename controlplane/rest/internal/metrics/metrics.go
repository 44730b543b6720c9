// Package metrics reports a cluster to Prometheus. Any node reports all of it,
// as far as the caller may see it, and needs no majority to do so.
package metrics

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/build"
)

// patience is well within Prometheus's default timeout. A node that takes longer is left out.
const patience = 4 * time.Second

// Serve answers a scrape.
func Serve(w http.ResponseWriter, r *http.Request, as *controlplane.Client) {
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(func(out chan<- prometheus.Metric) {
		collect(ctx, as, series{out, prometheus.Labels{"cluster": as.LocalView().Cluster().Name}})
	}))
	if as.Caller().Role != model.RoleVsadmin {
		registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	}
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}).ServeHTTP(w, r)
}

// collector describes nothing in advance, so that registering it asks no node anything.
type collector func(chan<- prometheus.Metric)

func (collector) Describe(chan<- *prometheus.Desc)       {}
func (c collector) Collect(out chan<- prometheus.Metric) { c(out) }

// series sends metrics that have the same labels.
type series struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

// with adds labels, given as names and values in turn.
func (s series) with(pairs ...string) series {
	labels := maps.Clone(s.labels)
	for pair := range slices.Chunk(pairs, 2) {
		labels[pair[0]] = pair[1]
	}
	return series{s.out, labels}
}

func (s series) send(kind prometheus.ValueType, name, help string, value float64) {
	desc := prometheus.NewDesc("flexsh_"+name, help, nil, s.labels)
	m, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		m = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- m
}

func (s series) gauge(name, help string, value float64) {
	s.send(prometheus.GaugeValue, name, help, value)
}

func (s series) counter(name, help string, value uint64) {
	s.send(prometheus.CounterValue, name+"_total", help, float64(value))
}

func (s series) flag(name, help string, set bool) {
	s.gauge(name, help, map[bool]float64{true: 1}[set])
}

func collect(ctx context.Context, as *controlplane.Client, s series) {
	view := as.LocalView()
	volumes := view.Volumes()
	var asking sync.WaitGroup
	defer asking.Wait()
	asking.Go(func() { collectVolumes(s, volumes, as.Usage(ctx, volumes)) })
	asking.Go(func() { collectCaches(ctx, as, s, volumes) })
	asking.Go(func() {
		collectOrigins(ctx, as, s, slices.DeleteFunc(slices.Clone(volumes), func(v model.Volume) bool { return len(v.Caches) == 0 }))
	})
	if as.Caller().Role == model.RoleVsadmin {
		return
	}
	asking.Go(func() { collectNodes(s, as.NodeStatuses(ctx)) })
	asking.Go(func() {
		peers, _ := as.ClusterPeerStatuses(ctx) // only a login that has just ended fails
		collectPeers(s, peers)
	})
	s.with("release", view.Cluster().Release.String(), "build", build.Version()).gauge("build_info", "Always 1; the labels name the release and the build.", 1)
	for _, c := range view.Certificates() {
		s.gauge("certificate_expiry_timestamp_seconds", "When the HTTPS certificate expires.", float64(c.Expires.Unix()))
	}
}

func collectNodes(cluster series, nodes []model.NodeStatus) {
	for _, n := range nodes {
		s := cluster.with("node", n.Name)
		if s.flag("node_up", "Whether the node answers.", n.Healthy); !n.Healthy {
			continue
		}
		s.flag("raft_has_leader", "Whether the node knows of a leader.", n.Leader != "")
		s.flag("raft_is_leader", "Whether the node is the leader.", n.Leader == n.Name)
		s.gauge("raft_term", "The node's Raft term, which grows with each election.", float64(n.Term))
		s.flag("raft_is_voter", "Whether the node has a vote.", n.Voter)
		s.gauge("raft_commit_index", "The last entry of the Raft log that the node knows to be committed.", float64(n.Committed))
		s.gauge("node_disk_size_bytes", "The size of the file system that holds the node's volumes.", float64(n.DiskBytes))
		s.gauge("node_disk_free_bytes", "The free space of that file system.", float64(n.DiskFreeBytes))
	}
}

func collectPeers(cluster series, peers []model.ClusterPeerStatus) {
	for _, p := range peers {
		if p.Offer != nil {
			continue
		}
		s := cluster.with("peer", p.Name)
		s.flag("peer_up", "Whether any path to the peer cluster works.", p.Availability == model.PeerAvailable || p.Availability == model.PeerPartial)
		for _, path := range p.Paths {
			s.with("node", path.Node, "address", path.Remote.Addr.String()).flag("peer_path_up", "Whether the node's last probe of the address was answered.", path.Reachable)
		}
	}
}

func (s series) of(v model.Volume) series { return s.with("svm", v.Vserver, "volume", v.Name) }

func collectVolumes(cluster series, volumes []model.Volume, usage map[string]spec.Usage) {
	for _, v := range volumes {
		s := cluster.of(v)
		s.flag("volume_online", "Whether the volume is online.", v.Online)
		s.gauge("volume_size_bytes", "The volume's size.", float64(v.SizeBytes))
		if u, ok := usage[v.ID]; ok {
			s.gauge("volume_used_bytes", "What the volume holds, snapshots included.", float64(u.UsedBytes))
		}
	}
}

func collectCaches(ctx context.Context, as *controlplane.Client, cluster series, volumes []model.Volume) {
	// A cache whose node does not answer has no series, rather than wrong ones.
	var dirty map[string][]spec.DirtyFile
	var orphans map[string][]spec.Orphan
	var asking sync.WaitGroup
	asking.Go(func() { dirty, _ = as.DirtyFiles(ctx, volumes) })
	asking.Go(func() { orphans, _ = as.Orphans(ctx, volumes) })
	statuses, _ := as.CacheStatuses(ctx, volumes)
	asking.Wait()
	now := as.Now()
	for _, v := range volumes {
		status, ok := statuses[v.ID]
		if !ok {
			continue
		}
		origin := v.Cache.Origin
		s := cluster.of(v).with("origin_cluster", origin.Cluster, "origin_svm", origin.Vserver, "origin_volume", origin.Volume)
		s.flag("cache_writeback", "Whether the cache is in write-back mode.", v.Cache.Writeback)
		collectCache(s, status)
		if files, ok := dirty[v.ID]; ok {
			var age time.Duration
			for _, f := range files {
				age = max(age, now.Sub(f.Since))
			}
			s.gauge("cache_dirty_age_seconds", "The age of the oldest change that the origin lacks; 0 without one.", age.Seconds())
		}
		if found, ok := orphans[v.ID]; ok {
			s.gauge("cache_orphans", "Versions of files set aside because their XLD was revoked.", float64(len(found)))
		}
	}
}

func collectCache(s series, c spec.CacheStatus) {
	if s.flag("cache_link_up", "Whether the cache reaches its origin.", c.Connected); c.RoundTrip > 0 {
		s.gauge("cache_round_trip_seconds", "The last measured round trip to the origin.", c.RoundTrip.Seconds())
	}
	s.gauge("cache_dirty_bytes", "Data that is stable at the cache and not yet at the origin.", float64(c.DirtyBytes))
	s.gauge("cache_dirty_files", "Files with changes that the origin lacks.", float64(c.DirtyFiles))
	s.gauge("cache_xlds", "Exclusive lock delegations that the cache holds.", float64(c.XLDs))
	s.gauge("cache_credit_bytes", "Space at the origin that the cache may still fill.", float64(c.CreditBytes))
	s.counter("cache_flushed_bytes", "Dirty data that has reached the origin.", c.FlushedBytes)
	s.counter("cache_requested_blocks", "4 KiB blocks that clients read.", c.BlocksRequested)
	s.counter("cache_missed_blocks", "Those of them that a client had to wait for.", c.BlocksMissed)
	s.counter("cache_retrieved_blocks", "Blocks read from the origin, read-ahead and prepopulation included.", c.BlocksRetrieved)
	s.counter("cache_origin_requests", "Requests to the origin, lease renewals aside.", c.OriginRequests)
	s.counter("cache_recalls", "XLDs that the origin recalled.", c.Recalls)
	s.send(prometheus.CounterValue, "cache_recall_seconds_total", "The time that those recalls took.", c.RecallTime.Seconds())
	for outcome, n := range map[string]uint64{"absorbed": c.WritesAbsorbed, "forwarded": c.WritesForwarded} {
		s.with("outcome", outcome).counter("cache_writes", "Writes acknowledged at the cache, or forwarded to the origin.", n)
	}
	e := c.Evictions
	for reason, n := range map[string]uint64{"cache_full": e.CacheFull, "origin_full": e.OriginFull, "invalidated": e.Invalidated, "renamed": e.Renamed, "stream": e.Stream, "damaged": e.Damaged} {
		s.with("reason", reason).counter("cache_evictions", "Files whose cached data was dropped.", n)
	}
}

func collectOrigins(ctx context.Context, as *controlplane.Client, cluster series, origins []model.Volume) {
	var xlds map[string][]spec.GrantedXLD
	var asking sync.WaitGroup
	asking.Go(func() { xlds, _ = as.XLDs(ctx, origins) })
	links, _ := as.CacheLinks(ctx, origins) // as for caches
	asking.Wait()
	for _, v := range origins {
		cluster.of(v).gauge("origin_caches", "The caches that the origin has.", float64(len(v.Caches)))
		recalling := map[spec.Endpoint]int{}
		for _, l := range xlds[v.ID] {
			if l.Recalling {
				recalling[l.Holder]++
			}
		}
		for _, l := range links[v.ID] {
			s := cluster.of(v).with("cache_cluster", l.Cache.Cluster, "cache_svm", l.Cache.Vserver, "cache_volume", l.Cache.Volume)
			s.flag("origin_link_up", "Whether the origin hears from the cache.", l.Connected)
			s.gauge("origin_xlds", "Exclusive lock delegations that the origin has granted to the cache.", float64(l.XLDs))
			s.gauge("origin_reserved_bytes", "Space set aside as the cache's credit.", float64(l.ReservedBytes))
			if _, ok := xlds[v.ID]; ok {
				s.gauge("origin_pending_recalls", "XLDs that the origin has recalled and not yet got back.", float64(recalling[l.Cache]))
			}
		}
	}
}
