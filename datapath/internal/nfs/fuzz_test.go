package nfs_test

import (
	"context"
	"errors"
	"net"
	"testing"

	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// FuzzArguments puts a true handle before the fuzzed bytes, so that they reach the volume.
func FuzzArguments(f *testing.F) {
	c := start(f, 1)
	handles := []string{string(c.vol.Root), string(c.write(c.vol, "file", "text").Handle), "/vol"}
	rpc := must(oncrpc.Dial(c.ctx, func(ctx context.Context) (net.Conn, error) { return plain{}.Dial(ctx, "", c.nfsAddr) }))(f)
	defer rpc.Close()

	var named xdr.Encoder
	named.String("name")
	for procedure := range uint8(nfs3.ProcCommit + 1) {
		for handle := range uint8(len(handles)) {
			f.Add(procedure, handle, []byte{})
			f.Add(procedure, handle, make([]byte, 48))
			f.Add(procedure, handle, append(named.Buf[:8:8], make([]byte, 48)...))
		}
	}
	f.Fuzz(func(t *testing.T, procedure, handle uint8, rest []byte) {
		first := handles[int(handle)%len(handles)]
		to := oncrpc.Target{Program: nfs3.Program, Version: nfs3.Version, Procedure: uint32(procedure)}
		if first == "/vol" {
			to.Program = nfs3.MountProgram
		}
		var status nfs3.Status
		err := rpc.Call(t.Context(), oncrpc.Request{
			Target: to,
			Cred:   oncrpc.Cred{Flavor: oncrpc.AuthSys},
			Args: func(e *xdr.Encoder) {
				e.String(first)
				e.Buf = append(e.Buf, rest[:min(len(rest), 1<<20)]...)
			},
			Results: func(d *xdr.Decoder) {
				if len(d.Rest()) > 0 {
					status = nfs3.Status(d.Uint32())
				}
			},
		})
		if status == nfs3.ErrIO || err != nil && !errors.Is(err, oncrpc.ErrGarbage) && !errors.Is(err, oncrpc.ErrNoProcedure) {
			t.Errorf("status %d, error %v", status, err)
		}
	})
}
