package nfs_test

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	v4 "flexsh/internal/nfs4client"
	"flexsh/internal/testutil"
	"flexsh/internal/xdr"
)

func (c *cluster) offerV4(lease, grace time.Duration) {
	c.vserver.NFSv40, c.vserver.NFSv41, c.vserver.NFSv4Lease, c.vserver.NFSv4Grace = true, true, lease, grace
	c.ready()
}

func (c *cluster) dial4(name string) *v4.Client {
	c.Helper()
	client := must(v4.Dial(c.ctx, c.nfsAddr, name))(c)
	c.Cleanup(client.Close)
	return client
}

func (c *cluster) connect4(minor uint32) *v4.Conn {
	c.Helper()
	conn := must(v4.Connect(c.ctx, c.nfsAddr, minor))(c)
	c.Cleanup(conn.Close)
	return conn
}

func (c *cluster) fails4(want nfs4.Status, err error) {
	c.Helper()
	if !errors.Is(err, want) {
		c.Errorf("got %v, want %v", err, want)
	}
}

func (c *cluster) open4(client *v4.Client, path string) *v4.File {
	c.Helper()
	return must(client.Open(c.ctx, path, v4.Read|v4.Write, 0))(c)
}

func (c *cluster) restart() {
	nodes := len(c.nodes)
	c.stop()
	c.open(nodes)
	c.ready()
}

func (c *cluster) locks() []spec.FileLock { return must(c.nodes[0].FileLocks("vol"))(c) }

// list4 returns a directory's names, with "!" after each that has no attributes.
func (c *cluster) list4(conn *v4.Conn, path string, room uint32) string {
	c.Helper()
	var names []string
	for cookie, eof := uint64(0), false; !eof; {
		c.ok(conn.Compound(c.ctx, append(v4.Walk(path), v4.Op{Code: nfs4.OpReadDir, Args: func(e *xdr.Encoder) {
			e.Uint64(cookie)
			e.Uint64(0)
			e.Uint64(uint64(room))
			nfs4.BitmapOf(nfs4.AttrSize, nfs4.AttrReadError).Encode(e)
		}, Results: func(d *xdr.Decoder) {
			for d.Uint64(); d.Bool(); d.Opaque(100) {
				cookie = d.Uint64()
				if names = append(names, d.String(255)); !nfs4.DecodeBitmap(d).Has(nfs4.AttrSize) {
					names[len(names)-1] += "!"
				}
			}
			eof = d.Bool()
		}})...))
	}
	return strings.Join(names, " ")
}

func TestV4IsRefusedSoThatClientsFallBack(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	offered := func() (minors []uint32) {
		for minor := range uint32(4) {
			if err := c.connect4(minor).Compound(c.ctx); !errors.Is(err, nfs4.ErrMinorVersion) {
				c.ok(err)
				minors = append(minors, minor)
			}
		}
		return minors
	}
	equal(c, len(offered()), 0)
	c.offerV4(time.Hour, time.Hour)
	equal(c, slices.Equal(offered(), []uint32{0, 1}), true)
	c.vserver.NFSv41 = false
	c.ready()
	equal(c, slices.Equal(offered(), []uint32{0}), true)

	// A stopped service makes mounted clients wait, and turns new ones away.
	c.vserver.NFSv3, c.vserver.NFSv40 = false, false
	c.ready()
	conn := c.connect4(0)
	c.fails4(nfs4.ErrDelay, conn.Compound(c.ctx, v4.Named(nfs4.OpPutFH, string(c.vol.Root))))
	c.fails4(nfs4.ErrAccess, conn.Compound(c.ctx, v4.Walk("/")...))
	equal(c, len(c.front().Waits()), 1)
}

func TestV4WalksJunctionsUnderTheRulesForNFS4(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	c.addVolume("inner", "/vol/inner")
	for _, name := range []string{"a", "b\xe9", "c"} {
		c.write(c.vol, name, "text")
	}
	conn := c.connect4(0)
	equal(c, c.list4(conn, "/vol", 100), "a b\xe9 c inner")
	var handle string
	c.ok(conn.Compound(c.ctx, append(v4.Walk("/vol/inner"), v4.Words(nfs4.OpLookupP), v4.GetHandle(&handle))...))
	equal(c, handle, string(c.vol.Root))
	c.fails4(nfs4.ErrNotFound, conn.Compound(c.ctx, append(v4.Walk("/"), v4.Words(nfs4.OpLookupP))...))
	c.fails4(nfs4.ErrBadName, conn.Compound(c.ctx, v4.Walk("/vol/..")...))

	c.export("inner", rule(func(r *spec.ExportRule) { r.Protocols = []spec.Protocol{spec.ProtocolNFS3} }))
	c.fails4(nfs4.ErrAccess, conn.Compound(c.ctx, v4.Walk("/vol/inner")...))
	equal(c, c.list4(conn, "/vol", 4096), "a b\xe9 c inner!")
	c.export("vol", rule(func(r *spec.ExportRule) {
		r.Protocols, r.ReadWrite = []spec.Protocol{spec.ProtocolNFS4}, []spec.Flavor{spec.FlavorNever}
	}))
	client := c.dial4("client")
	c.fails4(nfs4.ErrReadOnly, errOf(client.Open(c.ctx, "/vol/a", v4.Write, 0)))
	equal(c, string(must(must(client.Open(c.ctx, "/vol/a", v4.Read, 0))(c).ReadAt(c.ctx, 0, 10))(c)), "text")
}

func TestV41RunsARequestOnceHoweverOftenItIsSent(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	client := c.dial4("client")
	remove := func(seq uint32) error {
		return client.Compound(c.ctx, client.Sequence(seq), v4.Named(nfs4.OpPutFH, string(c.vol.Root)), v4.Named(nfs4.OpRemove, "file"))
	}
	c.write(c.vol, "file", "first")
	seq := client.Seq + 1
	c.ok(remove(seq))
	c.write(c.vol, "file", "second")
	client.Disconnect()
	c.ok(remove(seq))
	equal(c, c.read(c.vol, "file"), "second")
	c.fails4(nfs4.ErrSeqMisordered, remove(seq-1))
	c.fails4(nfs4.ErrSeqMisordered, remove(seq+2))
	c.fails4(nfs4.ErrSeqFalseRetry, client.Compound(c.ctx, client.Sequence(seq)))
	c.fails4(nfs4.ErrNotInSession, client.Compound(c.ctx, v4.Walk("/")...))
}

func TestV4LocksAndReservationsBindOtherClientsAndVersions(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		c.offerV4(time.Hour, time.Hour)
		one, two := c.dial4("one"), c.dial4("two")
		mine, theirs := c.open4(one, "/vol/file"), c.open4(two, "/vol/file")
		c.ok(mine.Lock(c.ctx, nfs4.WriteLock, 10, 10))
		c.fails4(nfs4.ErrDenied, theirs.Lock(c.ctx, nfs4.ReadLock, 19, math.MaxUint64))
		c.ok(theirs.Lock(c.ctx, nfs4.ReadLock, 20, math.MaxUint64))
		c.fails4(nfs4.ErrInvalid, theirs.Lock(c.ctx, nfs4.ReadLock, 20, math.MaxUint64-1))
		c.fails4(nfs4.ErrShareDenied, errOf(one.Open(c.ctx, "/vol/file", v4.Read, v4.Write)))
		c.ok(errors.Join(mine.Close(c.ctx), theirs.Close(c.ctx)))
		equal(c, len(c.locks()), 0)
		c.fails4(nfs4.ErrBadStateID, mine.WriteAt(c.ctx, 0, []byte("late")))

		mine = must(one.Open(c.ctx, "/vol/file", v4.Write, v4.Write))(c)
		c.ok(mine.WriteAt(c.ctx, 0, []byte("mine")))
		c.fails(nfs3.ErrAccess, c.vol.WriteFile(c.ctx, "file", []byte("by NFSv3")))
		equal(c, c.read(c.vol, "file"), "mine")
		reader := must(two.Open(c.ctx, "/vol/file", v4.Read, 0))(c)
		c.fails4(nfs4.ErrOpenMode, reader.WriteAt(c.ctx, 0, []byte("theirs")))
		c.fails4(nfs4.ErrOpenMode, reader.Lock(c.ctx, nfs4.WriteLock, 0, 1))

		c.dial4("one") // that client has restarted
		c.open4(two, "/vol/file")
	})
}

func TestV4ClientLosesItsLocksWithItsLease(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	silent := c.open4(c.dial4("silent"), "/vol/file")
	other := c.open4(c.dial4("other"), "/vol/file")
	c.offerV4(time.Millisecond, time.Hour)
	c.ok(silent.Lock(c.ctx, nfs4.WriteLock, 0, 1))
	testutil.Eventually(t, "only the other's open is left", func() bool { return len(c.locks()) == 1 })
	c.offerV4(time.Hour, time.Hour)
	c.ok(other.Lock(c.ctx, nfs4.WriteLock, 0, 1))
	c.fails4(nfs4.ErrBadStateID, silent.WriteAt(c.ctx, 0, []byte("late")))
	c.fails4(nfs4.ErrNoGrace, silent.Lost)
}

func TestV4LocksOutlastARestartOnlyIfReclaimed(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		c.offerV4(time.Hour, time.Hour)
		returns, vanishes := c.open4(c.dial4("returns"), "/vol/file"), c.open4(c.dial4("vanishes"), "/vol/file")
		c.ok(errors.Join(returns.Lock(c.ctx, nfs4.WriteLock, 0, 1), vanishes.Lock(c.ctx, nfs4.WriteLock, 1, 1)))
		c.restart()

		// Others need not wait for the grace period, except for what was locked.
		newcomer := c.open4(c.dial4("newcomer"), "/vol/file")
		c.ok(newcomer.Lock(c.ctx, nfs4.WriteLock, 2, 1))
		c.fails4(nfs4.ErrDenied, newcomer.Lock(c.ctx, nfs4.WriteLock, 0, 1))
		c.fails4(nfs4.ErrDenied, newcomer.Lock(c.ctx, nfs4.WriteLock, 1, 1))
		c.ok(errors.Join(returns.WriteAt(c.ctx, 0, []byte("x")), returns.Lost))
		c.fails4(nfs4.ErrDenied, newcomer.Lock(c.ctx, nfs4.WriteLock, 0, 1))
		c.ok(returns.Unlock(c.ctx))
		c.ok(newcomer.Lock(c.ctx, nfs4.WriteLock, 0, 1))

		c.vserver.NFSv4Grace = 0
		c.restart()
		testutil.Eventually(c, "the locks are released", func() bool { return len(c.locks()) == 0 })
		c.fails4(nfs4.ErrBadStateID, vanishes.WriteAt(c.ctx, 1, []byte("x")))
		c.fails4(nfs4.ErrNoGrace, vanishes.Lost)
	})
}

func TestV4ClientCannotWriteUnderABrokenLock(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		c.offerV4(time.Hour, time.Hour)
		client := c.dial4("client")
		file := c.open4(client, "/vol/file")
		c.ok(file.Lock(c.ctx, nfs4.WriteLock, 0, 1))
		c.ok(c.nodes[0].BreakLocks("vol", spec.LockBreak{Inode: c.locks()[0].Inode}))
		equal(c, c.locks()[0].Revoked, true)
		for range 2 {
			c.fails4(nfs4.ErrAdminRevoked, file.WriteAt(c.ctx, 0, []byte("x")))
		}
		equal(c, len(c.locks()), 0)
		c.ok(c.open4(client, "/vol/file").WriteAt(c.ctx, 0, []byte("x")))
	})
}

func TestV40OrdersEachOwnersRequestsAndRepeatsTheLastAnswer(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	conn := c.connect4(0)
	id := c.setClientID(conn)
	var opened nfs4.StateID
	open := func(seq uint32, name string) error {
		return conn.Compound(c.ctx, append(v4.Walk("/vol"), openGuarded(id, seq, name, &opened))...)
	}
	c.ok(open(7, "file"))
	first := opened
	c.ok(open(7, "file"))
	equal(c, opened, first)
	c.fails4(nfs4.ErrBadSeqID, open(9, "other"))
	c.fails4(nfs4.ErrExist, open(8, "file"))
	closeAs := func(seq uint32, id nfs4.StateID) error {
		return conn.Compound(c.ctx, append(v4.Walk("/vol/file"), v4.Op{Code: nfs4.OpClose, Args: func(e *xdr.Encoder) {
			e.Uint32(seq)
			id.Encode(e)
		}})...)
	}
	c.fails4(nfs4.ErrBadStateID, closeAs(9, nfs4.StateID{Seq: 2, Client: id, Number: first.Number}))
	c.ok(closeAs(9, first))
	c.ok(closeAs(9, first))
	equal(c, len(c.locks()), 0)
	c.restart()
	c.fails4(nfs4.ErrStaleStateID, closeAs(10, first))
	c.fails4(nfs4.ErrStaleClientID, open(10, "other"))
}

func (c *cluster) setClientID(conn *v4.Conn) (id uint64) {
	var confirmation uint64
	set := v4.Words(nfs4.OpSetClientID, 0, 1, 0, 0, 0, 0, 0)
	set.Results = func(d *xdr.Decoder) { id, confirmation = d.Uint64(), d.Uint64() }
	c.ok(conn.Compound(c.ctx, set))
	c.ok(conn.Compound(c.ctx, v4.Op{Code: nfs4.OpSetClientIDConfirm, Args: func(e *xdr.Encoder) {
		e.Uint64(id)
		e.Uint64(confirmation)
	}}))
	return id
}

func openGuarded(client uint64, seq uint32, name string, opened *nfs4.StateID) v4.Op {
	return v4.Op{Code: nfs4.OpOpen, Args: func(e *xdr.Encoder) {
		v4.Words(0, seq, v4.Read|v4.Write, 0, uint32(client>>32), uint32(client), 0, 1, nfs4.CreateGuarded, 0, 0, nfs4.ClaimName).Args(e)
		e.String(name)
	}, Results: func(d *xdr.Decoder) { *opened = nfs4.DecodeStateID(d) }}
}

func TestV40RepeatedOpenLendsNoRightsOfTheFirst(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	conn := c.connect4(0)
	open := openGuarded(c.setClientID(conn), 7, "file", nil)
	open.Results = func(d *xdr.Decoder) {
		nfs4.DecodeStateID(d)
		_, _, _, _, _, _ = d.Bool(), d.Uint64(), d.Uint64(), d.Uint32(), nfs4.DecodeBitmap(d), d.Uint32()
	}
	c.ok(conn.Compound(c.ctx, append(v4.Walk("/vol"), open)...))

	write := v4.Op{Code: nfs4.OpWrite, Args: func(e *xdr.Encoder) {
		nfs4.Anonymous.Encode(e)
		e.Uint64(0)
		e.Uint32(nfs4.FileSync)
		e.String("forbidden")
	}}
	c.export("vol", rule(func(r *spec.ExportRule) { r.ReadWrite = []spec.Flavor{spec.FlavorNever} }))
	c.fails4(nfs4.ErrReadOnly, conn.Compound(c.ctx, append(v4.Walk("/vol"), open, write)...))
	equal(c, c.read(c.vol, "file"), "")

	c.export("vol", rule(func(r *spec.ExportRule) { r.Protocols = []spec.Protocol{spec.ProtocolNFS3} }))
	c.fails4(nfs4.ErrAccess, conn.Compound(c.ctx, open, write))
	equal(c, c.read(c.vol, "file"), "")
}

func TestV4ReclaimedOpenGivesNoLockThatTheModeForbids(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.offerV4(time.Hour, time.Hour)
	c.write(c.vol, "file", "text")
	c.open4(c.dial4("earlier"), "/vol/file")
	c.restart()
	c.export("vol", rule(func(r *spec.ExportRule) { r.Superuser, r.AnonUID = nil, 99 }))
	conn := c.connect4(0)
	id := c.setClientID(conn)
	high, low := uint32(id>>32), uint32(id)
	var opened nfs4.StateID
	reclaim := v4.Words(nfs4.OpOpen, 1, v4.Write, 0, high, low, 0, 0, nfs4.ClaimPrevious, 0)
	reclaim.Results = func(d *xdr.Decoder) { opened = nfs4.DecodeStateID(d) }
	c.ok(conn.Compound(c.ctx, append(v4.Walk("/vol/file"), reclaim)...))
	c.fails4(nfs4.ErrAccess, conn.Compound(c.ctx, append(v4.Walk("/vol/file"), v4.Op{Code: nfs4.OpLock, Args: func(e *xdr.Encoder) {
		v4.Words(0, nfs4.WriteLock, 0, 0, 0, 0, 1, 1, 2).Args(e)
		opened.Encode(e)
		v4.Words(0, 0, high, low, 0).Args(e)
	}})...))
}
