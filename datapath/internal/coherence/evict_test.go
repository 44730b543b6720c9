package coherence

import (
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/testutil"
)

const tib = 1 << 40

func (s *site) usage() spec.Usage {
	s.tb.Helper()
	usage, err := s.cache().Usage()
	must(s.tb, err)
	return usage
}

func (s *site) expectAt(path string, offset uint64, want string) {
	s.tb.Helper()
	buf := make([]byte, len(want))
	n, _, err := s.fs().Read(s.ctx, vfs.Cred{}, s.attr(path).ID, offset, buf)
	if err != nil || string(buf[:n]) != want {
		s.tb.Errorf("%s has %q, %v at %d of %s; want %q", s.name, buf[:n], err, offset, path, want)
	}
}

// It is not parallel, since it counts allocations.
func TestEvictingASparseFileCostsWhatItStores(t *testing.T) {
	w := newWorld(t, func(w *world) { w.cacheSize = 4 * mib }, writeBack)
	s := w.sites[1]
	s.write(s.put("sparse", nil), tib, []byte("x"))
	s.flush()
	data := noise(1, 6*mib)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	s.put("other", data)
	runtime.ReadMemStats(&after)
	if used := (after.TotalAlloc - before.TotalAlloc) / mib; used > 100 {
		t.Errorf("writing 6 MiB allocated %d MiB", used)
	}
	retrieved := s.status().BlocksRetrieved
	if s.expectAt("/sparse", tib-1, "\x00x"); s.status().BlocksRetrieved == retrieved {
		t.Error("the sparse file was not evicted")
	}
}

func TestPrepopulatingASparseFileSkipsItsHoles(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround)
	o, s := w.sites[0], w.sites[1]
	file := o.put("f", []byte("first"))
	o.write(file, tib, []byte("last"))
	var last spec.Progress
	trips := s.trips(func() {
		must(t, s.cache().Prepopulate(s.ctx, spec.Prepopulate{Paths: []string{"/f"}}, func(p spec.Progress) { last = p }))
	})
	if used := s.usage().UsedBytes; last != (spec.Progress{Files: 1, Bytes: tib + 4}) || trips > 100 || used > 3*mib {
		t.Errorf("got %+v in %d requests, using %d bytes", last, trips, used)
	}
	wantTrips(t, s, 0, "reading", func() {
		s.expectAt("/f", tib/2, "\x00")
		s.expectAt("/f", tib, "last")
	})
	o.write(file, tib/2, []byte("filled"))
	s.expectAt("/f", tib/2, "filled")
}

func TestRecoveringASparseOrphanSkipsItsHoles(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	o, s := w.sites[0], w.sites[1]
	file := o.put("f", nil)
	o.write(file, tib, []byte("never fetched"))
	s.write(file, 2*tib, []byte("dirty"))
	id := s.orphan(file)
	o.write(file, tib/2, []byte("newer"))
	trips := s.trips(func() {
		missing, err := s.cache().RecoverOrphan(s.ctx, id, "/recovered")
		if err != nil || !slices.Equal(missing, []content.Range{content.Span(tib/2, page)}) {
			t.Errorf("got %v, %v", missing, err)
		}
	})
	if trips > 20 {
		t.Errorf("it took %d requests", trips)
	}
	o.expectAt("/recovered", tib/2, "\x00")
	o.expectAt("/recovered", tib, "never fetched")
	o.expectAt("/recovered", 2*tib, "dirty")
}

func TestNamesAndAttributesAreEvictedButNotTheWayToAHeldFile(t *testing.T) {
	t.Parallel()
	const size, dirs, files = 5 * mib / 4, 8, 250
	w := newWorld(t, func(w *world) { w.cacheSize = size }, writeBack)
	o, s := w.sites[0], w.sites[1]
	s.write(s.create(s.create(vfs.Root(), "early", vfs.Directory), "f", vfs.Regular), 0, []byte("early"))
	o.create(o.create(vfs.Root(), "late", vfs.Directory), "f", vfs.Regular)
	late := s.attr("/late/f").ID
	for d := range dirs {
		dir := o.create(vfs.Root(), fmt.Sprint(d), vfs.Directory)
		for f := range files {
			o.create(dir, fmt.Sprint(f), vfs.Regular)
		}
	}
	for d := range dirs {
		if entries := s.list(fmt.Sprint("/", d), 100); len(entries) != files {
			t.Fatalf("directory %d lists %d files", d, len(entries))
		}
	}
	// Eviction starts with room left for one write.
	testutil.Eventually(t, "the metadata fits", func() bool { return s.usage().UsedBytes < size-vfs.MaxIO })
	if s.trips(func() { s.list("/0", 100) }) == 0 {
		t.Error("the least recently used directory is still cached")
	}

	var fetched atomic.Bool
	s.intercept(func(req *wire.Request, _ *wire.Reply) error {
		fetched.CompareAndSwap(false, req.Get != nil)
		return nil
	})
	s.write(late, 0, []byte("late"))
	testutil.Eventually(t, "the evicted directory is fetched again", func() bool {
		return fetched.Load() && s.trips(func() { s.attr("/late") }) == 0
	})
	s.cutOff()
	if early, late := s.attr("/early/f").Size, s.attr("/late/f").Size; early != 5 || late != 4 {
		t.Errorf("the held files have %d and %d bytes", early, late)
	}
}
