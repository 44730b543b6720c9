package datapath_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/testutil"
)

func TestACacheFindsItsOriginAmongThePeersNodes(t *testing.T) {
	t.Parallel()
	origin, cache := pair(t, startNode(t, "x", t.TempDir()).peerAddr)
	text := strings.Repeat("large enough for the bulk connection ", 100_000)
	must(t, cache.mount().WriteFile(t.Context(), "/f", []byte(text)))
	if got, err := origin.mount().ReadFile(t.Context(), "/f"); err != nil || string(got) != text {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestAnotherClusterCannotPoseAsACacheOrANeighbour(t *testing.T) {
	t.Parallel()
	origin, cache := pair(t)
	must(t, origin.mount().WriteFile(t.Context(), "/secret", []byte("secret")))

	poser := startNode(t, "p", t.TempDir())
	v := poser.volume()
	v.ID, v.Origin = cache.cluster, &spec.Origin{Endpoint: origin.endpoint(), Addrs: []string{origin.peerAddr}}
	poser.create(v)
	testutil.Eventually(t, "the poser is told why it is refused", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		err := poser.AwaitConnected(ctx, v.ID)
		if err == nil {
			t.Fatal("the poser is connected")
		}
		return strings.Contains(err.Error(), "no relationship")
	})

	neighbour := startNode(t, "n", t.TempDir())
	neighbour.SetVolume(origin.volume())
	if got, err := neighbour.mount().ReadFile(t.Context(), "/secret"); !errors.Is(err, nfs3.ErrIO) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestUsageOutlivesARestartAndDestroyLeavesNothing(t *testing.T) {
	t.Parallel()
	n := startNode(t, "o", t.TempDir())
	n.create(n.volume())
	must(t, n.mount().WriteFile(t.Context(), "/f", make([]byte, 5000)))
	must(t, n.Close())
	n = startNode(t, "o", n.dir)
	n.SetVolume(n.volume())
	if usage, err := n.Usage("o"); err != nil || usage != (spec.Usage{UsedBytes: 8192, Files: 2}) {
		t.Errorf("got %+v, %v", usage, err)
	}
	n.RemoveVolume("o")
	must(t, n.DestroyVolume("o"))
	if left, err := filepath.Glob(filepath.Join(n.dir, "*")); err != nil || len(left) > 0 {
		t.Errorf("got %v, %v", left, err)
	}
}

func TestAVolumeWhoseFilesAreGoneIsAnErrorAndNotEmpty(t *testing.T) {
	t.Parallel()
	n := startNode(t, "o", t.TempDir())
	n.create(n.volume())
	must(t, os.RemoveAll(filepath.Join(n.dir, "volume-o")))
	if _, err := n.Usage("o"); err == nil || !strings.Contains(err.Error(), "files are not on its node") {
		t.Errorf("got %v", err)
	}
}
