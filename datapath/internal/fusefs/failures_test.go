package fusefs

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// farFile is a volume of one file, on another node.
type farFile struct {
	vfs.FS
	data, durable []byte
	verifier      uint64
	locked        bool
	// outage is how long the node is out of reach once it has made the next write, whose answer is lost.
	outage time.Duration
	back   time.Time
}

func (v *farFile) GetAttr(context.Context, vfs.FileID) (vfs.Attr, error) {
	return vfs.Attr{Size: uint64(len(v.data))}, nil
}

func (v *farFile) Read(_ context.Context, _ vfs.Cred, _ vfs.FileID, offset uint64, buf []byte) (int, vfs.Attr, error) {
	return copy(buf, v.data[offset:]), vfs.Attr{}, nil
}

func (v *farFile) Write(_ context.Context, _ vfs.Cred, _ vfs.FileID, offset uint64, data []byte, _ bool) (vfs.Written, error) {
	if time.Now().Before(v.back) {
		return vfs.Written{}, &vfs.WaitError{For: "the node"}
	}
	if v.data = slices.Concat(v.data[:offset], data); v.outage > 0 {
		v.back, v.outage = time.Now().Add(v.outage), 0
		return vfs.Written{}, vfs.ErrOutcomeUnknown
	}
	return vfs.Written{Verifier: v.verifier}, nil
}

func (v *farFile) Commit(context.Context, vfs.FileID) (uint64, error) {
	v.durable = v.data
	return v.verifier, nil
}

func (v *farFile) Lock(_ context.Context, _ vfs.FileID, l vfs.Lock, _ vfs.LockIntent) error {
	if l.Kind != vfs.Share {
		v.locked = !l.Releases()
	}
	return nil
}

func farVolume(online bool) spec.Volume {
	return spec.Volume{ID: "vol", VserverID: "vs", Node: "other", Online: online, Junction: spec.Junction{Path: "/"}}
}

// openFar returns a mount, and its handle of the volume's file.
func openFar(t *testing.T, volume *farFile) (*Mount, uint64) {
	ns := namespace.New(func(context.Context, *spec.Volume) (vfs.FS, error) { return volume, nil })
	err := ns.ServeLocks("node", filepath.Join(t.TempDir(), "ledger"))
	t.Cleanup(ns.Close)
	ns.SetVserver(spec.Vserver{ID: "vs"})
	ns.SetVolume(farVolume(true))
	ns.Ready()
	m := &Mount{
		opts:     Options{Namespace: ns, VserverID: "vs", Log: slog.New(slog.DiscardHandler), Waiting: func(string) {}},
		protocol: namespace.ProtocolFUSE, ctx: t.Context(),
		handles: map[uint64]*handle{}, files: map[namespace.Handle]*openFile{}, released: make(chan struct{}),
	}
	file, notEntered := ns.Enter(m.ctx, m.caller(vfs.Cred{}), "/")
	if err := errors.Join(err, notEntered); err != nil {
		t.Fatal(err)
	}
	m.nodes = map[uint64]*node{1: {nodeKey: nodeKey{file: file.HandleOf(file.ID)}}}
	var out fuse.OpenOut
	if status := m.open(nil, &fuse.InHeader{}, 1, syscall.O_RDWR, &out); !status.Ok() {
		t.Fatal(status)
	}
	return m, out.Fh
}

func TestAReadDoesNotShowWhatALostWriteHadReplaced(t *testing.T) {
	volume := &farFile{data: []byte("old"), durable: []byte("old")}
	m, fh := openFar(t, volume)
	if _, status := m.Write(nil, &fuse.WriteIn{Fh: fh}, []byte("new")); !status.Ok() {
		t.Fatal(status)
	}
	volume.data, volume.verifier = volume.durable, 1 // its node has lost power
	buf := make([]byte, 3)
	if _, status := m.Read(nil, &fuse.ReadIn{Fh: fh, Size: 3}, buf); status != fuse.EIO {
		t.Errorf("got %q and %v, want EIO", buf, status)
	}
}

func TestASignalDoesNotInterruptAnAppendThatMayHaveBeenMade(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		volume := &farFile{outage: 2 * patience}
		m, fh := openFar(t, volume)
		signal := make(chan struct{})
		close(signal)
		in := &fuse.WriteIn{Fh: fh, Flags: syscall.O_APPEND}
		_, status := m.Write(signal, in, []byte("line;"))
		if status == fuse.EINTR { // which says that nothing was written
			_, status = m.Write(nil, in, []byte("line;"))
		}
		if !status.Ok() || string(volume.data) != "line;" {
			t.Errorf("got %v, and the file has %q", status, volume.data)
		}
	})
}

func TestClosingAFileWhileItsVolumeIsOfflineEndsItsLocks(t *testing.T) {
	volume := new(farFile)
	m, fh := openFar(t, volume)
	if status := m.SetLk(nil, &fuse.LkIn{Fh: fh, Owner: 7, Lk: fuse.FileLock{Typ: syscall.F_WRLCK, End: math.MaxInt64}}); !status.Ok() {
		t.Fatal(status)
	}
	m.opts.Namespace.SetVolume(farVolume(false))
	m.Flush(nil, &fuse.FlushIn{Fh: fh, LockOwner: 7})
	m.Release(nil, &fuse.ReleaseIn{Fh: fh})
	if volume.locked {
		t.Error("the lock has outlasted its file")
	}
}
