package coherence

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"testing"

	"github.com/google/uuid"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of the random tests")
	seeds     = flag.Uint64("seeds", 0, "how many seeds each random test tries, if not its usual few")
)

func eachSeed(t *testing.T, usual uint64, run func(t *testing.T, seed uint64)) {
	t.Helper()
	for seed := *firstSeed; seed < *firstSeed+cmp.Or(*seeds, usual); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			run(t, seed)
		})
	}
}

// tight makes every mechanism run often: DDRs, the XLD limit, credit, eviction and block-level invalidation.
func tight(seed uint64) func(*world) {
	return func(w *world) {
		w.limits.DDRBytes, w.limits.MaxXLDs, w.limits.CreditBytes = 64<<10, 3, 1<<20
		w.cacheSize, w.blockInvalidation = 2*mib, seed%2 == 1
	}
}

type plainFile struct {
	data []byte
	mode uint32
}

// plainModel drives one operation at a time at random sites, and knows what each must return.
type plainModel struct {
	*world
	rng      *rand.Rand
	files    map[string]*plainFile // by path; hard links share one
	snapshot map[string]*plainFile // nil if none has been taken
}

func (m *plainModel) path() string {
	return path.Join([]string{"/", "/dir"}[m.rng.IntN(2)], fmt.Sprint("f", m.rng.IntN(4)))
}

func (m *plainModel) wantErr(got, want error) bool {
	m.tb.Helper()
	if !errors.Is(got, want) {
		m.tb.Fatalf("got %v, want %v", got, want)
	}
	return got == nil
}

func missingIf(absent bool) error {
	if absent {
		return vfs.ErrNotFound
	}
	return nil
}

func (m *plainModel) changeNames(s *site, p string) {
	root, to, f := vfs.Cred{}, m.path(), m.files[p]
	dir, toDir := s.attr(path.Dir(p)).ID, s.attr(path.Dir(to)).ID
	switch op := m.rng.IntN(6); {
	case op == 0:
		_, err := s.fs().Remove(m.ctx, root, dir, path.Base(p), false)
		m.wantErr(err, missingIf(f == nil))
		delete(m.files, p)
	case op == 1:
		_, _, err := s.fs().Rename(m.ctx, root, dir, path.Base(p), toDir, path.Base(to))
		if m.wantErr(err, missingIf(f == nil)) && m.files[to] != f {
			delete(m.files, p)
			m.files[to] = f
		}
	case op == 2 && f != nil && m.files[to] == nil:
		_, _, err := s.fs().Link(m.ctx, root, s.attr(p).ID, toDir, path.Base(to))
		must(m.tb, err)
		m.files[to] = f
	default:
		_, _, err := s.fs().Create(m.ctx, root, dir, path.Base(p), vfs.NewFile{Type: vfs.Regular, How: vfs.Unchecked, Set: vfs.SetAttr{Size: new(uint64)}})
		if must(m.tb, err); f == nil {
			m.files[p] = &plainFile{mode: 0o644}
		} else {
			f.data = nil
		}
	}
}

func (f *plainFile) resize(size int) {
	f.data = append(f.data[:min(size, len(f.data))], make([]byte, max(size-len(f.data), 0))...)
}

func (m *plainModel) changeFile(s *site, p string) {
	f, id := m.files[p], s.attr(p).ID
	offset := m.rng.IntN([]int{10000, 600 << 10}[m.rng.IntN(2)])
	var err error
	switch m.rng.IntN(8) {
	case 0:
		_, err = s.fs().SetAttr(m.ctx, vfs.Cred{}, id, vfs.SetAttr{Size: new(uint64(offset))})
		f.resize(offset)
	case 1:
		f.mode = m.rng.Uint32N(0o1000)
		_, err = s.fs().SetAttr(m.ctx, vfs.Cred{}, id, vfs.SetAttr{Mode: new(f.mode)})
	default:
		data := noise(m.rng.Uint64(), 1+m.rng.IntN([]int{100, 10000, 200 << 10}[m.rng.IntN(3)]))
		if _, err = s.fs().Write(m.ctx, vfs.Cred{}, id, uint64(offset), data, false); err == nil {
			_, err = s.fs().Commit(m.ctx, id)
		}
		f.resize(max(len(f.data), offset+len(data)))
		copy(f.data[offset:], data)
	}
	must(m.tb, err)
}

func (m *plainModel) readFile(s *site, p string) {
	f := m.files[p]
	attr, err := vfs.Resolve(m.ctx, s.fs(), p)
	if !m.wantErr(err, missingIf(f == nil)) {
		return
	}
	m.checkAttr(p, &attr)
	offset, buf := m.rng.IntN(len(f.data)+10), make([]byte, 1+m.rng.IntN(300<<10))
	n, _, err := s.fs().Read(m.ctx, vfs.Cred{}, attr.ID, uint64(offset), buf)
	must(m.tb, err)
	if want := f.data[min(offset, len(f.data)):min(offset+len(buf), len(f.data))]; !bytes.Equal(buf[:n], want) {
		m.tb.Fatalf("%s read the wrong bytes from %s at %d: %d of them, want %d", s.name, p, offset, n, len(want))
	}
}

func (m *plainModel) checkAttr(p string, attr *vfs.Attr) {
	m.tb.Helper()
	f, links := m.files[p], uint32(0)
	for _, other := range m.files {
		if other == f {
			links++
		}
	}
	if attr.Size != uint64(len(f.data)) || attr.Mode != f.mode || attr.Links != links {
		m.tb.Fatalf("%s has %+v; want size %d, mode %d, %d links", p, attr, len(f.data), f.mode, links)
	}
}

func (m *plainModel) checkListing(s *site, dir string) {
	var got, want []string
	for _, e := range s.list(dir, 1+m.rng.IntN(5)) {
		p := path.Join(dir, e.Name)
		if p != "/dir" {
			got = append(got, p)
		}
		if e.Attr != nil && m.files[p] != nil {
			m.checkAttr(p, e.Attr)
		}
	}
	for _, p := range slices.Sorted(maps.Keys(m.files)) {
		if path.Dir(p) == dir {
			want = append(want, p)
		}
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		m.tb.Fatalf("%s lists %v, want %v", s.name, got, want)
	}
}

func cloneFiles(files map[string]*plainFile) map[string]*plainFile {
	out, copies := map[string]*plainFile{}, map[*plainFile]*plainFile{}
	for p, f := range files {
		if copies[f] == nil {
			copies[f] = &plainFile{bytes.Clone(f.data), f.mode}
		}
		out[p] = copies[f]
	}
	return out
}

// insist repeats an administrator's operation, which an unruly link may fail.
func (w *world) insist(op func() error) {
	w.tb.Helper()
	for err := op(); err != nil; err = op() {
		if w.ctx.Err() != nil {
			w.tb.Fatal(err)
		}
	}
}

func (m *plainModel) administer(s *site) {
	switch op := m.rng.IntN(6); {
	case op < 3:
		s.crash(m.rng)
	case op == 3 && s.link != nil:
		m.reconfigure(func() { s.writeback = !s.writeback })
		if !s.writeback {
			m.insist(func() error { return s.cache().Drain(m.ctx, func(spec.Progress) {}) })
		}
	case op == 4 && m.snapshot != nil:
		for p, f := range m.snapshot {
			m.sites[0].expect("/.snapshot/s"+p, f.data)
		}
		once := uuid.NewString()
		m.insist(func() error { return m.origin().RestoreSnapshot(m.ctx, "id", once) })
		m.files = cloneFiles(m.snapshot)
	default:
		must(m.tb, m.origin().DeleteSnapshot("id"))
		m.insist(func() error { return m.origin().CreateSnapshot(m.ctx, spec.Snapshot{ID: "id", Name: "s"}) })
		m.snapshot = cloneFiles(m.files)
	}
}

func TestEverySiteAgreesWithAPlainModelDespiteFaults(t *testing.T) {
	t.Parallel()
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		w := newWorld(t, tight(seed), writeBack, writeBack, writeAround)
		m := &plainModel{world: w, rng: rand.New(rand.NewPCG(seed, 5)), files: map[string]*plainFile{}}
		s := w.sites[0]
		s.create(vfs.Root(), "dir", vfs.Directory)
		for _, c := range w.sites[1:] {
			c.link.unruly.Store(true)
		}
		for range 600 {
			if m.rng.IntN(4) == 0 {
				s = w.sites[m.rng.IntN(len(w.sites))]
			}
			switch p, op := m.path(), m.rng.IntN(100); {
			case op < 3:
				m.administer(s)
			case op < 10:
				m.checkListing(s, path.Dir(p))
			case op < 45:
				m.readFile(s, p)
			case op < 55 || m.files[p] == nil:
				m.changeNames(s, p)
			default:
				m.changeFile(s, p)
			}
		}
		for _, s := range w.sites {
			for p, f := range m.files {
				s.expect(p, f.data)
			}
		}
		if w.raised("flexcache.orphan.created") {
			t.Error("data was orphaned although no lock was broken")
		}
	})
}
