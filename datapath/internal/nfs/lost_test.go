package nfs_test

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	v4 "flexsh/internal/nfs4client"
	"flexsh/internal/nfsclient"
	"flexsh/internal/testutil"
	"flexsh/internal/xdr"
)

// link lies between the two nodes. Once it is doomed, it breaks instead of carrying the next answer.
type link struct {
	doomed, down atomic.Bool
}

func (c *cluster) link() *link {
	k, l := new(link), must(net.Listen("tcp", "127.0.0.1:0"))(c)
	c.Cleanup(func() { l.Close() })
	go func() {
		for front, err := l.Accept(); err == nil; front, err = l.Accept() {
			go k.carry(front, c.peerAddr)
		}
	}()
	c.modify("vol", func(v *spec.Volume) { v.NodeAddr = l.Addr().String() })
	return k
}

func (k *link) carry(front net.Conn, addr string) {
	defer front.Close()
	store, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	defer store.Close()
	go io.Copy(store, front) //nolint:errcheck // the other direction ends it
	for buf, heard := make([]byte, 1<<16), 0; !k.down.Load(); {
		n, err := store.Read(buf)
		if err != nil {
			return
		}
		if k.doomed.Load() {
			heard += n // an answer may come in several pieces
		}
		if heard > 40 && k.doomed.Swap(false) { // more than gRPC says by itself
			k.down.Store(true)
		} else if _, err := front.Write(buf[:n]); err != nil {
			return
		}
	}
}

// v40File is a file that an NFSv4.0 client has open.
type v40File struct {
	*cluster
	conn   *v4.Conn
	id     uint64
	seq    uint32
	name   string
	opened nfs4.StateID
}

func (c *cluster) client40() *v40File {
	conn := c.connect4(0)
	return &v40File{cluster: c, conn: conn, id: c.setClientID(conn)}
}

func (f *v40File) open(name string) {
	f.seq, f.name = f.seq+1, name
	f.ok(f.conn.Compound(f.ctx, append(v4.Walk("/vol"), v4.Op{Code: nfs4.OpOpen, Args: func(e *xdr.Encoder) {
		v4.Words(0, f.seq, v4.Read|v4.Write, 0, uint32(f.id>>32), uint32(f.id), 0, 0, nfs4.ClaimName).Args(e)
		e.String(name)
	}, Results: func(d *xdr.Decoder) { f.opened = nfs4.DecodeStateID(d) }})...))
}

// lock asks for the first byte, as the first request of a lock owner.
func (f *v40File) lock(ctx context.Context, handle []byte, seq uint32) error {
	return f.conn.Compound(ctx, v4.Named(nfs4.OpPutFH, string(handle)), v4.Op{Code: nfs4.OpLock, Args: func(e *xdr.Encoder) {
		v4.Words(0, nfs4.WriteLock, 0, 0, 0, 0, 1, 1, seq).Args(e)
		f.opened.Encode(e)
		v4.Words(0, 0, uint32(f.id>>32), uint32(f.id), 0).Args(e)
	}})
}

func (f *v40File) closing() v4.Op {
	f.seq++
	return v4.Op{Code: nfs4.OpClose, Args: func(e *xdr.Encoder) {
		e.Uint32(f.seq)
		f.opened.Encode(e)
	}}
}

func (f *v40File) close() {
	f.ok(f.conn.Compound(f.ctx, append(v4.Walk("/vol/"+f.name), f.closing())...))
}

func TestV40NewLockIsNotAnsweredWithItsOwnersLast(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	handle, f := []byte(c.write(c.vol, "file", "text").Handle), c.client40()
	f.open("file")
	f.seq++
	c.ok(f.lock(c.ctx, handle, f.seq))
	f.close()

	c.ok(c.open4(c.dial4("other"), "/vol/file").Lock(c.ctx, nfs4.WriteLock, 0, 1))
	f.open("file")
	c.fails4(nfs4.ErrDenied, f.lock(c.ctx, handle, f.seq+1))
}

func TestAForwardedRemoveWhoseAnswerIsLostSparesANewFileOfThatName(t *testing.T) {
	t.Parallel()
	c := start(t, 2)
	addr := "127.0.0.1:0"
	c.nodes[0].ServeNFS(c.listen(&addr), "vs")
	other := must(nfsclient.Dial(c.ctx, addr))(c)
	defer other.Close()
	link, direct := c.link(), must(other.Mount(c.ctx, "/vol"))(c)
	c.write(c.vol, "file", "first")

	link.doomed.Store(true)
	removed := make(chan error)
	go func() { removed <- c.client.Remove(c.ctx, c.vol.Root, "file") }()
	testutil.Eventually(c, "the answer is lost", link.down.Load)
	c.write(direct, "file", "second")
	link.down.Store(false)
	c.ok(<-removed)
	equal(c, c.read(c.vol, "file"), "second")
}

func TestV4CloseEndsALockWhoseAnswerWasLost(t *testing.T) {
	t.Parallel()
	c := start(t, 2)
	c.offerV4(time.Hour, time.Hour)
	link := c.link()
	handle, f := []byte(c.write(c.vol, "file", "text").Handle), c.client40()
	f.open("file")

	// The program is killed while it waits, so its client asks no more.
	link.doomed.Store(true)
	ctx, kill := context.WithCancel(c.ctx)
	locked := make(chan error)
	go func() { locked <- f.lock(ctx, handle, f.seq+1) }()
	testutil.Eventually(c, "the answer is lost", link.down.Load)
	kill()
	equal(c, errors.Is(<-locked, context.Canceled), true)
	c.restartStore()
	equal(c, len(c.locks()), 2)
	link.down.Store(false)
	f.close()
	equal(c, len(c.locks()), 0)
}

func TestV4UnlocksAndClosesWhileTheVolumeIsOfflineAndDoesNoMore(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	handle, f := []byte(c.write(c.vol, "file", "text").Handle), c.client40()
	f.open("file")
	other := c.open4(c.dial4("other"), "/vol/file")
	c.ok(other.Lock(c.ctx, nfs4.WriteLock, 0, 1))
	c.modify("vol", func(v *spec.Volume) { v.Online = false })
	c.ok(other.Unlock(c.ctx))
	c.ok(other.Close(c.ctx))
	c.fails4(nfs4.Status(nfs3.ErrStale), f.conn.Compound(f.ctx, v4.Named(nfs4.OpPutFH, string(handle)), f.closing(), v4.Words(nfs4.OpGetAttr, 0)))
	equal(c, len(c.locks()), 0)
}

func TestNLMUnlocksWhileTheVolumeIsOffline(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	p := &process{c, c.dialRPC(), c.write(c.vol, "file", "text").Handle, 1, 0}
	p.gets(nlmGranted, nlmLock, 0, 0, 0, 1)
	c.modify("vol", func(v *spec.Volume) { v.Online = false })
	p.gets(nlmGranted, nlmUnlock, 0, 0)
	equal(c, len(c.locks()), 0)
}
