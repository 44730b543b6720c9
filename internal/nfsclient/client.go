// Package nfsclient is a small NFS version 3 client, for the lab's prompt,
// tests and benchmarks. It caches nothing, so every call reaches the server.
//
// A failure that the server reports is an nfs3.Status. Like a hard mount, the
// client repeats a call that is told to try again or loses its connection,
// until the call's context ends; the error then wraps the context's.
package nfsclient

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

// Handle is a server's name for a file.
type Handle string

// Client is one connection to a server that offers NFS and MOUNT on one port.
// It is safe for concurrent use.
type Client struct {
	rpc  *oncrpc.Client
	cred oncrpc.Cred
}

// Dial connects to host:port, as the superuser.
func Dial(ctx context.Context, address string) (*Client, error) {
	rpc, err := oncrpc.Dial(ctx, func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	})
	if err != nil {
		return nil, err
	}
	return &Client{rpc: rpc, cred: oncrpc.Cred{Flavor: oncrpc.AuthSys}}, nil
}

// As returns a client that shares c's connection and claims another identity.
func (c *Client) As(uid, gid uint32, groups ...uint32) *Client {
	return &Client{rpc: c.rpc, cred: oncrpc.Cred{Flavor: oncrpc.AuthSys, UID: uid, GID: gid, Groups: groups}}
}

// Anonymous returns a client that shares c's connection and claims no identity.
func (c *Client) Anonymous() *Client { return &Client{rpc: c.rpc} }

// LocalAddr returns the client's address, as the server sees it.
func (c *Client) LocalAddr() net.Addr { return c.rpc.LocalAddr() }

// Disconnect drops the connection. Calls in progress are retransmitted on a new one.
func (c *Client) Disconnect() { c.rpc.Disconnect() }

// Close ends the connection, and fails the calls in progress.
func (c *Client) Close() { c.rpc.Close() }

// call runs an NFS procedure. results reads what follows a status of OK.
func (c *Client) call(ctx context.Context, procedure uint32, args func(*xdr.Encoder), results func(*xdr.Decoder)) error {
	return c.do(ctx, oncrpc.Request{Target: target(nfs3.Program, procedure), Args: args, Results: results})
}

func target(program, procedure uint32) oncrpc.Target {
	return oncrpc.Target{Program: program, Version: nfs3.Version, Procedure: procedure}
}

func (c *Client) do(ctx context.Context, req oncrpc.Request) error {
	var status nfs3.Status
	results := req.Results
	req.Cred = c.cred
	req.Results = func(d *xdr.Decoder) {
		if status = nfs3.Status(d.Uint32()); status == nfs3.OK && results != nil {
			results(d)
		}
	}
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		switch err := c.rpc.Call(ctx, req); {
		case status == nfs3.ErrJukebox && errors.Is(err, oncrpc.ErrNoReply):
			return fmt.Errorf("%w: %w", status, ctx.Err())
		case err != nil || status == nfs3.OK:
			return err
		case status != nfs3.ErrJukebox:
			return status
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// Null asks for nothing, to see that the server answers.
func (c *Client) Null(ctx context.Context) error {
	return c.rpc.Call(ctx, oncrpc.Request{Target: target(nfs3.Program, nfs3.ProcNull), Cred: c.cred})
}

// MountHandle returns the handle of a directory in the server's namespace.
func (c *Client) MountHandle(ctx context.Context, path string) (h Handle, err error) {
	err = c.do(ctx, oncrpc.Request{
		Target:  target(nfs3.MountProgram, nfs3.MountMnt),
		Args:    func(e *xdr.Encoder) { e.String(path) },
		Results: func(d *xdr.Decoder) { h = decodeHandle(d) },
	})
	return h, err
}

// Exports returns the paths that the server offers.
func (c *Client) Exports(ctx context.Context) (paths []string, err error) {
	err = c.rpc.Call(ctx, oncrpc.Request{
		Target: target(nfs3.MountProgram, nfs3.MountExport),
		Cred:   c.cred,
		Results: func(d *xdr.Decoder) {
			for d.Bool() {
				paths = append(paths, d.String(nfs3.MaxMountPath))
				for d.Bool() {
					d.Opaque(nfs3.MaxMountPath) // a host that may mount it
				}
			}
		},
	})
	return paths, err
}

func (h Handle) encode(e *xdr.Encoder) { e.String(string(h)) }

func (h Handle) encodeName(e *xdr.Encoder, name string) {
	h.encode(e)
	e.String(name)
}

func decodeHandle(d *xdr.Decoder) Handle { return Handle(d.Opaque(nfs3.MaxHandle)) }

// decodeOptionalAttr returns a Type of zero if the server left the attributes out.
func decodeOptionalAttr(d *xdr.Decoder) nfs3.Attr {
	if !d.Bool() {
		return nfs3.Attr{}
	}
	return nfs3.DecodeAttr(d)
}

// decodeChange returns the attributes after a change.
func decodeChange(d *xdr.Decoder) nfs3.Attr {
	if d.Bool() {
		d.Uint64()
		nfs3.DecodeTime(d)
		nfs3.DecodeTime(d)
	}
	return decodeOptionalAttr(d)
}
