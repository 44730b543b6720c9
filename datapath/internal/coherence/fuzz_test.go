package coherence

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

// The inodes of a fuzzed world.
const (
	plainInode vfs.Inode = iota + 2
	heldInode
)

func fuzzedWorld(t *testing.T, setup func(*world)) *world {
	t.Helper()
	w := newWorld(t, setup, writeBack)
	if w.sites[0].put("plain", noise(1, 5000)).Inode != plainInode || w.sites[1].put("held", noise(2, 5000)).Inode != heldInode {
		t.Fatal("the seeds name other inodes")
	}
	return w
}

// FuzzRequests has a cache in good standing send anything. The origin must answer, and stay consistent.
func FuzzRequests(f *testing.F) {
	lock, span, held := span(vfs.ReadLock, 1, 9), content.Span(4000, 4), wire.XLD{Inode: heldInode}
	for _, req := range []wire.Request{
		{Hello: &wire.Hello{Stamp: 1 << 60, XLDs: []wire.XLD{held}}},
		{Renew: &wire.Renew{Settled: 9, Modified: []vfs.Inode{heldInode}, Extra: 1, Remaining: 1}},
		{Ack: &wire.Callback{Inode: heldInode, Stamp: 9}},
		{Get: &wire.Get{XLD: wire.XLD{Inode: plainInode}, Range: span}, Copy: &wire.Copy{Inode: plainInode, Version: 1}},
		{Lookup: &wire.Lookup{Dir: vfs.RootInode, Name: "plain"}},
		{List: &wire.List{Dir: vfs.RootInode, Cookie: 3}},
		{Acquire: &wire.Acquire{Inode: plainInode}},
		{Salvage: &wire.Salvage{Copy: wire.Copy{Inode: plainInode}, Range: span}},
		{Xattrs: new(plainInode)},
		{Paths: []vfs.Inode{plainInode}},
		{Lock: &wire.Lock{Lock: lock}, Locks: &wire.LockReport{Inode: plainInode, Stamp: 1 << 60, Held: locks.Footprint{}.With(lock), Asked: &lock}},
		{Flush: &wire.Flush{XLD: held, Round: 1 << 60, Cut: new(uint64(7)), Extents: []content.Range{span}, Attr: &vfs.Attr{Size: 5000}, Return: true}},
		{Change: &wire.Change{ID: 1 << 60, Op: wire.OpWrite, File: plainInode, Offset: 9}},
		{Change: &wire.Change{ID: 1 << 60, Op: wire.OpSetAttr, File: plainInode, Set: &vfs.SetAttr{Size: new(uint64(9))}}},
		{Change: &wire.Change{ID: 1 << 60, Op: wire.OpCreate, Dir: vfs.RootInode, Name: "new", New: &vfs.NewFile{Type: vfs.Regular}, WantXLD: true}},
		{Change: &wire.Change{ID: 1 << 60, Op: wire.OpRename, Dir: vfs.RootInode, Name: "plain", ToDir: vfs.RootInode, ToName: "held", Doomed: &held}},
	} {
		f.Add(codec.Encode(&req), []byte("data"))
	}
	f.Fuzz(func(t *testing.T, header, data []byte) {
		req, err := codec.Decode[wire.Request](header)
		if err != nil {
			return
		}
		synctest.Test(t, func(t *testing.T) {
			w := fuzzedWorld(t, nil)
			s := w.sites[1]
			var session atomic.Uint64
			s.intercept(func(req *wire.Request, _ *wire.Reply) error { session.Store(req.Session); return nil })
			s.awaitConnected()
			xlds, err := w.origin().XLDs()
			must(t, err)
			if req.Cache, req.Session, req.Data = s.name, session.Load(), data; req.Flush != nil {
				req.Flush.XLD.Epoch = xlds[0].Epoch
			}
			if reply := s.link.deliver(w.ctx, req); reply.Errno == vfs.ErrIO || w.raised("volume.ioError") {
				t.Errorf("got %+v and the events %v", reply, w.events)
			}
		})
	})
}

// FuzzReplies has the origin answer one request with anything. The cache must neither panic nor hang.
func FuzzReplies(f *testing.F) {
	calls := []func(context.Context, *site) error{
		func(ctx context.Context, s *site) error { return s.reading(vfs.FileID{Inode: plainInode})(ctx) },
		func(ctx context.Context, s *site) error { return s.resolving("/plain")(ctx) },
		func(ctx context.Context, s *site) error {
			return s.writing(vfs.FileID{Inode: plainInode}, 1, []byte("x"))(ctx)
		},
		func(ctx context.Context, s *site) error { return s.sites[0].resolving("/held")(ctx) },
		func(ctx context.Context, s *site) error {
			return last(s.fs().ReadDir(ctx, vfs.Cred{}, vfs.Root(), 0, 9, true))
		},
		func(ctx context.Context, s *site) error {
			return third(s.fs().Create(ctx, vfs.Cred{}, vfs.Root(), "new", vfs.NewFile{Type: vfs.Directory}))
		},
	}
	item := func(inode vfs.Inode, kind vfs.Type, epoch uint64) wire.Item {
		return wire.Item{
			Stamp: 1 << 50, Attr: vfs.Attr{ID: vfs.FileID{Inode: inode}, Type: kind, Size: 5000}, Version: 9, Before: 8, Delegation: 1 << 50,
			Epoch: epoch, Route: volume.Route{{Name: "plain", Inode: inode}}, Diff: &wire.Diff{Since: 7, Changed: []content.Range{{End: 9}}},
		}
	}
	for call := range calls {
		f.Add(uint8(call), codec.Encode(&wire.Reply{
			Items: []wire.Item{item(vfs.RootInode, vfs.Directory, 0), item(plainInode, vfs.Regular, uint64(call%2)), item(heldInode, vfs.Regular, 0)},
			Names: []wire.Name{{Dir: vfs.RootInode, Name: "plain", Inode: plainInode, Cookie: 3}}, Credit: &wire.Credit{Granted: 9, Target: 9}, ZeroTo: 9,
		}), []byte("data"))
	}
	f.Fuzz(func(t *testing.T, call uint8, header, data []byte) {
		forged, err := codec.Decode[wire.Reply](header)
		if err != nil {
			return
		}
		synctest.Test(t, func(t *testing.T) {
			w := fuzzedWorld(t, func(w *world) { w.damaged = true })
			s := w.sites[1]
			s.link.outward.delay.Store(int64(time.Millisecond))
			var used atomic.Bool
			s.intercept(func(req *wire.Request, reply *wire.Reply) error {
				if req.Renew == nil && !used.Swap(true) {
					*reply = *forged
					reply.Data = data
				}
				return nil
			})
			for i := range calls {
				ctx, cancel := context.WithTimeout(w.ctx, patience)
				_ = calls[(int(call)+i)%len(calls)](ctx, s) // any answer will do
				cancel()
			}
			if w.ctx.Err() != nil {
				t.Error("a call outlasted its deadline by minutes")
			}
		})
	})
}
