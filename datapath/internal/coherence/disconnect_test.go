package coherence

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
	"flexsh/internal/testutil"
)

func (s *site) resolving(path string) func(context.Context) error {
	return func(ctx context.Context) error {
		_, err := vfs.Resolve(ctx, s.fs(), path)
		return err
	}
}

func (s *site) writing(file vfs.FileID, offset uint64, data []byte) func(context.Context) error {
	return func(ctx context.Context) error {
		_, err := s.fs().Write(ctx, vfs.Cred{}, file, offset, data, true)
		return err
	}
}

func wantText(t *testing.T, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("got %q, want it to mention %q", got, part)
	}
}

func TestACutOffHolderGoesOnThroughARestartWhileOthersWait(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	o, s, data := w.sites[0], w.sites[1], noise(1, mib)
	file := o.create(o.create(vfs.Root(), "dir", vfs.Directory), "f", vfs.Regular)
	o.write(file, 0, data)
	o.put("other", []byte("other"))
	s.expect("/other", []byte("other"))
	s.write(s.attr("/dir/f").ID, 0, data[:1])
	s.cutOff()
	w.advance(time.Hour)
	s.crash(rand.New(rand.NewPCG(1, 1)))
	s.cutOff()

	copy(data[70001:], "into a page that was never fetched")
	s.write(s.attr("/dir/f").ID, 70001, []byte("into a page that was never fetched"))
	wantText(t, w.waitOf(o.resolving("/dir/f")), `to flush "/dir/f" and return its XLD (it is not connected`)
	wantText(t, w.waitOf(s.resolving("/other")), "not connected")
	o.write(o.attr("/other").ID, 0, []byte("newer"))
	if list, err := o.fs().ReadDir(o.ctx, vfs.Cred{}, o.attr("/dir").ID, 0, 10, true); err != nil || list.Entries[0].Attr != nil {
		t.Errorf("got %+v, %v; want the name without attributes", list.Entries, err)
	}

	s.reconnect()
	testutil.Eventually(t, "the dirty data drains", func() bool { return s.status().DirtyFiles == 0 })
	o.expect("/dir/f", data)
	s.expect("/other", []byte("newer"))
}

func TestAWriteWaitsForACutOffReadersLeaseEvenAfterTheOriginRestarts(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround)
	o, s := w.sites[0], w.sites[1]
	file, unseen := o.put("f", []byte("old")), o.put("unseen", nil)
	s.expect("/f", []byte("old"))
	s.cutOff()
	o.crash(rand.New(rand.NewPCG(1, 1)))
	w.advance(time.Minute)
	o.write(unseen, 0, []byte("unaffected"))
	wantText(t, w.waitOf(o.writing(file, 0, []byte("new"))), `data delegation on "/f"`)
	w.advance(61 * time.Second)
	o.write(file, 0, []byte("new"))
	s.expect("/f", []byte("old")) // available rather than consistent
	s.reconnect()
	s.expect("/f", []byte("new"))
}

func TestACutOffWriterStopsAtItsCredit(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.limits.CreditBytes = 2 * mib }, writeBack)
	s := w.sites[1]
	file := s.put("f", nil)
	s.cutOff()
	s.write(file, 0, noise(1, 2*mib))
	wantText(t, w.waitOf(s.writing(file, 2*mib, []byte("x"))), "more credit")
	s.link.down.Store(false)
	s.write(file, 2*mib, []byte("x"))
	w.sites[0].expect("/f", append(noise(1, 2*mib), 'x'))
}

func TestACutOffWriterWithoutCreditSleepsThoughAnXLDIsHalfReturned(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.limits.CreditBytes = mib }, writeBack)
	s := w.sites[1]
	file := s.put("f", nil)
	s.put("recalled", nil)
	s.beforeReply(func(req *wire.Request) bool { return req.Flush != nil }, func() { s.link.down.Store(true) })
	w.sites[0].attr("/recalled")
	s.cutOff()
	s.write(file, 0, noise(1, mib))
	wakings := 0
	w.waitOf(func(ctx context.Context) error {
		return s.writing(file, mib, []byte("x"))(vfs.WithWaitNote(ctx, func(string) { wakings++ }))
	})
	if wakings > 20 {
		t.Errorf("the writer woke %d times", wakings)
	}
}

func TestARevokedHoldersVersionBecomesAnOrphan(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	o, s := w.sites[0], w.sites[1]
	atOrigin := noise(1, 2*mib)
	atCache := append(slices.Clone(atOrigin), "the cache's tail"...)
	file := o.put("f", atOrigin)
	s.write(s.attr("/f").ID, 2*mib, []byte("the cache's tail"))
	s.cutOff()
	must(t, w.origin().BreakLock(file.Inode))
	o.write(file, 0, nil)
	o.expect("/f", atOrigin)
	copy(atCache[10:], "written after the revocation")
	s.write(file, 10, []byte("written after the revocation"))

	s.reconnect()
	s.expect("/f", atOrigin)
	orphans, err := s.cache().Orphans()
	if err != nil || len(orphans) != 1 || orphans[0].Path != "/f" || orphans[0].DirtyBytes != 44 {
		t.Fatalf("got %+v, %v", orphans, err)
	}
	missing, err := s.cache().RecoverOrphan(s.ctx, orphans[0].ID, "/whole")
	if err != nil || missing != nil {
		t.Fatalf("got %v, %v", missing, err)
	}
	o.expect("/whole", atCache)

	o.write(file, mib+1, []byte("overwritten"))
	missing, err = s.cache().RecoverOrphan(s.ctx, orphans[0].ID, "/partial")
	if err != nil || !slices.Equal(missing, []content.Range{content.Span(mib, 4096)}) {
		t.Fatalf("got %v, %v", missing, err)
	}
	clear(atCache[mib : mib+4096])
	o.expect("/partial", atCache)

	must(t, s.cache().DeleteOrphan(orphans[0].ID))
	if orphans, _ = s.cache().Orphans(); len(orphans) != 0 {
		t.Errorf("got %+v", orphans)
	}
}

func TestRenamingADirectoryRecallsTheFilesBelowIt(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	o, s := w.sites[0], w.sites[1]
	s.write(s.create(s.create(vfs.Root(), "old", vfs.Directory), "f", vfs.Regular), 0, []byte("text"))
	s.put("elsewhere", nil)
	_, _, err := o.fs().Rename(o.ctx, vfs.Cred{}, vfs.Root(), "old", vfs.Root(), "new")
	if must(t, err); !slices.Equal(w.locks(), []string{"/elsewhere"}) {
		t.Errorf("locks remain on %v", w.locks())
	}
	s.expect("/new/f", []byte("text"))
}

func TestACacheThatStartsCutOffSaysSoOnceUnlessItIsNew(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name   string
		isNew  bool
		outage time.Duration
		events int
	}{
		{"restarted", false, time.Minute, 1},
		{"restarted just before its origin", false, time.Second, 0},
		{"new", true, time.Minute, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, nil, writeAround)
			s := w.sites[1]
			if s.stop(); c.isNew {
				s.dir = filepath.Join(t.TempDir(), "volume")
				must(t, volume.Format(s.dir, spec.RootOwner{}, &s.clock))
			}
			s.link.down.Store(true)
			s.start()
			time.Sleep(c.outage)
			w.mu.Lock()
			defer w.mu.Unlock()
			got := slices.DeleteFunc(slices.Clone(w.events), func(name string) bool { return name != "flexcache.originDisconnected" })
			if len(got) != c.events {
				t.Errorf("%s: got %d events, want %d", c.name, len(got), c.events)
			}
		})
	}
}

func TestACacheWithManyLocksReconnectsOverAThinLink(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, nil, writeBack)
		o, s := w.sites[0], w.sites[1]
		var file vfs.FileID
		for f := range 32 {
			file = s.put(fmt.Sprint(f), []byte("dirty"))
			for i := range uint64(40) {
				s.lock(file, span(vfs.WriteLock, 1<<40+2*i, 1<<40+2*i))
			}
		}
		s.link.tap.Store(&tap{
			call: func(req *wire.Request, next func() (*wire.Reply, error)) (*wire.Reply, error) {
				// 1 Mbit/s, on a link whose delay leaves a renewal little to spare.
				if took := 3900*time.Millisecond + time.Duration(len(codec.Encode(req)))*8*time.Microsecond; req.Hello != nil {
					time.Sleep(took)
				}
				return next()
			},
			handle:   func(_ *wire.Request, next func() *wire.Reply) *wire.Reply { return next() },
			swallows: func(*wire.Request, wire.Callback) bool { return false },
		})
		s.stop()
		s.start()
		must(t, w.within(time.Minute, o.reading(file)))
		o.expect("/0", []byte("dirty"))
	})
}
