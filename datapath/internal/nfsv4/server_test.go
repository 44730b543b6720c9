package nfsv4_test

// These tests need virtual time. Those over real volumes are in package nfs, whose port NFSv4 shares.

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/nfs"
	"flexsh/datapath/internal/nfsv4"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
	"flexsh/internal/nfs4"
	"flexsh/internal/nfs4client"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

const lease = 30 * time.Second

// farVolume is a cache whose origin takes longer over a create than a request may wait, and has broken every lock.
type farVolume struct{ vfs.FS }

func (farVolume) GetAttr(_ context.Context, id vfs.FileID) (vfs.Attr, error) {
	return vfs.Attr{ID: id, Type: vfs.Directory, Mode: 0o777}, nil
}

func (farVolume) Create(ctx context.Context, _ vfs.Cred, _ vfs.FileID, _ string, _ vfs.NewFile) (vfs.Attr, vfs.Change, error) {
	<-ctx.Done()
	return vfs.Attr{ID: vfs.FileID{Inode: 2}, Type: vfs.Regular}, vfs.Change{Before: &vfs.Attr{Ctime: 1}, After: vfs.Attr{Ctime: 2}}, nil
}

func (farVolume) Lock(ctx context.Context, _ vfs.FileID, _ vfs.Lock, _ vfs.LockIntent) error {
	if ctx.Err() != nil {
		return &vfs.WaitError{For: "the origin"}
	}
	return nil
}

func (farVolume) Release(context.Context, vfs.Clients) error { return nil }

func (farVolume) SetAttr(context.Context, vfs.Cred, vfs.FileID, vfs.SetAttr) (vfs.Change, error) {
	return vfs.Change{}, vfs.ErrLockLost
}

// pipes is a listener in memory, whose clients seem to come from loopback.
type pipes struct {
	accepted chan net.Conn
	closed   context.Context
	close    func()
}

type pipe struct{ net.Conn }

func (pipe) RemoteAddr() net.Addr { return pipes{}.Addr() }
func (pipes) Addr() net.Addr      { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }
func (p pipes) Close() error      { p.close(); return nil }

func (p pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.accepted:
		return conn, nil
	case <-p.closed.Done():
		return nil, net.ErrClosed
	}
}

func (p pipes) dial(context.Context) (net.Conn, error) {
	client, server := net.Pipe()
	p.accepted <- pipe{server}
	return client, nil
}

// client is a confirmed NFSv4.0 client of a farVolume.
type client struct {
	*testing.T
	conn *nfs4client.Conn
	id   uint64
}

func newClient(t *testing.T) *client {
	c, log := &client{T: t}, slog.New(slog.DiscardHandler)
	ns := namespace.New(func(context.Context, *spec.Volume) (vfs.FS, error) { return farVolume{}, nil })
	c.gets(nil, ns.ServeLocks("node", filepath.Join(t.TempDir(), "ledger")))
	t.Cleanup(ns.Close)
	all := []spec.Flavor{spec.FlavorAny}
	ns.SetVserver(spec.Vserver{ID: "vs", NFSv40: true, NFSv4Lease: lease, ExportPolicies: map[string][]spec.ExportRule{"": {{
		Clients: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, Protocols: []spec.Protocol{spec.ProtocolAny}, ReadOnly: all, ReadWrite: all, Superuser: all,
	}}}})
	ns.SetVolume(spec.Volume{ID: "vol", VserverID: "vs", Online: true, Junction: spec.Junction{Path: "/"}})
	ns.Ready()
	base := nfs.NewServer(ns, log)
	server := nfsv4.NewServer(ns, base, "node", log)
	t.Cleanup(server.Close)
	t.Cleanup(base.Close)
	base.Offer(server.Program)
	l := pipes{accepted: make(chan net.Conn)}
	l.closed, l.close = context.WithCancel(context.Background())
	base.Serve(&l, "vs")

	rpc, err := oncrpc.Dial(t.Context(), l.dial)
	c.gets(nil, err)
	t.Cleanup(rpc.Close)
	c.conn = &nfs4client.Conn{Client: rpc, Cred: oncrpc.Cred{Flavor: oncrpc.AuthSys}}
	var confirmation uint64
	set := nfs4client.Words(nfs4.OpSetClientID, 0, 1, 0, 0, 0, 0, 0)
	set.Results = func(d *xdr.Decoder) { c.id, confirmation = d.Uint64(), d.Uint64() }
	c.gets(nil, c.send(set))
	c.gets(nil, c.send(nfs4client.Op{Code: nfs4.OpSetClientIDConfirm, Args: func(e *xdr.Encoder) { e.Uint64(c.id); e.Uint64(confirmation) }}))
	return c
}

func (c *client) send(ops ...nfs4client.Op) error { return c.conn.Compound(c.Context(), ops...) }

func (c *client) gets(want, err error) {
	c.Helper()
	if !errors.Is(err, want) {
		c.Fatalf("got %v, want %v", err, want)
	}
}

// create makes and opens a file, unchecked.
func (c *client) create() (handle string, opened nfs4.StateID, err error) {
	err = c.send(nfs4client.Words(nfs4.OpPutRootFH), nfs4client.Op{Code: nfs4.OpOpen, Args: func(e *xdr.Encoder) {
		nfs4client.Words(0, 1, nfs4client.Write, 0, uint32(c.id>>32), uint32(c.id), 0, 1, nfs4.CreateUnchecked, 0, 0, nfs4.ClaimName).Args(e)
		e.String("file")
	}, Results: func(d *xdr.Decoder) {
		opened = nfs4.DecodeStateID(d)
		_, _, _, _, _, _ = d.Bool(), d.Uint64(), d.Uint64(), d.Uint32(), nfs4.DecodeBitmap(d), d.Uint32()
	}}, nfs4client.GetHandle(&handle))
	return handle, opened, err
}

// Sent again, the OPEN would find a file that it had not created, whose mode may forbid it.
func TestAnOpenThatHasCreatedItsFileIsNotToldToTryAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClient(t)
		_, _, err := c.create()
		c.gets(nil, err)
	})
}

func TestARevokedStateIsForgottenWhileItsV40ClientGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClient(t)
		handle, opened, err := c.create()
		c.gets(nil, err)
		truncate := func() error {
			return c.send(nfs4client.Named(nfs4.OpPutFH, handle), nfs4client.Op{Code: nfs4.OpSetAttr, Args: func(e *xdr.Encoder) {
				opened.Encode(e)
				nfs4.BitmapOf(nfs4.AttrSize).Encode(e)
				e.Opaque(make([]byte, 8))
			}})
		}
		for range 3 {
			c.gets(nfs4.ErrAdminRevoked, truncate())
			time.Sleep(lease / 3)
		}
		for range 3 {
			c.gets(nil, c.send(nfs4client.Words(nfs4.OpRenew, uint32(c.id>>32), uint32(c.id))))
			time.Sleep(lease / 2)
		}
		c.gets(nfs4.ErrBadStateID, truncate())
	})
}
