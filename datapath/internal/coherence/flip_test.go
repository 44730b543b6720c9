package coherence

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// image is the files of a volume as a killed process leaves them, with what they hold.
type image struct {
	*site
	onDisk map[string][]byte
	files  map[vfs.FileID][]byte
}

// newImage fills a site. The index gets several levels and free pages, and the journal has the last changes.
func newImage(s *site) *image {
	m := &image{site: s, onDisk: map[string][]byte{}, files: map[vfs.FileID][]byte{}}
	var files []vfs.FileID
	for i := range 45 {
		files = append(files, s.put(fmt.Sprint("file", i), nil))
	}
	if s.link != nil {
		s.cutOff() // so that it has the only copy
	}
	for i, file := range files {
		m.files[file] = noise(uint64(i), 1+i*150)
		if s.write(file, 0, m.files[file]); i == 20 || i == 40 {
			s.restartFrom(s.dir)
		}
	}
	if s.link == nil {
		must(s.tb, s.origin().CreateSnapshot(s.ctx, spec.Snapshot{ID: "id", Name: "s"}))
		m.files[s.attr("/.snapshot/s/file9").ID] = m.files[s.attr("/file9").ID]
		m.files[s.attr("/file9").ID] = noise(99, 5000)
		s.write(s.attr("/file9").ID, 0, noise(99, 5000))
	}
	time.Sleep(time.Second) // of the bubble's time, in which the last change is proven durable
	for _, name := range []string{"data", "index"} {
		var err error
		m.onDisk[name], err = os.ReadFile(filepath.Join(s.dir, name))
		must(s.tb, err)
	}
	s.stop()
	return m
}

// region is a part of a file, of which only the first bytes of each page count.
type region struct {
	name, file      string
	from, to, first int
}

// regions leaves out the later pages of the journal, which hold only records of earlier runs.
func regions() []region {
	const journalEnd, end = 4 * mib, 1 << 30
	return []region{
		{"header", "data", 0, page, 18}, {"journal", "data", page, 3 * page, page}, {"pages", "data", journalEnd, end, page},
		{"index", "index", 0, end, page}, {"index's page headers", "index", 0, end, 80},
	}
}

// flip lays the image down with one bit flipped, in a page of the region that is in use.
func (m *image) flip(r region, rng *rand.Rand) (where string) {
	var used []int
	blank := make([]byte, page)
	for name, content := range m.onDisk {
		f, err := os.Create(filepath.Join(m.dir, name))
		must(m.tb, err)
		for at := 0; at < len(content); at += page {
			if part := content[at:min(at+page, len(content))]; !bytes.Equal(part, blank) {
				must(m.tb, last(f.WriteAt(part, int64(at))))
				if name == r.file && r.from <= at && at < r.to {
					used = append(used, at)
				}
			}
		}
		must(m.tb, errors.Join(f.Truncate(int64(len(content))), f.Close()))
	}
	at, bit := oneOf(rng, used...)+rng.IntN(r.first), rng.IntN(8)
	f, err := os.OpenFile(filepath.Join(m.dir, r.file), os.O_WRONLY, 0)
	must(m.tb, err)
	must(m.tb, errors.Join(last(f.WriteAt([]byte{m.onDisk[r.file][at] ^ 1<<bit}, int64(at))), f.Close()))
	return fmt.Sprintf("bit %d of byte %d in %s's %s", bit, at, m.name, r.name)
}

// unreadable counts the files that give an error. Any other must be exactly right.
func (m *image) unreadable(where string) (count int) {
	for file, want := range m.files {
		buf := make([]byte, len(want)+1)
		n, _, err := m.fs().Read(m.ctx, vfs.Cred{}, file, 0, buf)
		if err != nil && vfs.IsFault(err) {
			count++
		} else if err != nil || !bytes.Equal(buf[:n], want) {
			m.tb.Fatalf("with %s flipped, %+v reads as %d wrong bytes: %v", where, file, n, err)
		}
	}
	return count
}

// survives uses the damaged volume, and reports whether the damage was noticed.
func (m *image) survives(where string) (noticed bool) {
	if m.open() != nil {
		return true
	}
	bad := m.unreadable(where)
	problems, _ := m.problems()
	if bad > 0 && len(problems) == 0 {
		m.tb.Errorf("with %s flipped, the check misses %d unreadable files", where, bad)
	}
	// Damage that is harmless to readers must not spread once the index is written again.
	for file := range m.files {
		if file.Snapshot == 0 && file.Inode%8 == 0 {
			must(m.tb, last(m.fs().SetAttr(m.ctx, vfs.Cred{}, file, vfs.SetAttr{Mode: new(uint32(0o600))})))
		}
	}
	m.restartFrom(m.dir)
	if again := m.unreadable(where); again != bad {
		m.tb.Errorf("with %s flipped, %d files were unreadable and now %d are", where, bad, again)
	}
	m.stop()
	return len(problems) > 0
}

func TestAFlippedBitAnywhereInAVolumeIsRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, func(w *world) { w.damaged = true }, slices.Repeat([]bool{writeBack}, int(seed%2))...)
			m, rng := newImage(w.sites[seed%2]), rand.New(rand.NewPCG(seed, 3))
			for _, r := range regions() {
				// The flips go on until some have been noticed, since many fall on bytes that nothing uses.
				flips, noticed := 0, 0
				for ; noticed < 3 && flips < 500; flips++ {
					if m.survives(m.flip(r, rng)) {
						noticed++
					}
				}
				if t.Logf("%s: %d flips, %d noticed", r.name, flips, noticed); noticed < 3 {
					t.Error("that is too few")
				}
			}
		})
	})
}
