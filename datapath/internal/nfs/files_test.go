package nfs_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
)

func TestDataComesBackAsWritten(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		data := make([]byte, 3<<20+5)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		f := must(c.vol.Create(c.ctx, "big"))(c)
		must(c.client.Upload(c.ctx, f.Handle, bytes.NewReader(data), nfsclient.Transfer{RequestBytes: 100_001, InFlight: 8, Unstable: true}))(c)
		equal(c, c.read(c.vol, "big") == string(data), true)

		for _, r := range []struct {
			offset uint64
			ask, n int
			eof    bool
		}{
			{0, 0, 0, false}, {1, 3, 3, false}, {0, 2 << 20, 1 << 20, false},
			{3 << 20, 5, 5, true}, {3 << 20, 9, 5, true}, {4 << 20, 9, 0, true}, {math.MaxUint64, 9, 0, true},
		} {
			n, eof, err := c.client.Read(c.ctx, f.Handle, r.offset, make([]byte, r.ask))
			if err != nil || n != r.n || eof != r.eof {
				c.Errorf("%+v: got %d, %v, %v", r, n, eof, err)
			}
		}
	})
}

func TestHolesReadAsZerosAndTakeNoSpace(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		f := c.write(c.vol, "sparse", strings.Repeat("x", 8192))
		w := must(c.client.Write(c.ctx, f.Handle, 1<<40, []byte("end"), nfs3.DataSync))(c)
		equal(c, w.Stability, nfs3.FileSync)
		equal(c, w.Attr.Size, 1<<40+3)
		equal(c, w.Attr.Used < 1<<20, true)

		// The first read leaves its bytes in a pooled buffer.
		buf := make([]byte, 8192)
		for _, offset := range []uint64{0, 1 << 30} {
			_, _, err := c.client.Read(c.ctx, f.Handle, offset, buf)
			c.ok(err)
		}
		equal(c, bytes.Count(buf, []byte{0}), len(buf))
		c.fails(nfs3.ErrTooBig, errOf(c.client.Write(c.ctx, f.Handle, math.MaxUint64-1, []byte("wrap"), nfs3.FileSync)))
	})
}

func TestHandlesSurviveARestartAndTheVerifierDoesNot(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		f := c.write(c.vol, "file", "")
		before := must(c.client.Write(c.ctx, f.Handle, 0, []byte("kept"), nfs3.Unstable))(c).Verifier
		equal(c, must(c.client.Commit(c.ctx, f.Handle))(c), before)

		nodes := len(c.nodes)
		c.stop()
		c.open(nodes)
		read := make(chan error, 1)
		go func() { read <- errOf(c.client.GetAttr(c.ctx, f.Handle)) }()
		c.awaitWait("configuration")
		c.ready()
		c.ok(<-read)
		equal(c, c.read(c.vol, "file"), "kept")
		equal(c, must(c.client.Commit(c.ctx, f.Handle))(c) != before, true)
		equal(c, len(c.front().Waits()), 0)
	})
}

func TestChangedHandlesOpenNothing(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	f := c.write(c.vol, "file", "")
	for i := 1; i < len(f.Handle); i++ {
		changed := []byte(f.Handle)
		changed[i] ^= 3
		c.fails(nfs3.ErrStale, errOf(c.client.GetAttr(c.ctx, nfsclient.Handle(changed))))
	}
	for _, h := range []nfsclient.Handle{"", f.Handle[:20], f.Handle + "x", "\x02" + f.Handle[1:]} {
		c.fails(nfs3.ErrBadHandle, errOf(c.client.GetAttr(c.ctx, h)))
	}

	other := c.vserver
	other.ID, other.HandleKey = "other", []byte("another key")
	c.front().SetVserver(other)
	addr := "127.0.0.1:0"
	c.front().ServeNFS(c.listen(&addr), "other")
	client := must(nfsclient.Dial(c.ctx, addr))(c)
	defer client.Close()
	c.fails(nfs3.ErrStale, errOf(client.GetAttr(c.ctx, f.Handle)))

	c.ok(c.vol.Remove(c.ctx, "file"))
	c.write(c.vol, "file", "")
	c.fails(nfs3.ErrStale, errOf(c.client.GetAttr(c.ctx, f.Handle)))
}

func TestSetAttr(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		f := c.write(c.vol, "file", "0123456789")
		c.fails(nfs3.ErrNotSync, errOf(c.client.SetAttrIf(c.ctx, f.Handle, mode(0o600), new(f.Ctime-1))))
		got := must(c.client.SetAttrIf(c.ctx, f.Handle, nfs3.SetAttr{
			Mode: new(uint32(0o100640)), UID: new(uint32(7)), GID: new(uint32(8)), Size: new(uint64(4)),
			Atime: &nfs3.SetTime{At: 0}, Mtime: &nfs3.SetTime{At: 1e18 + 1},
		}, &f.Ctime))(c)
		equal(c, fmt.Sprintf("%o %d %d %d %d %d", got.Mode, got.UID, got.GID, got.Size, got.Atime, got.Mtime), "640 7 8 4 0 1000000000000000001")
		equal(c, got, c.stat(c.vol, "file").Attr)
		equal(c, c.read(c.vol, "file"), "0123")

		got = must(c.client.SetAttr(c.ctx, f.Handle, nfs3.SetAttr{Mode: new(uint32(0)), UID: new(uint32(0)), Mtime: &nfs3.SetTime{Now: true}}))(c)
		equal(c, got.Mode+got.UID, 0)
		equal(c, got.Mtime >= f.Mtime, true)
	})
}

func TestModesBindUsersAndGroups(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		owner, member, other := c.vol.As(10, 20), c.vol.As(11, 21, 5, 20), c.vol.As(12, 22)
		f := c.write(owner, "file", "text")
		equal(c, [2]uint32{f.UID, f.GID}, [2]uint32{10, 20})
		c.fails(nfs3.ErrPerm, errOf(member.Client.SetAttr(c.ctx, f.Handle, mode(0o666))))
		must(owner.Client.SetAttr(c.ctx, f.Handle, mode(0o740)))(c)

		equal(c, c.read(member, "file"), "text")
		c.fails(nfs3.ErrAccess, member.Client.WriteAt(c.ctx, f.Handle, 0, []byte("x")))
		c.fails(nfs3.ErrAccess, errOf(other.ReadFile(c.ctx, "file")))

		const all = 0x3f
		equal(c, must(owner.Client.Access(c.ctx, f.Handle, all))(c), nfs3.AccessRead|nfs3.AccessModify|nfs3.AccessExtend|nfs3.AccessExecute)
		equal(c, must(member.Client.Access(c.ctx, f.Handle, all))(c), nfs3.AccessRead)
		equal(c, must(other.Client.Access(c.ctx, f.Handle, all))(c), 0)
		dir := must(owner.Mkdir(c.ctx, "dir"))(c)
		equal(c, must(owner.Client.Access(c.ctx, dir.Handle, nfs3.AccessDelete))(c), nfs3.AccessDelete)
		equal(c, must(other.Client.Access(c.ctx, dir.Handle, all))(c), nfs3.AccessRead|nfs3.AccessLookup)
		c.fails(nfs3.ErrAccess, errOf(other.Create(c.ctx, "dir/file")))
	})
}

func TestVolumeReportsItsLimits(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		c.ok(c.client.Null(c.ctx))
		c.write(c.vol, "file", strings.Repeat("x", 1<<20))
		space := must(c.client.FSStat(c.ctx, c.vol.Root))(c)
		equal(c, space.TotalBytes, 1<<30)
		equal(c, space.AvailableBytes > 1<<29 && space.AvailableBytes <= 1<<30-1<<20, true)
		_, maxName, err := c.client.PathConf(c.ctx, c.vol.Root)
		c.ok(err)
		equal(c, maxName, 255)
		equal(c, must(c.client.FSInfo(c.ctx, c.vol.Root))(c).WriteMax, 1<<20)

		c.vserver.MaxTransferBytes = 64 << 10
		c.ready()
		equal(c, must(c.client.FSInfo(c.ctx, c.vol.Root))(c).ReadMax, 64<<10)
		equal(c, must(c.client.Write(c.ctx, c.stat(c.vol, "file").Handle, 0, make([]byte, 1<<20), nfs3.FileSync))(c).Count, 64<<10)
	})
}

func TestCountersCountEachVolumesRequests(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.ok(c.vol.WriteFile(c.ctx, "file", []byte("12345")))
	c.read(c.vol, "file")
	c.modify("vol", func(v *spec.Volume) { v.Name = "renamed" })
	equal(c, c.front().IOCounters("vol"), spec.IOCounters{ReadOps: 1, WriteOps: 1, OtherOps: 2, ReadBytes: 5, WriteBytes: 5})
	equal(c, c.front().IOCounters("root"), spec.IOCounters{})
}

func BenchmarkRequests(b *testing.B) {
	c := start(b, 1)
	buf := make([]byte, 256<<10)
	f := c.write(c.vol, "file", string(buf))
	for _, bench := range []struct {
		name  string
		bytes int
		call  func() error
	}{
		{"getattr", 0, func() error { return errOf(c.client.GetAttr(c.ctx, f.Handle)) }},
		{"read", len(buf), func() error { _, _, err := c.client.Read(c.ctx, f.Handle, 0, buf); return err }},
		{"stable-write", len(buf), func() error { return c.client.WriteAt(c.ctx, f.Handle, 0, buf) }},
	} {
		b.Run(bench.name, func(b *testing.B) {
			b.SetBytes(int64(bench.bytes))
			b.ReportAllocs()
			for b.Loop() {
				if err := bench.call(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
