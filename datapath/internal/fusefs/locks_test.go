package fusefs

import (
	"context"
	"errors"
	"math"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// slowUnlocks is a volume with one lock owner, whose unlocks wait for proceed.
type slowUnlocks struct {
	vfs.FS
	proceed chan struct{}
	held    atomic.Bool
}

func (*slowUnlocks) GetAttr(_ context.Context, id vfs.FileID) (vfs.Attr, error) {
	return vfs.Attr{ID: id, Type: vfs.Directory}, nil
}

func (v *slowUnlocks) Lock(_ context.Context, _ vfs.FileID, l vfs.Lock, _ vfs.LockIntent) error {
	if l.Kind == vfs.Unlocked {
		<-v.proceed
	}
	if l.Kind != vfs.Share {
		v.held.Store(!l.Releases())
	}
	return nil
}

func TestALateReleaseLeavesTheNextLockOfItsOwner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		volume := &slowUnlocks{proceed: make(chan struct{})}
		ns := namespace.New(func(context.Context, *spec.Volume) (vfs.FS, error) { return volume, nil })
		err := ns.ServeLocks("node", filepath.Join(t.TempDir(), "ledger"))
		defer ns.Close()
		ns.SetVserver(spec.Vserver{ID: "vs"})
		ns.SetVolume(spec.Volume{ID: "vol", VserverID: "vs", Online: true, Junction: spec.Junction{Path: "/"}})
		ns.Ready()
		m := &Mount{
			opts: Options{Namespace: ns, VserverID: "vs"}, protocol: namespace.ProtocolFUSE, ctx: t.Context(),
			handles: map[uint64]*handle{}, files: map[namespace.Handle]*openFile{}, released: make(chan struct{}),
		}
		file, notEntered := ns.Enter(m.ctx, m.caller(vfs.Cred{}), "/")
		if err := errors.Join(err, notEntered); err != nil {
			t.Fatal(err)
		}
		m.nodes = map[uint64]*node{1: {nodeKey: nodeKey{file: file.HandleOf(file.ID)}}}
		flock := func() uint64 {
			var out fuse.OpenOut
			opened := m.open(nil, &fuse.InHeader{}, 1, syscall.O_RDWR, &out)
			locked := m.SetLk(nil, &fuse.LkIn{Fh: out.Fh, Owner: 7, Lk: fuse.FileLock{Typ: syscall.F_WRLCK, End: math.MaxInt64}})
			if !opened.Ok() || !locked.Ok() {
				t.Errorf("opening gave %v, and locking %v", opened, locked)
			}
			return out.Fh
		}

		go m.Release(nil, &fuse.ReleaseIn{Fh: flock()})
		synctest.Wait()
		go flock()
		synctest.Wait()
		close(volume.proceed)
		synctest.Wait()
		if !volume.held.Load() {
			t.Error("the second open was granted a lock that the volume does not hold")
		}
	})
}
