package nfs_test

import (
	"context"
	"errors"
	"net"
	"testing"
	"time"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs4"
	"flexsh/internal/nfsclient"
	"flexsh/internal/oncrpc"
	"flexsh/internal/testutil"
	"flexsh/internal/xdr"
)

const (
	nlmProgram, statusProgram                     = 100021, 100024
	nlmTest, nlmLock, nlmCancel, nlmUnlock        = 1, 2, 3, 4
	statusNotify                                  = 6
	nlmGranted, nlmDenied, nlmAskAgain, nlmFailed = 0, 1, 4, 9
)

// process takes write locks on one file by NLM.
type process struct {
	*cluster
	rpc      *oncrpc.Client
	file     nfsclient.Handle
	pid, uid uint32
}

func (c *cluster) dialRPC() *oncrpc.Client {
	rpc := must(oncrpc.Dial(c.ctx, func(ctx context.Context) (net.Conn, error) { return plain{}.Dial(ctx, "", c.nfsAddr) }))(c)
	c.Cleanup(rpc.Close)
	return rpc
}

// call sends the words given before the lock. It returns the status, and the start of a conflicting lock.
func (p *process) call(procedure uint32, offset, length uint64, words ...uint32) (status uint32, holder uint64) {
	err := p.rpc.Call(p.ctx, oncrpc.Request{
		Target: oncrpc.Target{Program: nlmProgram, Version: 4, Procedure: procedure},
		Cred:   oncrpc.Cred{Flavor: oncrpc.AuthSys, UID: p.uid},
		Args: func(e *xdr.Encoder) {
			e.String("cookie")
			for _, w := range words {
				e.Uint32(w)
			}
			e.String("host")
			e.String(string(p.file))
			e.String("owner")
			e.Uint32(p.pid)
			e.Uint64(offset)
			e.Uint64(length)
			e.Uint64(1) // of a LOCK: no reclaim, and the host's state
		},
		Results: func(d *xdr.Decoder) {
			equal(p.cluster, d.String(100), "cookie")
			if status = d.Uint32(); procedure == nlmTest && status == nlmDenied {
				_, _, _, holder = d.Bool(), d.Uint32(), d.Opaque(100), d.Uint64()
			}
		},
	})
	if err != nil {
		p.Error(err)
	}
	return status, holder
}

func (p *process) gets(want, procedure uint32, offset, length uint64, words ...uint32) {
	p.Helper()
	status, _ := p.call(procedure, offset, length, words...)
	equal(p.cluster, status, want)
}

func TestNLMLocksBindAllVersionsAndOutlastARestart(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		c.offerV4(time.Hour, 0)
		file := c.write(c.vol, "file", "text").Handle
		one, two := &process{c, c.dialRPC(), file, 1, 0}, &process{c, c.dialRPC(), file, 2, 0}
		one.gets(nlmGranted, nlmLock, 10, 0, 0, 1)
		c.restart()
		two.gets(nlmDenied, nlmLock, 1<<40, 1, 0, 1)
		if status, holder := two.call(nlmTest, 0, 0, 0); status != nlmDenied || holder != 10 {
			c.Errorf("a test gave status %d and a lock from %d", status, holder)
		}
		by4 := c.open4(c.dial4("client"), "/vol/file")
		c.fails4(nfs4.ErrDenied, by4.Lock(c.ctx, nfs4.ReadLock, 10, 1))
		c.ok(by4.Lock(c.ctx, nfs4.ReadLock, 0, 1))
		two.gets(nlmDenied, nlmLock, 0, 1, 0, 1)
		stranger := &process{c, two.rpc, file, 3, 99}
		stranger.gets(nlmFailed, nlmLock, 5, 1, 0, 1)

		waitFor := func() <-chan uint32 {
			outcome := make(chan uint32, 1)
			go func() { status, _ := two.call(nlmLock, 10, 1, 1, 1); outcome <- status }()
			testutil.Eventually(c, "the lock is waited for", func() bool { return len(c.front().Waits()) > 0 })
			return outcome
		}
		waiting := waitFor()
		two.gets(nlmGranted, nlmCancel, 10, 1, 1, 1)
		equal(c, <-waiting, nlmAskAgain)
		waiting = waitFor()
		one.gets(nlmGranted, nlmUnlock, 0, 0)
		if <-waiting == nlmAskAgain {
			two.gets(nlmGranted, nlmLock, 10, 1, 1, 1)
		}
		one.gets(nlmDenied, nlmLock, 10, 1, 0, 1)
	})
}

func TestAHostThatRestartsReleasesItsOwnLocksOverUDP(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	p := &process{c, c.dialRPC(), c.write(c.vol, "file", "text").Handle, 1, 0}
	p.gets(nlmGranted, nlmLock, 0, 0, 0, 1)
	socket := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))(c)
	c.front().ServeRestarts(socket, "vs")
	at, _ := socket.LocalAddr().(*net.UDPAddr)
	// call returns the reply's last word.
	call := func(from net.IP, words ...uint32) uint32 {
		conn, err := net.DialUDP("udp", &net.UDPAddr{IP: from}, at)
		if err != nil {
			t.Skipf("this host has no second loopback address: %v", err)
		}
		defer conn.Close()
		var e xdr.Encoder
		for _, w := range append([]uint32{1, 0, 2, words[0], words[1], words[2], 0, 0, 0, 0}, words[3:]...) {
			e.Uint32(w)
		}
		c.ok(errors.Join(errOf(conn.Write(e.Buf)), conn.SetReadDeadline(time.Now().Add(time.Minute))))
		n := must(conn.Read(e.Buf))(c)
		d := xdr.NewDecoder(e.Buf[n-4 : n])
		return d.Uint32()
	}
	const portmapper, getPort = 100000, 3
	equal(c, call(at.IP, portmapper, 2, getPort, statusProgram, 1, uint32(oncrpc.UDP), 0), uint32(at.Port))
	// The lock was taken by "host" in its state 1. Another address, another name and that same state leave it alone.
	const host, mate = 'h'<<24 | 'o'<<16 | 's'<<8 | 't', 'm'<<24 | 'a'<<16 | 't'<<8 | 'e'
	call(net.IPv4(127, 0, 0, 2), statusProgram, 1, statusNotify, 4, host, 3)
	call(at.IP, statusProgram, 1, statusNotify, 4, mate, 3)
	call(at.IP, statusProgram, 1, statusNotify, 4, host, 1)
	equal(c, c.locks()[0], spec.FileLock{
		Path: "/file", Inode: c.locks()[0].Inode, Protocol: spec.LockNLM, Type: spec.RangeLock, Client: "127.0.0.1", Last: 1<<64 - 1, Exclusive: true,
	})
	call(at.IP, statusProgram, 1, statusNotify, 4, host, 3)
	equal(c, len(c.locks()), 0)
}
