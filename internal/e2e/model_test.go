package e2e

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
)

var (
	seed  = flag.Uint64("seed", 1, "seed of the random operations")
	steps = flag.Int("steps", 500, "how many random operations to run")
)

// model is what one ordinary file system would hold.
type model struct {
	*world
	random *rand.Rand
	files  map[string][]byte
}

func (m *model) name() string {
	return []string{"a", "b", "c", "dir/a", "dir/b"}[m.random.IntN(5)]
}

// extent is mostly small and seldom aligned.
func (m *model) extent() int {
	limit := []int{10, 5000, 20_000, 300_000}[m.random.IntN(4)]
	if n := m.random.IntN(limit); m.random.IntN(4) > 0 {
		return n
	}
	return m.random.IntN(limit) &^ 4095
}

func resized(data []byte, size int) []byte {
	return append(data[:min(size, len(data))], make([]byte, max(0, size-len(data)))...)
}

// step makes one random operation, and returns what it was and how its outcome differs from the model's.
func (m *model) step(s *labtest.Site) (string, error) {
	name := m.name()
	data, exists := m.files[name]
	// expect allows for the one error that the model predicts.
	expect := func(err error) error {
		switch {
		case exists:
			return err
		case errors.Is(err, nfs3.ErrNotFound):
			return nil
		}
		return errors.Join(errors.New("the file should not exist"), err)
	}
	switch roll := m.random.IntN(100); {
	case roll < 35:
		offset, patch := m.extent(), labtest.Data(byte(m.random.Uint32()), m.extent()+1)
		how := nfs3.Stability(m.random.IntN(3))
		open := s.Create
		if exists {
			open = s.Stat
		}
		f, err := open(m.Ctx, name)
		if err == nil {
			_, err = s.Client.Write(m.Ctx, f.Handle, uint64(offset), patch, how)
		}
		m.files[name] = resized(data, max(len(data), offset+len(patch)))
		copy(m.files[name][offset:], patch)
		return fmt.Sprintf("write %d bytes at %d of %s", len(patch), offset, name), err
	case roll < 47:
		size := m.extent()
		f, err := s.Stat(m.Ctx, name)
		if err == nil {
			_, err = s.Client.SetAttr(m.Ctx, f.Handle, nfs3.SetAttr{Size: new(uint64(size))})
			m.files[name] = resized(data, size)
		}
		return fmt.Sprintf("truncate %s to %d", name, size), expect(err)
	case roll < 55:
		to := m.name()
		if delete(m.files, name); exists {
			m.files[to] = data
		}
		return fmt.Sprintf("rename %s to %s", name, to), expect(s.Rename(m.Ctx, name, to))
	case roll < 60:
		delete(m.files, name)
		return "remove " + name, expect(s.Remove(m.Ctx, name))
	case roll < 66:
		return "list " + path.Dir(name), m.compareListing(s, path.Dir(name))
	}
	return "read " + name, expect(s.Compare(m.Ctx, name, data))
}

func (m *model) compareListing(s *labtest.Site, dir string) error {
	entries, err := s.List(m.Ctx, dir)
	got, want := map[string]int{}, map[string]int{}
	for _, e := range entries {
		if e.Type == nfs3.Regular {
			got[path.Join(dir, e.Name)] = int(e.Size)
		}
	}
	for name, data := range m.files {
		if path.Dir(name) == dir {
			want[name] = len(data)
		}
	}
	if err == nil && !maps.Equal(got, want) {
		err = fmt.Errorf("got %v, want %v", got, want)
	}
	return err
}

func TestRandomOperationsAtThreeSitesAgreeWithAPlainModel(t *testing.T) {
	m := &model{world: newWorld(t), random: rand.New(rand.NewPCG(*seed, 0)), files: map[string][]byte{}}
	// Small records keep background flushes running among the operations.
	m.tune(m.cache2, "-ddr-size 64KB")
	m.OK(errOf(m.origin.Mkdir(m.Ctx, "dir")))
	site := m.cache2
	for i := range *steps {
		if i == *steps*2/3 {
			m.setWriteback(m.cache3, false)
		}
		// Runs at one site let dirty data build up.
		if m.random.IntN(3) == 0 {
			site = m.sites()[m.random.IntN(3)]
		}
		if what, err := m.step(site); err != nil {
			t.Fatalf("-seed %d, step %d, at %s: %s: %v", *seed, i, site.Volume, what, err)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(m.files)) {
		m.everywhere(name, m.files[name])
	}
}
