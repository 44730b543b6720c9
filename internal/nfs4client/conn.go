// Package nfs4client is a small NFS version 4 client for tests. It caches
// nothing, so every call reaches the server. A failure that the server reports
// is an nfs4.Status.
package nfs4client

import (
	"context"
	"net"
	"strings"

	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// Conn sends COMPOUND calls exactly as given.
type Conn struct {
	*oncrpc.Client
	Minor uint32
	Cred  oncrpc.Cred
}

// Connect connects to host:port, as the superuser.
func Connect(ctx context.Context, address string, minor uint32) (*Conn, error) {
	rpc, err := oncrpc.Dial(ctx, func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	})
	return &Conn{Client: rpc, Minor: minor, Cred: oncrpc.Cred{Flavor: oncrpc.AuthSys}}, err
}

// Op is one operation. Results reads what follows a status of OK, and may be nil
// if nothing does or the operation is the last.
type Op struct {
	Code    nfs4.Op
	Args    func(*xdr.Encoder)
	Results func(*xdr.Decoder)
}

// Words returns an operation whose arguments are all 32-bit numbers.
func Words(code nfs4.Op, words ...uint32) Op {
	return Op{Code: code, Args: func(e *xdr.Encoder) { putWords(e, words...) }}
}

func putWords(e *xdr.Encoder, words ...uint32) {
	for _, w := range words {
		e.Uint32(w)
	}
}

// Named returns an operation whose one argument is a name or a handle.
func Named(code nfs4.Op, name string) Op {
	return Op{Code: code, Args: func(e *xdr.Encoder) { e.String(name) }}
}

// Walk returns the operations that make a path the current file.
func Walk(path string) []Op {
	ops := []Op{Words(nfs4.OpPutRootFH)}
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		ops = append(ops, Named(nfs4.OpLookup, name))
	}
	return ops
}

// GetHandle returns the operation that fetches the current file's handle.
func GetHandle(handle *string) Op {
	return Op{Code: nfs4.OpGetFH, Results: func(d *xdr.Decoder) { *handle = d.String(nfs4.MaxHandle) }}
}

// Compound sends one call.
func (c *Conn) Compound(ctx context.Context, ops ...Op) error {
	var status nfs4.Status
	err := c.Call(ctx, oncrpc.Request{
		Target: oncrpc.Target{Program: nfs3.Program, Version: nfs4.Version, Procedure: nfs4.ProcCompound},
		Cred:   c.Cred,
		Args: func(e *xdr.Encoder) {
			putWords(e, 0, c.Minor, uint32(len(ops)))
			for _, op := range ops {
				if e.Uint32(uint32(op.Code)); op.Args != nil {
					op.Args(e)
				}
			}
		},
		Results: func(d *xdr.Decoder) {
			status, _ = nfs4.Status(d.Uint32()), d.Opaque(0)
			for _, op := range ops[:d.AtMost(uint32(len(ops)))] {
				if _, outcome := d.Uint32(), d.Uint32(); outcome == 0 && op.Results != nil {
					op.Results(d)
				}
			}
		},
	})
	if err == nil && status != nfs4.OK {
		return status
	}
	return err
}
