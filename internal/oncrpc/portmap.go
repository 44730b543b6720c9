package oncrpc

import (
	"context"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"

	"flexsh/internal/xdr"
)

// The portmapper (RFC 1833).
const (
	portmapProgram        = 100000
	procGetPort, procDump = 3, 4
	maxNetID              = 64
)

// Transport is an IP protocol's number.
type Transport uint32

// Transports.
const (
	TCP Transport = 6
	UDP Transport = 17
)

// Portmap returns the programs of a portmapper which says that others are served
// over a transport at an address. Nothing can register with it.
func Portmap(over Transport, at netip.AddrPort, programs []Program) []Program {
	// Any version will do, so that the client learns from the program which ones it has.
	served := func(number uint32) bool {
		return slices.ContainsFunc(programs, func(p Program) bool { return p.Number == number })
	}
	getPort := func(call *Call) {
		number, _, protocol, port := call.Args.Uint32(), call.Args.Uint32(), call.Args.Uint32(), uint32(0)
		if served(number) && Transport(protocol) == over {
			port = uint32(at.Port())
		}
		call.Reply.Uint32(port)
	}
	getAddr := func(call *Call) {
		number, _, network, addr := call.Args.Uint32(), call.Args.Uint32(), call.Args.String(maxNetID), ""
		if served(number) && (network == "" || strings.TrimSuffix(network, "6") == map[Transport]string{TCP: "tcp", UDP: "udp"}[over]) {
			addr = fmt.Sprintf("%s.%d.%d", at.Addr(), at.Port()>>8, at.Port()&0xff)
		}
		call.Reply.String(addr)
	}
	dump := func(call *Call) {
		for _, p := range programs {
			call.Reply.Bool(true)
			for _, field := range []uint32{p.Number, p.Version, uint32(over), uint32(at.Port())} {
				call.Reply.Uint32(field)
			}
		}
		call.Reply.Bool(false)
	}
	version := func(number uint32, answers map[int]func(*Call)) Program {
		p := Program{Number: portmapProgram, Version: number}
		answers[0] = func(*Call) {}
		for i := range procDump + 1 {
			p.Procedures = append(p.Procedures, Procedure{Serve: func(_ context.Context, call *Call) error {
				if answers[i] == nil {
					return ErrNoProcedure
				}
				if answers[i](call); call.Args.Err() != nil {
					return ErrGarbage
				}
				return nil
			}})
		}
		return p
	}
	return []Program{
		version(2, map[int]func(*Call){procGetPort: getPort, procDump: dump}),
		version(3, map[int]func(*Call){procGetPort: getAddr}),
		version(4, map[int]func(*Call){procGetPort: getAddr}),
	}
}

// GetPort asks the portmapper at host:port where a program is served over TCP.
func GetPort(ctx context.Context, address string, program, version uint32) (port uint16, err error) {
	c, err := Dial(ctx, func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "tcp", address) })
	if err != nil {
		return 0, err
	}
	defer c.Close()
	err = c.Call(ctx, Request{
		Target: Target{Program: portmapProgram, Version: 2, Procedure: procGetPort},
		Args: func(e *xdr.Encoder) {
			for _, field := range []uint32{program, version, uint32(TCP), 0} {
				e.Uint32(field)
			}
		},
		Results: func(d *xdr.Decoder) { port = uint16(d.AtMost(math.MaxUint16)) },
	})
	if err == nil && port == 0 {
		err = ErrNoProgram
	}
	return port, err
}
