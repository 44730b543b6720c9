package rest_test

import (
	"os"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"flexsh/datapath/spec"
	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

// metric returns the value of the first series that has a name and some text among its labels, or -1.
func metric(w labtest.Web, name, label string) float64 {
	found := regexp.MustCompile(`(?m)^flexsh_` + name + `\{.*` + regexp.QuoteMeta(label) + `.*\} (.*)$`).FindStringSubmatch(w.Get("/metrics").Body)
	if found == nil {
		return -1
	}
	value, _ := strconv.ParseFloat(found[1], 64)
	return value
}

// TestWatchingAWrite follows one file through the metrics and the relationships, at both ends, and then takes links and nodes away.
func TestWatchingAWrite(t *testing.T) {
	t.Parallel()
	lab := labtest.Start(t, "writeback")
	lab.SetRTT(0)
	vol1, cache2, _ := lab.Sites()
	origin, edge := vol1.Web(), cache2.Web()
	reads := func(w labtest.Web, name, label string, want float64) {
		t.Helper()
		testutil.Eventually(t, name+" is "+strconv.FormatFloat(want, 'g', -1, 64), func() bool { return metric(w, name, label) == want })
	}
	bothSee := func(want string) {
		t.Helper()
		for _, w := range []labtest.Web{origin, edge} {
			testutil.Eventually(t, w.Cluster+" sees "+want, func() bool {
				return w.Get("flexsh/relationships?cache.volume.name=cache2&fields=**").Holds(`{"records": [%s]}`, want)
			})
		}
	}

	data := labtest.Data(1, 8192)
	cache2.Put("/f", data)
	lab.Exec("lab clock advance -by 50s")
	cache2.Holds("/f", data)
	reads(edge, "cache_dirty_bytes", `volume="cache2"`, 8192)
	reads(edge, "cache_xlds", `origin_volume="vol1"`, 1)
	reads(edge, "cache_requested_blocks_total", "", 2)
	reads(edge, "cache_missed_blocks_total", "", 0)
	if reasons := strings.Count(edge.Get("/metrics").Body, "\nflexsh_cache_evictions_total{"); reasons != reflect.TypeFor[spec.Evictions]().NumField() {
		t.Errorf("only %d reasons for an eviction have a series", reasons)
	}
	reads(origin, "origin_xlds", `cache_cluster="cluster2"`, 1)
	reads(origin, "peer_up", `peer="cluster3"`, 1)
	if age := metric(edge, "cache_dirty_age_seconds", ""); age < 50 {
		t.Errorf("the dirty data is %v seconds old", age)
	}
	bothSee(`{"writeback": true, "at_origin": {"connected": true, "xlds": [{"path": "/f"}]}, "at_cache": {"dirty_bytes": 8192, "dirty_files": [{"path": "/f"}]}}`)
	origin.Get("flexsh/relationships?fields=*").Has(`{"records": [{"at_origin": {"xld_count": 1, "xlds": null}}, {}]}`)
	// A cache's cluster learns nothing of the origin's other caches.
	edge.Get("flexsh/relationships").Gives("records.*.cache.volume.name", "cache2")

	vol1.Holds("/f", data)
	bothSee(`{"at_origin": {"xlds": [], "recalls": [{"path": "/f", "kind": "recall"}]}, "at_cache": {"dirty_bytes": 0, "recall_count": 1, "flushed_bytes": 8192}}`)
	reads(edge, "cache_recalls_total", "", 1)
	reads(edge, "cache_dirty_age_seconds", "", 0)

	page, err := os.ReadFile("../../docs/metrics.md")
	lab.OK(err)
	rules, err := os.ReadFile("../../docs/examples/alerts.yml")
	lab.OK(err)
	served, names := origin.Get("/metrics").Body+edge.Get("/metrics").Body, regexp.MustCompile(`flexsh_\w+`)
	for _, name := range names.FindAllString(string(page)+string(rules), -1) {
		if !strings.Contains(served, "\n"+name+"{") && !strings.Contains(string(rules), "record: volume:"+name) {
			t.Errorf("%s is documented and not served", name)
		}
	}
	for _, name := range names.FindAllString(served, -1) {
		if !strings.Contains(string(page), "`"+name+"`") {
			t.Fatalf("%s is served and not documented", name)
		}
	}

	// Each list answers while the link is down, and the last reports stay.
	cache2.Put("/g", data)
	bothSee(`{"at_cache": {"dirty_bytes": 8192}}`)
	lab.Exec("lab link modify -cluster cluster1 -peer cluster2 -state down")
	for _, path := range collections() {
		origin.Get("%s?fields=**&return_timeout=120", path)
		edge.Get("%s?fields=**&return_timeout=120", path)
	}
	bothSee(`{"at_cache": {"dirty_bytes": 8192}}`)
	edge.Try("PATCH "+edge.Find(caches), `{"writeback.enabled": false}`).Fails(400, 66846923, "nothing is lost")
	reads(edge, "cache_link_up", "", 0)
	reads(origin, "origin_link_up", `cache_cluster="cluster2"`, 0)
	reads(origin, "origin_link_up", `cache_cluster="cluster3"`, 1)
	reads(origin, "origin_xlds", `cache_cluster="cluster2"`, 1)

	if leaders := regexp.MustCompile(`(?m)^flexsh_raft_is_leader.* 1$`).FindAllString(origin.Get("/metrics").Body, -1); len(leaders) != 1 {
		t.Errorf("the leaders are %q", leaders)
	}
	lab.Exec("lab node halt -node cluster1-02; lab node halt -node cluster1-03")
	origin.Client.CloseIdleConnections()
	testutil.Eventually(t, "the health route fails", func() bool { return origin.Send("GET /health").Status == 503 })
	reads(origin, "node_up", `node="cluster1-02"`, 0)
	reads(origin, "raft_has_leader", `node="cluster1-01"`, 0)
	origin.Get("storage/volumes?fields=*").Gives("records.*.name", "vol1 vs1_root")
	origin.Get("cluster/nodes?fields=state").Gives("records.*.state", "up down down")
}
