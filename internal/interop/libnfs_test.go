//go:build interop

package interop

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"flexsh/internal/labtest"
)

func TestLibnfsCopiesAndLists(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	origin, cache2, cache3 := lab.Sites()
	url := func(s *labtest.Site, path string) string {
		return fmt.Sprintf("nfs://127.0.0.1/%s%s?nfsport=%s&mountport=%[3]s", s.Volume, path, portOf(t, s))
	}
	run := func(args ...string) []byte {
		t.Helper()
		var stderr strings.Builder
		cmd := exec.CommandContext(lab.Ctx, args[0], args[1:]...)
		cmd.Stderr = &stderr
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v\n%s%s", args, err, out, &stderr)
		}
		return out
	}

	data, in, out := labtest.Data(1, 10_000_001), filepath.Join(t.TempDir(), "in"), filepath.Join(t.TempDir(), "out")
	lab.OK(os.WriteFile(in, data, 0o600))
	run("nfs-cp", in, url(cache2, "/café"))
	if listing := run("nfs-ls", url(origin, "")); !regexp.MustCompile(`(?m) 10000001 café$`).Match(listing) {
		t.Errorf("the origin lists:\n%s", listing)
	}
	run("nfs-cp", url(cache3, "/café"), out)
	back, err := os.ReadFile(out)
	lab.OK(err)
	if !bytes.Equal(back, data) || !bytes.Equal(run("nfs-cat", url(origin, "/café")), data) {
		t.Error("the file came back changed")
	}
}
