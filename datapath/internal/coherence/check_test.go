package coherence

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

func (s *site) problems() (texts []string, dropped int) {
	s.tb.Helper()
	report, err := s.audit(nil)
	must(s.tb, err)
	for _, p := range report.Problems {
		texts = append(texts, p.String())
	}
	return texts, report.DroppedPages
}

func TestTheCheckNamesEachDamagedFileOfAnOriginAndItsSnapshots(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.damaged = true })
	o := w.sites[0]
	o.write(o.create(o.create(vfs.Root(), "dir", vfs.Directory), "twice", vfs.Regular), mib, slices.Concat(pageOf("one"), pageOf("sound"), pageOf("two")))
	o.put("sound", noise(1, mib))
	o.put("removed", pageOf("three"))
	must(t, w.origin().CreateSnapshot(w.ctx, spec.Snapshot{ID: "id", Name: "s"}))
	must(t, last(o.fs().Remove(w.ctx, vfs.Cred{}, vfs.Root(), "removed", false)))
	for _, text := range []string{"one", "two", "three"} {
		o.damage(text)
	}
	want := []string{
		`"/dir/twice": 2 pages of 4 KB are damaged, the first at offset 1048576`,
		`"/.snapshot/s/removed": the 4 KB page at offset 0 is damaged`,
	}
	if got, _ := o.problems(); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestTheCheckOfACacheDropsCleanDamageAndNamesTheRest(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.damaged = true }, writeBack)
	s := w.sites[1]
	s.orphan(s.put("revoked", pageOf("orphaned text")))
	w.sites[0].put("clean", pageOf("clean text"))
	s.expect("/clean", pageOf("clean text"))
	s.put("dirty", slices.Concat(pageOf("sound"), pageOf("dirty text")))
	for _, text := range []string{"orphaned text", "clean text", "dirty text"} {
		s.damage(text)
	}
	want := []string{`"/dirty": the 4 KB page at offset 4096 is damaged`, `"/revoked (orphan 1)": the 4 KB page at offset 0 is damaged`}
	for _, wantDropped := range []int{1, 0} {
		if got, dropped := s.problems(); !slices.Equal(got, want) || dropped != wantDropped {
			t.Errorf("got %q and %d dropped", got, dropped)
		}
	}
	s.expect("/clean", pageOf("clean text"))
}

// The tables are those of docs/storage.md. Deleting a key keeps every checksum true, as a mistake in the program would.
func TestTheCheckFindsAKeyLostFromAnyTable(t *testing.T) {
	t.Parallel()
	for site, tables := range []map[string]string{{
		"i": `"/held": its directory entry is broken`, "n": "does not have the name", "c": "entry is broken", "l": `"/link": the file does not know`,
		"b": `"/plain": it counts 4096 bytes of storage and has 0`, "F": "counts 0 files", "\x01": "counts as free", "x": `"/held": its XLD is not stored`,
	}, {
		"R": `"/held": it is gone`, "X": "only half recorded", "D": `"/held": it miscounts`, "h": "not cached", "C": "the credit says 0", "e": "metadata takes",
	}} {
		for table, want := range tables {
			t.Run(fmt.Sprintf("%q", table), func(t *testing.T) {
				t.Parallel()
				w := newWorld(t, func(w *world) { w.damaged = true }, writeBack)
				o, s := w.sites[0], w.sites[site]
				must(t, third(o.fs().Link(w.ctx, vfs.Cred{}, o.put("plain", []byte("text")), vfs.Root(), "link")))
				w.sites[1].put("held", []byte("text"))
				w.sites[1].cutOff()
				must(t, s.check())
				must(t, s.running.Load().store.Update(func(tx *store.Tx) error {
					var newest string
					for key := range tx.Scan(table, "") {
						newest = key
					}
					tx.Delete(newest)
					return nil
				}))
				got, _ := s.problems()
				wantText(t, fmt.Sprint(got), want)
			})
		}
	}
}

func TestClientsGoOnDuringACheckWhichSeesOneMoment(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	for _, s := range w.sites {
		const files = 5
		name := func(i int) string { return fmt.Sprint(s.name, "-", i) }
		for i := range files {
			s.put(name(i), noise(1, 300<<10))
		}
		s.restartFrom(s.dir) // the keys move to the index
		var final spec.Progress
		steps := 0
		report, err := s.audit(func(p spec.Progress) {
			must(t, last(s.fs().Remove(s.ctx, vfs.Cred{}, vfs.Root(), name(steps), false)))
			s.put(name(steps+files), noise(2, 30<<10))
			final, steps = p, steps+1
		})
		if err != nil || len(report.Problems)+report.DroppedPages > 0 {
			t.Errorf("%s: got %+v, %v", s.name, report, err)
		}
		if final.Bytes < files*300<<10 || final.Bytes != final.TotalBytes || final.Files != final.TotalFiles {
			t.Errorf("%s: the progress ends at %+v", s.name, final)
		}
	}
}

func TestACheckThatIsStoppedSaysSo(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil)
	w.sites[0].put("f", noise(1, mib))
	ctx, stop := context.WithCancel(w.ctx)
	defer stop()
	if _, err := w.origin().Check(ctx, func(spec.Progress) { stop() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
