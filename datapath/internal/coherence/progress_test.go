package coherence

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/internal/testutil"
)

func (w *world) within(d time.Duration, op func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(w.ctx, d)
	defer cancel()
	return op(ctx)
}

func (s *site) reading(file vfs.FileID) func(context.Context) error {
	return func(ctx context.Context) error {
		return third(s.fs().Read(ctx, vfs.Cred{}, file, 0, make([]byte, 3)))
	}
}

func TestADirectoryIsListedAndRenamedWhileACacheFillsIt(t *testing.T) {
	t.Parallel()
	for name, op := range map[string]func(o *site) error{
		"list": func(o *site) error { o.list("/dir", 1000); return nil },
		"rename": func(o *site) error {
			return third(o.fs().Rename(o.ctx, vfs.Cred{}, vfs.Root(), "dir", vfs.Root(), "new"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nil, writeBack)
			s := w.sites[1]
			const limit = 30
			dir, data := s.create(vfs.Root(), "dir", vfs.Directory), noise(1, 128<<10)
			var made atomic.Int64
			another := func() { s.write(s.create(dir, fmt.Sprint(made.Add(1)), vfs.Regular), 0, data) }
			another()
			// The cache makes one file in the time that it takes to recall one.
			s.intercept(func(req *wire.Request, _ *wire.Reply) error {
				if req.Flush != nil && !req.Flush.Return && made.Load() < limit {
					another()
				}
				return nil
			})
			if must(t, op(w.sites[0])); made.Load() >= limit {
				t.Errorf("it finished only when the cache stopped, after %d files", limit)
			}
			if another(); len(w.locks()) != 1 {
				t.Errorf("a file made afterwards leaves locks on %v", w.locks())
			}
		})
	}
}

func TestAWriterWaitingForACutOffReaderDoesNotStopReads(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	s, away := w.sites[1], w.sites[2]
	file := w.sites[0].put("f", []byte("old"))
	s.expect("/f", []byte("old"))
	away.expect("/f", []byte("old"))
	away.cutOff()
	var busy atomic.Bool
	s.intercept(func(_ *wire.Request, reply *wire.Reply) error {
		busy.CompareAndSwap(false, reply.Status == wire.Busy)
		return nil
	})
	ctx, cancel := context.WithCancel(w.ctx)
	var writer sync.WaitGroup
	writer.Go(func() { _ = s.writing(file, 0, []byte("new"))(ctx) })
	defer writer.Wait()
	defer cancel()
	testutil.Eventually(t, "the writer waits", busy.Load)
	if err := w.within(3*time.Second, s.reading(file)); err != nil {
		t.Error(err)
	}
}

func TestWritesWaitingForOneFileDoNotDelayAnother(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround, writeBack)
	s, holder := w.sites[1], w.sites[2]
	held, other := holder.put("held", []byte("x")), s.put("other", nil)
	holder.cutOff()
	ctx, cancel := context.WithCancel(w.ctx)
	var writers sync.WaitGroup
	defer writers.Wait()
	defer cancel()
	var told atomic.Int64
	for i := range uint64(300) {
		var once sync.Once
		ctx := vfs.WithWaitNote(ctx, func(string) { once.Do(func() { told.Add(1) }) })
		writers.Go(func() { _ = s.writing(held, i*4096, []byte("y"))(ctx) })
	}
	var busy atomic.Int64
	s.intercept(func(_ *wire.Request, reply *wire.Reply) error {
		if reply.Status == wire.Busy {
			busy.Add(1)
		}
		return nil
	})
	testutil.Eventually(t, "the writers wait", func() bool { return told.Load() == 300 })
	before := busy.Load()
	s.write(other, 0, []byte("z"))
	// The first window of them may be answered meanwhile.
	if n := busy.Load() - before; n > 64 {
		t.Errorf("the write waited for %d answers about another file", n)
	}

	holder.reconnect()
	writers.Wait()
	if size := s.attr("/held").Size; size != 299*4096+1 {
		t.Errorf("the file has %d bytes once it is free", size)
	}
}

func TestAReadDoesNotCostAWriterTheXLDOnItsWay(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s, file := w.sites[1], w.sites[0].put("f", []byte("old"))
	answered := make(chan struct{})
	var reader sync.WaitGroup
	var once sync.Once
	s.intercept(func(req *wire.Request, _ *wire.Reply) error {
		if req.Acquire != nil {
			reader.Go(func() {
				if err := s.reading(file)(s.ctx); err != nil {
					t.Error(err)
				}
			})
			<-answered
		} else if req.Get != nil {
			once.Do(func() { close(answered) })
		}
		return nil
	})
	s.write(file, 0, []byte("n"))
	reader.Wait()
	if s.expect("/f", []byte("nld")); s.status().WritesAbsorbed != 1 || len(w.locks()) != 1 {
		t.Errorf("got %+v and locks on %v", s.status(), w.locks())
	}
}

// Virtual time stands still while anything is busy, so a writer that spins never ends.
func TestAWriterWaitsIdlyForRoomWhileAnotherFilesReturnFails(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, func(w *world) { w.cacheSize = 80 << 10 }, writeBack)
		o, s := w.sites[0], w.sites[1]
		s.link.outward.delay.Store(int64(time.Millisecond))
		recalled, other := s.put("recalled", nil), s.put("other", nil)
		first, second := noise(1, 54000), noise(2, 54000)
		time.Sleep(3 * wire.Heartbeat) // for credit

		o.disk.FailWrites(syscall.ENOSPC)
		s.write(recalled, 0, first)
		w.waitOf(o.reading(recalled))
		if what := w.waitOf(s.writing(other, 0, second)); !strings.Contains(what, "room in the cache") {
			t.Errorf("the writer waits for %s", what)
		}

		o.disk.FailWrites(nil)
		s.write(other, 0, second)
		o.expect("/recalled", first)
		o.expect("/other", second)
	})
}
