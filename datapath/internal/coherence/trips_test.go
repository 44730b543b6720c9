package coherence

import (
	"errors"
	"fmt"
	"sync"
	"testing"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

func wantTrips(t *testing.T, s *site, want uint64, what string, work func()) {
	t.Helper()
	if got := s.trips(work); got != want {
		t.Errorf("%s took %d requests, want %d", what, got, want)
	}
}

func TestCreatingAndWritingAFileIsOneRequestHoweverManyClientsDoIt(t *testing.T) {
	t.Parallel()
	s := newWorld(t, nil, writeBack).sites[1]
	dir := s.create(vfs.Root(), "dir", vfs.Directory)
	wantTrips(t, s, 8*10, "making 80 files", func() {
		var clients sync.WaitGroup
		for client := range 8 {
			clients.Go(func() {
				for i := range 10 {
					name := fmt.Sprint(client, ".", i)
					if _, err := s.fs().Lookup(s.ctx, vfs.Cred{}, dir, name); !errors.Is(err, vfs.ErrNotFound) {
						t.Errorf("got %v", err)
					}
					s.write(s.create(dir, name, vfs.Regular), 0, noise(1, 8192))
				}
			})
		}
		clients.Wait()
	})
}

func TestWhatWasWrittenOrReadStaysLocalInBothModes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	cold := noise(2, 3*mib+5)
	w.sites[0].put("cold", cold)
	for _, s := range w.sites[1:] {
		s.put(s.name, noise(1, mib+7))
	}
	for _, s := range w.sites[1:] {
		look := func() {
			s.expect("/cold", cold)
			s.expect("/"+s.name, noise(1, mib+7))
			if _, err := vfs.Resolve(s.ctx, s.fs(), "/absent"); !errors.Is(err, vfs.ErrNotFound) {
				t.Errorf("got %v", err)
			}
			if entries := s.list("/", 10); len(entries) != 3 {
				t.Errorf("got %v", entries)
			}
		}
		look()
		wantTrips(t, s, 0, "looking again", look)
		if got, want := s.status().BlocksRetrieved, uint64(len(cold)/4096+1); got != want {
			t.Errorf("%s retrieved %d blocks, want the cold file's %d", s.name, got, want)
		}
	}
}

func TestRecallingASmallFileIsOneRequestAndLeavesItCached(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	s.put("f", []byte("dirty"))
	wantTrips(t, s, 1, "the recall and a later read", func() {
		w.sites[0].expect("/f", []byte("dirty"))
		s.expect("/f", []byte("dirty"))
	})
}

func TestASmallFileThatMustBeRecalledComesWithItsAttributes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	writer, reader := w.sites[1], w.sites[2]
	file := writer.put("small", noise(1, 32<<10))
	writer.put("large", noise(2, 32<<10+1))
	w.sites[0].put("clean", noise(3, 100))
	reader.attr("/")
	wantTrips(t, reader, 1, "finding and reading it", func() { reader.expect("/small", noise(1, 32<<10)) })
	reader.attr("/large")
	if reader.attr("/clean"); reader.status().BlocksRetrieved != 8 {
		t.Errorf("%d blocks were fetched, want the small file's 8", reader.status().BlocksRetrieved)
	}
	writer.write(file, 0, noise(4, 32<<10))
	if reader.attr("/small"); reader.status().BlocksRetrieved != 16 {
		t.Error("the changed file did not come with its attributes")
	}
	reader.expect("/small", noise(4, 32<<10))
}

func TestAFileRemovedByItsHolderIsNeverFlushed(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	s.put("f", noise(1, mib))
	_, err := s.fs().Remove(s.ctx, vfs.Cred{}, vfs.Root(), "f", false)
	must(t, err)
	if status := s.status(); status.FlushedBytes != 0 || status.XLDs != 0 || len(w.locks()) != 0 {
		t.Errorf("got %+v and locks on %v", status, w.locks())
	}
}

func TestARestartedCacheRevalidatesInsteadOfFetching(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s, data := w.sites[1], noise(1, mib)
	w.sites[0].put("f", data)
	s.expect("/f", data)
	s.stop()
	s.start()
	if s.expect("/f", data); s.status().BlocksRetrieved != 0 {
		t.Errorf("%d blocks were fetched again", s.status().BlocksRetrieved)
	}
}

func TestBlockInvalidationKeepsTheBlocksThatDidNotChange(t *testing.T) {
	t.Parallel()
	for enabled, want := range map[bool]uint64{true: 16, false: 256} {
		w := newWorld(t, func(w *world) { w.blockInvalidation = enabled }, writeAround)
		s, data := w.sites[1], noise(1, mib)
		file := w.sites[0].put("f", data)
		s.expect("/f", data)
		before := s.status().BlocksRetrieved
		copy(data[5000:], "changed")
		w.sites[0].write(file, 5000, []byte("changed"))
		s.attr("/f")
		buf := make([]byte, 4096)
		for offset := 0; offset < len(data); offset += len(buf) {
			_, _, err := s.fs().Read(s.ctx, vfs.Cred{}, file, uint64(offset), buf)
			must(t, err)
		}
		if s.expect("/f", data); s.status().BlocksRetrieved-before != want {
			t.Errorf("enabled %v: fetched %d blocks again, want %d", enabled, s.status().BlocksRetrieved-before, want)
		}
	}
}

func TestPrepopulatingReadsEachFileOnce(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround)
	o, s := w.sites[0], w.sites[1]
	for _, name := range []string{"wanted", "left"} {
		o.write(o.create(o.create(vfs.Root(), name, vfs.Directory), "f", vfs.Regular), 0, noise(1, 2*mib+1))
	}
	for range 2 {
		var last spec.Progress
		must(t, s.cache().Prepopulate(s.ctx, spec.Prepopulate{Paths: []string{"/"}, Exclude: []string{"left"}, Recurse: true}, func(p spec.Progress) { last = p }))
		if retrieved := s.status().BlocksRetrieved; last != (spec.Progress{Files: 1, Bytes: 2*mib + 1}) || retrieved != 513 {
			t.Errorf("got %+v and %d blocks", last, retrieved)
		}
	}
	wantTrips(t, s, 0, "reading", func() { s.expect("/wanted/f", noise(1, 2*mib+1)) })
}
