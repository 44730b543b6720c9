package origin

import (
	"fmt"
	"path"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

func (o *Origin) trace(cache spec.Endpoint, m spec.Message) {
	v := &o.config.Load().Volume
	m.Time, m.Cache = o.env.Clock.Now(), cache
	m.Origin = spec.Endpoint{ClusterID: o.env.ClusterID, Vserver: v.Vserver, VolumeID: v.ID, Volume: v.Name}
	o.env.Trace(m)
}

func (o *Origin) traceCallback(cb *callback) {
	if o.env.Trace == nil {
		return
	}
	m := spec.Message{Kind: "revoke", Path: cb.path}
	if cb.xld != nil {
		m.Kind = "recall"
	}
	o.trace(o.endpointOf(cb.peer), m)
}

// traceRequest records a request, and returns the function that records its reply.
func (o *Origin) traceRequest(cache *spec.Cache, req *wire.Request) func(*wire.Reply) {
	kind, inode, name := summarize(req)
	if o.env.Trace == nil || kind == "" {
		return func(*wire.Reply) {}
	}
	m := spec.Message{ToOrigin: true, Kind: kind, Detail: byteCount(req.Data)}
	if inode != 0 {
		// A volume that cannot be read fails the request itself, which says more.
		_ = o.volume.View(func(tx *volume.Tx) error {
			m.Path = path.Join(pathOf(tx, inode), name)
			return nil
		})
	}
	o.trace(cache.Endpoint, m)
	inTurn := o.orderReplies(req, inode)
	return func(reply *wire.Reply) {
		defer inTurn(reply)()
		if req.Ack == nil && req.Decline == nil {
			m.ToOrigin = false
			m.Kind, m.Detail = outcome(req, reply)
			o.trace(cache.Endpoint, m)
		}
	}
}

// orderReplies keeps the answer to an XLD's return ahead, in the trace, of the replies that
// waited for that XLD. They share a sync, and would otherwise leave it in any order.
func (o *Origin) orderReplies(req *wire.Request, inode vfs.Inode) (inTurn func(*wire.Reply) (traced func())) {
	if req.Flush != nil && req.Flush.Return {
		done := make(chan struct{})
		o.returns.Store(inode, done)
		return func(*wire.Reply) func() {
			return func() {
				o.returns.CompareAndDelete(inode, done)
				close(done)
			}
		}
	}
	return func(reply *wire.Reply) func() {
		for i := range reply.Items {
			if done, ok := o.returns.Load(reply.Items[i].Attr.ID.Inode); ok {
				<-done.(chan struct{})
			}
		}
		return func() {}
	}
}

var opNames = map[wire.Op]string{
	wire.OpWrite: "write", wire.OpSetAttr: "set attributes", wire.OpCreate: "create",
	wire.OpLink: "link", wire.OpRemove: "remove", wire.OpRename: "rename",
}

func summarize(req *wire.Request) (kind string, inode vfs.Inode, name string) {
	switch {
	case req.Hello != nil:
		return "connect", 0, ""
	case req.Ack != nil:
		return "release", req.Ack.Inode, ""
	case req.Decline != nil:
		return "cannot flush", req.Decline.Callback.Inode, ""
	case req.Get != nil && req.Get.Range.Empty():
		return "get attributes", req.Get.XLD.Inode, ""
	case req.Get != nil:
		return "read", req.Get.XLD.Inode, ""
	case req.Lookup != nil:
		return "look up", req.Lookup.Dir, req.Lookup.Name
	case req.List != nil:
		return "list", req.List.Dir, ""
	case req.Lock != nil && req.Locks != nil:
		return map[bool]string{false: "request lock", true: "test lock"}[req.Lock.Test], req.Locks.Inode, ""
	case req.Acquire != nil:
		return "request XLD", req.Acquire.Inode, ""
	case req.Flush != nil && req.Flush.Return && len(req.Data) > 0:
		return "flush, return XLD", req.Flush.XLD.Inode, ""
	case req.Flush != nil && req.Flush.Return:
		return "return XLD", req.Flush.XLD.Inode, ""
	case req.Flush != nil:
		return "flush", req.Flush.XLD.Inode, ""
	case req.Salvage != nil:
		return "read for orphan", req.Salvage.Copy.Inode, ""
	case req.Xattrs != nil:
		return "get streams", *req.Xattrs, ""
	case req.Change != nil && req.Change.Set != nil && req.Change.Set.WritesStream():
		return "write stream", req.Change.File, ""
	case req.Change != nil && req.Change.Dir != 0:
		return opNames[req.Change.Op], req.Change.Dir, req.Change.Name
	case req.Change != nil:
		return opNames[req.Change.Op], req.Change.File, ""
	}
	return "", 0, ""
}

func outcome(req *wire.Request, reply *wire.Reply) (kind, detail string) {
	switch {
	case reply.Status == wire.Busy:
		return "try again", ""
	case reply.Status != wire.Done:
		return "refuse", reply.Reason
	case reply.Errno != 0:
		return "fail", reply.Errno.Error()
	case req.Lock != nil && len(reply.Verdicts) == 1:
		return verdictOf(&reply.Verdicts[0]), ""
	case len(reply.Lost) > 0:
		return "XLD lost", ""
	case req.Flush != nil, req.Change != nil && req.Change.Op == wire.OpWrite:
		return "stable", ""
	case req.Lookup != nil && len(reply.Items) == 1:
		return "no such name", ""
	}
	for _, item := range reply.Items {
		if item.Epoch != 0 {
			return "grant XLD", ""
		}
	}
	if req.Acquire != nil {
		return "refuse XLD", ""
	}
	return "reply", byteCount(reply.Data)
}

func verdictOf(v *wire.Verdict) string {
	switch {
	case v.Late:
		return "try again"
	case v.Conflict != nil:
		return "locked"
	case v.Delegated == vfs.ReadLock:
		return "grant SLD"
	case v.Delegated == vfs.WriteLock:
		return "grant XLD for locks"
	}
	return "no conflict"
}

func byteCount(data []byte) string {
	if len(data) == 0 {
		return ""
	}
	return fmt.Sprintf("%d bytes", len(data))
}
