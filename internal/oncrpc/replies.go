package oncrpc

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"sync"
	"unsafe"
)

// callKey recognises a retransmission. It leaves out the client's port, which
// changes when the client reconnects, and so must cover all of the arguments:
// several clients on one host may pick the same xid.
type callKey struct {
	Target
	host          netip.Addr
	xid, uid, gid uint32
	args          uint64
}

// replyCache is the duplicate request cache.
type replyCache struct {
	seed maphash.Seed
	size int

	mu sync.Mutex
	// running holds the connection on which each call last arrived. The limits
	// on calls bound it.
	running map[callKey]*conn
	replies map[callKey][]byte
	ring    []callKey // the keys of replies; once full, the oldest is at next
	next    int
}

func newReplyCache(size int) *replyCache {
	return &replyCache{seed: maphash.MakeSeed(), size: size, running: map[callKey]*conn{}, replies: map[callKey][]byte{}}
}

func (r *replyCache) keyOf(c *Call) callKey {
	// As a string the arguments are hashed in one pass, several times as fast as by maphash.Bytes.
	args := c.Args.Rest()
	sum := maphash.Comparable(r.seed, unsafe.String(unsafe.SliceData(args), len(args)))
	return callKey{c.Target, c.Client.Addr(), c.xid, c.Cred.UID, c.Cred.GID, sum}
}

// begin reports whether the call is new, and so must be run and then ended.
// Otherwise it returns the call's reply, or nil while the call runs.
func (r *replyCache) begin(key callKey, from *conn) (reply []byte, first bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if reply, ok := r.replies[key]; ok {
		return reply, false
	}
	_, running := r.running[key]
	r.running[key] = from
	return nil, !running
}

// end returns the connection on which the call last arrived.
func (r *replyCache) end(key callKey, reply []byte, keep bool) *conn {
	r.mu.Lock()
	defer r.mu.Unlock()
	latest := r.running[key]
	delete(r.running, key)
	if !keep {
		return latest
	}
	if len(r.ring) < r.size {
		r.ring = append(r.ring, key)
	} else {
		delete(r.replies, r.ring[r.next])
		r.ring[r.next] = key
		r.next = (r.next + 1) % r.size
	}
	r.replies[key] = slices.Clone(reply)
	return latest
}
