//go:build interop

package interop

import (
	"fmt"
	"go/build"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

func portOf(t *testing.T, s *labtest.Site) string {
	t.Helper()
	_, port, err := net.SplitHostPort(s.Endpoint(s.Vserver))
	if err != nil {
		t.Fatal(err)
	}
	return port
}

// guest is a Linux kernel that runs a script from testdata.
type guest struct {
	t      *testing.T
	cmd    *exec.Cmd
	output strings.Builder
	// shared is /mnt/out in the guest.
	shared string
}

// boot mounts each site at /mnt/NAME and starts the script, with env as NAME=VALUE.
func boot(t *testing.T, lab labtest.Process, script string, mounts map[string]*labtest.Site, env ...string) *guest {
	t.Helper()
	text := ". testdata/common.sh\n"
	var ports []string
	for name, site := range mounts {
		port := portOf(t, site)
		ports = append(ports, port)
		text += fmt.Sprintf("nfs_mount %s /%s %s\n", port, site.Volume, name)
	}
	return launch(t, lab, text, ports, script, env...)
}

// launch starts a script after some lines of its own, in a guest that can reach the ports.
func launch(t *testing.T, lab labtest.Process, text string, ports []string, script string, env ...string) *guest {
	t.Helper()
	for _, setting := range env {
		name, value, _ := strings.Cut(setting, "=")
		text += fmt.Sprintf("%s='%s'\n", name, strings.ReplaceAll(value, "'", `'\''`))
	}
	path := filepath.Join(t.TempDir(), "script")
	lab.OK(os.WriteFile(path, []byte(text+". testdata/"+script+"\n"), 0o600))

	g := &guest{t: t, cmd: exec.CommandContext(lab.Ctx, "./kernel-client", path), shared: t.TempDir()}
	g.cmd.Env = append(os.Environ(), "KC_PORTS="+strings.Join(ports, " "), "KC_OUT="+g.shared, "KC_TIMEOUT=420")
	g.cmd.Stdout, g.cmd.Stderr = &g.output, &g.output
	g.cmd.Cancel = func() error { return g.cmd.Process.Signal(syscall.SIGTERM) }
	lab.OK(g.cmd.Start())
	t.Cleanup(func() {
		if g.cmd.ProcessState == nil {
			t.Logf("the guest was stopped: %v\n%s", g.cmd.Wait(), &g.output)
		}
	})
	return g
}

func (g *guest) wait() {
	g.t.Helper()
	if err := g.cmd.Wait(); err != nil {
		g.t.Fatalf("%v\n%s", err, &g.output)
	}
	g.t.Log(&g.output)
}

func TestKernelCopiesATreeAndALargeFileIntoACache(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	origin, cache2, cache3 := lab.Sites()
	// Over a hundred files of the Go distribution, in nested directories.
	tree := filepath.Join(build.Default.GOROOT, "src", "encoding")
	boot(t, lab, "copy.sh", map[string]*labtest.Site{"origin": origin, "cache2": cache2, "cache3": cache3}, "tree="+tree).wait()
}

func TestKernelFindsAUnixFileSystemAcrossCaches(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	lab.SetRTT(0)
	_, cache2, cache3 := lab.Sites()
	boot(t, lab, "posix.sh", map[string]*labtest.Site{"here": cache2, "there": cache3}).wait()
}

func TestKernelMountOutlivesKillAndResendsWhatWasNotCommitted(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	origin, cache2, _ := lab.Sites()
	g := boot(t, lab, "restart.sh", map[string]*labtest.Site{"cache2": cache2})
	testutil.Eventually(t, "the guest is writing", func() bool {
		f, err := cache2.Stat(lab.Ctx, "file")
		return err == nil && f.Size > 4<<20
	})
	lab.Kill()
	lab.Resume()
	lab.OK(os.WriteFile(filepath.Join(g.shared, "restarted"), nil, 0o600))
	g.wait()
	want, err := os.ReadFile(filepath.Join(g.shared, "file"))
	lab.OK(err)
	origin.Holds("file", want)
}
