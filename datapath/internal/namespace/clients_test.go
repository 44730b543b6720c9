package namespace

import (
	"context"
	"errors"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// releases is a volume that counts them.
type releases struct {
	vfs.FS
	count atomic.Int64
}

func (v *releases) Release(context.Context, vfs.Clients) error {
	v.count.Add(1)
	return nil
}

func TestAVolumeOutOfReachHasNoReleaseRepeatedInTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sound, far releases
		back := time.Now().Add(time.Hour)
		n := New(func(_ context.Context, v *spec.Volume) (vfs.FS, error) {
			switch {
			case v.ID == "sound":
				return &sound, nil
			case time.Now().Before(back):
				return nil, &vfs.WaitError{For: "its node"}
			}
			return &far, nil
		})
		err := n.ServeLocks("node", filepath.Join(t.TempDir(), "ledger"))
		defer n.Close()
		n.Ready()
		for _, id := range []string{"sound", "far"} {
			n.SetVolume(spec.Volume{ID: id, VserverID: "vs"})
			err = errors.Join(err, n.clients.ledger.note(id, spec.LockNFS41))
		}
		if err != nil {
			t.Fatal(err)
		}
		n.EndClient("vs", n.NewClient(spec.LockNFS41, "client", ""))
		time.Sleep(2 * time.Hour)
		if sound.count.Load() != 1 || far.count.Load() != 1 {
			t.Errorf("the volumes had %d and %d releases, want one each", sound.count.Load(), far.count.Load())
		}
	})
}
