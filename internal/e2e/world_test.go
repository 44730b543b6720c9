package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
	"flexsh/internal/testutil"
)

// Two contents of one length.
var (
	text  = []byte("the first version")
	other = []byte("a later revision.")
)

// world is the writeback lab with instant links, and a client at each site.
type world struct {
	testing.TB
	*labtest.Lab
	origin, cache2, cache3 *labtest.Site
}

func newWorld(t *testing.T) *world {
	t.Helper()
	t.Parallel()
	return worldOf(t, labtest.Start(t, "writeback"))
}

func worldOf(tb testing.TB, lab *labtest.Lab) *world {
	tb.Helper()
	lab.SetRTT(0)
	w := &world{TB: tb, Lab: lab}
	w.origin, w.cache2, w.cache3 = lab.Sites()
	return w
}

func (w *world) sites() []*labtest.Site { return []*labtest.Site{w.origin, w.cache2, w.cache3} }

// What an operator does.

func (w *world) cut(cache *labtest.Site) {
	w.Helper()
	cache.Run("lab link modify -cluster cluster1 -peer %s -state down", cache.Cluster)
}

func (w *world) mend(cache *labtest.Site) {
	w.Helper()
	cache.Run("lab link modify -cluster cluster1 -peer %s -state up", cache.Cluster)
}

func (w *world) advance(by string) {
	w.Helper()
	w.origin.Run("lab clock advance -by %s", by)
}

func (w *world) tune(s *labtest.Site, thresholds string) {
	w.Helper()
	s.Run("volume flexcache threshold modify %s", thresholds)
}

func (w *world) setWriteback(cache *labtest.Site, on bool) {
	w.Helper()
	cache.Run("volume flexcache config modify %s -is-writeback-enabled %t", cache, on)
}

// addCache makes a write-back cache in cluster2.
func (w *world) addCache(originVolume, options string) *labtest.Site {
	w.Helper()
	w.cache2.Run("volume flexcache create -vserver vs2 -volume added -origin-vserver vs1 -origin-volume %s "+
		"-aggr-list aggr1 -junction-path /added -is-writeback-enabled true %s", originVolume, options)
	return w.cache2.Site("vs2", "added")
}

// powerCycle halts the nodes that store the sites' volumes, and then starts them.
func (w *world) powerCycle(sites ...*labtest.Site) {
	w.Helper()
	for _, verb := range []string{"halt", "start"} {
		for _, s := range sites {
			s.Run("lab node %s -node %s-01", verb, s.Cluster)
		}
	}
}

// resume starts a lab that was stopped or killed, and connects the clients
// anew: an endpoint moves if another test's lab has taken its port meanwhile.
func (w *world) resume() {
	w.Helper()
	w.Resume()
	for _, s := range w.sites() {
		client, err := nfsclient.Dial(w.Ctx, s.Endpoint(s.Vserver))
		w.OK(err)
		w.Cleanup(client.Close)
		s.Client = client
	}
}

// What an operator sees.

type dirtyFile struct {
	Path  string `json:"path"`
	Bytes int    `json:"dirty-bytes"`
	DDRs  int    `json:"ddrs"`
}

func (w *world) dirtyFiles(cache *labtest.Site) []dirtyFile {
	w.Helper()
	return labtest.Show[dirtyFile](cache.Shell, "volume flexcache dirty show %s", cache)
}

// dirty returns the zero value for a clean file.
func (w *world) dirty(cache *labtest.Site, path string) dirtyFile {
	w.Helper()
	for _, f := range w.dirtyFiles(cache) {
		if f.Path == path {
			return f
		}
	}
	return dirtyFile{}
}

func (w *world) flushWaitsFor(cache *labtest.Site) string {
	w.Helper()
	return field[string](w, cache, "volume flexcache dirty show", "waits-for")
}

func (w *world) orphans(cache *labtest.Site) []struct{ Path string } {
	w.Helper()
	return labtest.Show[struct{ Path string }](cache.Shell, "volume flexcache orphan show %s", cache)
}

type lock struct {
	Path   string `json:"path"`
	Holder string `json:"holder-volume"`
}

func (w *world) locks(origin *labtest.Site) []lock {
	w.Helper()
	return labtest.Show[lock](origin.Shell, "vserver locks show %s -fields path,holder-volume", origin)
}

// xlds lists the origin's XLDs in order, as "/file:holder".
func (w *world) xlds() string {
	w.Helper()
	var all []string
	for _, l := range w.locks(w.origin) {
		all = append(all, strings.TrimPrefix(l.Path, "/vol1")+":"+l.Holder)
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

// field returns a field of the one record that a show command has for a site.
func field[T any](w *world, s *labtest.Site, show, name string) (value T) {
	w.Helper()
	records := labtest.Show[map[string]json.RawMessage](s.Shell, "%s %s -fields %s", show, s, name)
	if len(records) != 1 {
		w.Fatalf("%s has %d records for %s", show, len(records), s.Volume)
	}
	w.OK(json.Unmarshal(records[0][name], &value))
	return value
}

func (w *world) used(s *labtest.Site) int {
	w.Helper()
	return field[int](w, s, "volume show", "used")
}

// A counter is a field of a cache's statistics.
type counter string

const (
	originRequests    counter = "origin-requests"
	blocksRetrieved   counter = "blocks-retrieved"
	flushedBytes      counter = "flushed-bytes"
	writesForwarded   counter = "writes-forwarded"
	recalls           counter = "recalls"
	evictedCacheFull  counter = "evictions-cache-full"
	evictedOriginFull counter = "evictions-origin-full"
)

func (w *world) counter(cache *labtest.Site, c counter) int {
	w.Helper()
	return field[int](w, cache, "volume flexcache statistics show", string(c))
}

func (w *world) growth(cache *labtest.Site, c counter, during func()) int {
	w.Helper()
	before := w.counter(cache, c)
	during()
	return w.counter(cache, c) - before
}

func (w *world) awaitEvent(s *labtest.Site, name string) {
	w.Helper()
	w.eventually(s.Cluster+" logs "+name, func() bool {
		return len(labtest.Show[struct{}](s.Shell, "event log show -message-name %s", name)) > 0
	})
}

func (w *world) awaitConnected(cache *labtest.Site) {
	w.Helper()
	w.eventually(cache.Volume+" is connected", func() bool {
		return field[string](w, cache, "volume flexcache connection-status show", "conn-status") == "connected"
	})
}

// Checks.

func errOf[T any](_ T, err error) error { return err }

func equal[T comparable](w *world, what string, got, want T) {
	w.Helper()
	if got != want {
		w.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// settles is equal for what background work may not have brought about yet.
func settles[T comparable](w *world, what string, get func() T, want T) {
	w.Helper()
	var got T
	defer func() {
		if got != want {
			w.Logf("%s: last got %+v", what, got)
		}
	}()
	w.eventually(fmt.Sprintf("%s: %+v", what, want), func() bool { got = get(); return got == want })
}

func (w *world) between(what string, got, low, high int) {
	w.Helper()
	if got < low || got > high {
		w.Fatalf("%s: got %d, want %d to %d", what, got, low, high)
	}
}

func (w *world) eventually(what string, done func() bool) {
	w.Helper()
	testutil.Eventually(w.TB, what, done)
}

func (w *world) fails(want, err error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("got %v, want %v", err, want)
	}
}

func (w *world) missing(s *labtest.Site, path string) {
	w.Helper()
	w.fails(nfs3.ErrNotFound, errOf(s.Stat(w.Ctx, path)))
}

func (w *world) everywhere(path string, want []byte) {
	w.Helper()
	for _, s := range w.sites() {
		s.Holds(path, want)
	}
}

// local checks that a cache does some work without a request to its origin.
func (w *world) local(cache *labtest.Site, work func()) {
	w.Helper()
	equal(w, "requests to the origin", w.growth(cache, originRequests, work), 0)
}

// waits checks that a request neither succeeds nor fails. A slow machine cannot fail the check.
func (w *world) waits(request func(context.Context) error) {
	w.Helper()
	ctx, cancel := context.WithTimeout(w.Ctx, 300*time.Millisecond)
	defer cancel()
	if err := request(ctx); !errors.Is(err, context.DeadlineExceeded) {
		w.Fatalf("the request should wait, but ended with %v", err)
	}
}
