//go:build interop

package interop

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
	"flexsh/internal/testutil"
)

// smallDisk is a file system of 150 MB.
type smallDisk struct {
	t   *testing.T
	dir string
}

func newSmallDisk(t *testing.T) smallDisk {
	t.Helper()
	d := smallDisk{t, t.TempDir()}
	if out, err := exec.Command("mount", "-t", "tmpfs", "-o", "size=150m", "flexsh-test", d.dir).CombinedOutput(); err != nil {
		t.Fatalf("cannot mount a tmpfs: %v: %s", err, out)
	}
	t.Cleanup(func() { _ = exec.Command("umount", "-l", d.dir).Run() }) // the directory's removal fails if this did
	return d
}

// fill takes all the space but some.
func (d smallDisk) fill(spare int64) {
	d.t.Helper()
	f, err := os.OpenFile(filepath.Join(d.dir, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		d.t.Fatal(err)
	}
	defer f.Close()
	_, full := io.Copy(f, labtest.Stream(0, 1<<30))
	size, err := f.Seek(0, io.SeekEnd)
	if err := errors.Join(err, f.Truncate(size-spare)); err != nil || full == nil {
		d.t.Fatalf("cannot fill the disk: %v", err)
	}
}

func (d smallDisk) free() {
	d.t.Helper()
	if err := os.Remove(filepath.Join(d.dir, "filler")); err != nil {
		d.t.Fatal(err)
	}
}

// Every volume and every Raft log of the lab is on the disk.
func TestAFullHostDiskGivesErrorsAndNoDamageAndAllRecoversWithSpace(t *testing.T) {
	disk := newSmallDisk(t)
	lab := labtest.SpawnIn(t, "writeback", filepath.Join(disk.dir, "lab"))
	lab.SetRTT(0)
	origin, cache2, cache3 := lab.Sites()
	sites := []*labtest.Site{origin, cache2, cache3}
	acknowledged := map[string][]byte{}
	policies := map[*labtest.Site][]string{}

	// exhaust writes at each site until that is refused.
	exhaust := func(round int) {
		const chunk = 100_001
		data := labtest.Data(byte(round), 200*chunk)
		name := func(s *labtest.Site) string { return fmt.Sprint(s.Volume, "-", round) }
		for _, s := range sites {
			s.Put(name(s), data[:chunk])
		}
		disk.fill(1 << 20)
		for _, s := range sites {
			f, at := s.Find(name(s)).Handle, chunk
			var err error
			for ; err == nil && at < len(data); at += chunk {
				acknowledged[name(s)] = data[:at]
				ctx, cancel := context.WithTimeout(lab.Ctx, time.Minute)
				err = s.Client.WriteAt(ctx, f, uint64(at), data[at:at+chunk])
				cancel()
			}
			if !errors.Is(err, nfs3.ErrNoSpace) {
				t.Fatalf("writing at %s ended with %v", s.Volume, err)
			}
			s.Holds(name(s), acknowledged[name(s)])
		}
		disk.fill(0)
	}
	recovered := func(round int) {
		for _, s := range sites {
			testutil.Eventually(t, s.Cluster+" takes changes", func() bool {
				return s.Try("volume modify %s -comment round%d", s, round) == nil
			})
			s.Run("volume create -vserver %s -volume made%d -aggregate aggr1", s.Vserver, round)
			s.Put("after", labtest.Data(9, 1<<20))
			for name, data := range acknowledged {
				s.Holds(name, data)
			}
			s.Run("volume check %s", s)
		}
		for s, names := range policies {
			kept := labtest.Show[struct{}](s.Shell, "vserver export-policy show -policyname %s", strings.Join(names, "|"))
			if len(kept) != len(names) {
				t.Errorf("%s has %d of its %d new export policies", s.Cluster, len(kept), len(names))
			}
		}
	}

	exhaust(1)
	for _, s := range []*labtest.Site{origin, cache2} {
		var err error
		for i := 0; err == nil && i < 500; i++ {
			// The Raft log has some room of its own, which long names use up sooner.
			policy := fmt.Sprint(strings.Repeat("p", 120), i)
			if err = s.Try("vserver export-policy create -vserver %s -policyname %s", s.Vserver, policy); err == nil {
				policies[s] = append(policies[s], policy)
			}
		}
		if err == nil || !strings.Contains(strings.Join(strings.Fields(err.Error()), " "), "no space left on device") {
			t.Fatalf("changes at %s end with: %v", s.Cluster, err)
		}
		s.Run("volume show")
	}
	disk.free()
	recovered(1)

	exhaust(2)
	lab.Kill()
	disk.free()
	lab.Resume()
	recovered(2)
}
