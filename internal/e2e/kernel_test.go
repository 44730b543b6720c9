package e2e

import (
	"encoding/binary"
	"net"
	"strings"
	"syscall"

	"flexsh/internal/fusedev"
	"flexsh/internal/labtest"
)

// kernel plays Linux's part in a "flexsh mount", over a socket in place of
// /dev/fuse. It reaches what NFS cannot, without root.
type kernel struct {
	*world
	device *net.UnixConn
}

// Operations, and the root's ID, from <linux/fuse.h>.
const (
	fuseLookup, fuseOpen, fuseSetXattr, fuseGetXattr, fuseInit = 1, 14, 21, 22, 26

	fuseRoot = 1
)

// mount presents a site's volume from its cluster's first node.
func (w *world) mount(s *labtest.Site) kernel {
	w.Helper()
	node, err := fusedev.Dial(w.nodeDir(s.Cluster + "-01"))
	w.OK(err)
	w.Cleanup(func() { node.Close() })
	device, theirs, err := fusedev.Pair()
	w.OK(err)
	w.Cleanup(func() { device.Close() })
	w.OK(fusedev.Send(node, fusedev.Request{Version: fusedev.Version, Vserver: s.Vserver, Path: "/" + s.Volume}, theirs))
	w.OK(theirs.Close())
	k := kernel{w, device}
	k.call(fuseInit, 0, "", 7, 31, 0, 0)
	return k
}

// call sends a request of root's, which is some numbers and then some text, and returns the results.
func (k kernel) call(op uint32, node uint64, text string, numbers ...uint32) []byte {
	k.Helper()
	const inHeaderBytes, outHeaderBytes = 40, 16
	request, err := binary.Append(nil, binary.NativeEndian, struct {
		Length, Op   uint32
		Unique, Node uint64
		_            [16]byte
	}{Length: uint32(inHeaderBytes + 4*len(numbers) + len(text)), Op: op, Unique: 1, Node: node})
	k.OK(err)
	for _, n := range numbers {
		request = binary.NativeEndian.AppendUint32(request, n)
	}
	k.OK(errOf(k.device.Write(append(request, text...))))
	reply := make([]byte, 4096)
	deadline, _ := k.Ctx.Deadline()
	k.OK(k.device.SetReadDeadline(deadline))
	n, err := k.device.Read(reply)
	k.OK(err)
	if status := int32(binary.NativeEndian.Uint32(reply[4:])); status != 0 {
		k.Fatalf("FUSE operation %d on %q: %v", op, text, syscall.Errno(-status))
	}
	return reply[outHeaderBytes:n]
}

func (k kernel) find(path string) uint64 {
	k.Helper()
	node := uint64(fuseRoot)
	for name := range strings.SplitSeq(path, "/") {
		node = binary.NativeEndian.Uint64(k.call(fuseLookup, node, name+"\x00"))
	}
	return node
}

func (k kernel) keepOpen(path string) {
	k.Helper()
	k.call(fuseOpen, k.find(path), "", syscall.O_RDONLY, 0)
}

func (k kernel) setXattr(path, name, value string) {
	k.Helper()
	k.call(fuseSetXattr, k.find(path), name+"\x00"+value, uint32(len(value)), 0)
}

func (k kernel) xattr(path, name string) string {
	k.Helper()
	return string(k.call(fuseGetXattr, k.find(path), name+"\x00", 1024, 0))
}
