package nfs_test

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	v4 "flexsh/internal/nfs4client"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// marker, in fuzzed bytes, stands for the client's true ID, which is part of its state IDs too.
const marker = "clientid"

// FuzzCompound sends fuzzed operations from a known client that has a file open.
func FuzzCompound(f *testing.F) {
	c := start(f, 1)
	c.offerV4(time.Hour, time.Hour)
	old := c.connect4(0)
	oldID := c.setClientID(old)
	c.ok(old.Compound(c.ctx, append(v4.Walk("/vol"), openGuarded(oldID, 0, "file", new(nfs4.StateID)))...))
	client := c.dial4("client")
	handles := []string{string(c.vol.Root), c.open4(client, "/vol/file").Handle}

	var named, stateID xdr.Encoder
	named.String("name")
	stateID.Uint32(1)
	stateID.Buf = append(stateID.Buf, marker...)
	stateID.Uint32(1)
	for code := range uint8(nfs4.OpReclaimComplete + 2) {
		for i, args := range [][]byte{nil, named.Buf, stateID.Buf, append([]byte{0, 0, 0, 1}, stateID.Buf...)} {
			f.Add(code, uint8(i), append(bytes.Clone(args), make([]byte, 48*min(i, 1))...))
		}
	}
	var open xdr.Encoder
	openGuarded(0x636c69656e746964, 1, "new", nil).Args(&open)
	f.Add(uint8(nfs4.OpOpen), uint8(0), open.Buf)
	f.Add(uint8(nfs4.OpOpen), uint8(2), open.Buf)

	f.Fuzz(func(t *testing.T, code, choice uint8, args []byte) {
		c.TB = t
		defer func() { c.TB = f }()
		send, id := old.Compound, oldID
		if choice&2 != 0 {
			c.ok(client.Do(t.Context())) // the last input may have ended its session
			send, id = client.Once, client.ID
		}
		ops := []v4.Op{v4.Named(nfs4.OpPutFH, handles[choice&1]), v4.Words(nfs4.OpSaveFH), {Code: nfs4.Op(code), Args: func(e *xdr.Encoder) {
			var own xdr.Encoder
			own.Uint64(id)
			e.Buf = append(e.Buf, bytes.ReplaceAll(args[:min(len(args), 1<<19)], []byte(marker), own.Buf)...)
		}}}
		// Any bytes left over are read as further operations.
		err := send(t.Context(), append(ops, make([]v4.Op, choice>>2&3)...)...)
		if status, answered := errors.AsType[nfs4.Status](err); status == nfs4.ErrIO || err != nil && !answered {
			t.Error(err)
		}
	})
}

// FuzzNLM lets a true handle appear anywhere among the arguments.
func FuzzNLM(f *testing.F) {
	c := start(f, 1)
	rpc := c.dialRPC()
	var handle xdr.Encoder
	handle.String(string(c.write(c.vol, "file", "text").Handle))
	for procedure := range uint8(25) {
		for words := range 4 {
			f.Add(procedure, append(append(make([]byte, 8+4*words), marker...), make([]byte, 40)...))
		}
	}
	f.Fuzz(func(t *testing.T, procedure uint8, args []byte) {
		c.TB = t
		defer func() { c.TB = f }()
		to := oncrpc.Target{Program: nlmProgram, Version: nfs3.Version + 1, Procedure: uint32(procedure)}
		if procedure == statusNotify {
			to.Program, to.Version = statusProgram, 1
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		err := rpc.Call(ctx, oncrpc.Request{Target: to, Args: func(e *xdr.Encoder) {
			e.Buf = append(e.Buf, bytes.ReplaceAll(args[:min(len(args), 1<<16)], []byte(marker), handle.Buf)...)
		}})
		if err != nil && !errors.Is(err, oncrpc.ErrGarbage) && !errors.Is(err, oncrpc.ErrNoProcedure) {
			t.Error(err)
		}
		// A lock that stayed would make later inputs wait for it.
		if locks := c.locks(); len(locks) > 0 {
			c.ok(c.nodes[0].BreakLocks("vol", spec.LockBreak{Inode: locks[0].Inode}))
		}
	})
}
