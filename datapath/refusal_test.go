package datapath_test

import (
	"context"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/peer"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// speaker sends requests to an origin's node as a cluster, naming whatever volumes and session it likes.
type speaker struct {
	*peer.Link
	from wire.Request
}

func speak(t *testing.T, cluster string, to *node, originID, cacheID string, session uint64) speaker {
	t.Helper()
	link := peer.NewLink(trusting(cluster), func() *spec.Origin { return &spec.Origin{Addrs: []string{to.peerAddr}} })
	t.Cleanup(link.Close)
	return speaker{link, wire.Request{Version: wire.Version, Origin: originID, Cache: cacheID, Session: session}}
}

func (s speaker) call(ctx context.Context, req wire.Request) (*wire.Reply, error) {
	req.Version, req.Origin, req.Cache, req.Session = s.from.Version, s.from.Origin, s.from.Cache, s.from.Session
	return s.Call(ctx, &req)
}

// hello makes a speaker a cache in good standing, and returns its session.
func (s *speaker) hello(t *testing.T) uint64 {
	t.Helper()
	reply, err := s.call(t.Context(), wire.Request{Hello: &wire.Hello{Stamp: 1}})
	if err != nil || reply.Lease == nil {
		t.Fatalf("got %+v, %v", reply, err)
	}
	s.from.Session = reply.Lease.Session
	return s.from.Session
}

const secretInode = vfs.RootInode + 1

// originOfTwoVservers has a volume "o", which holds a secret and has a cache in
// cluster "c", and in another Vserver a volume "other" with a cache in cluster "p".
func originOfTwoVservers(t *testing.T) (*node, spec.Volume) {
	t.Helper()
	origin := startNode(t, "o", t.TempDir())
	v, other := origin.volume(), origin.volume()
	v.Caches = []spec.Cache{{Endpoint: spec.Endpoint{ClusterID: "c", VolumeID: "c"}, Writeback: true}}
	other.ID, other.VserverID, other.Caches = "other", "vs2", []spec.Cache{{Endpoint: spec.Endpoint{ClusterID: "p", VolumeID: "p"}}}
	origin.create(v)
	origin.create(other)
	must(t, origin.mount().WriteFile(t.Context(), "/secret", []byte("secret")))
	return origin, v
}

func TestOnlyAVolumesOwnCacheGetsAnythingFromIt(t *testing.T) {
	t.Parallel()
	origin, v := originOfTwoVservers(t)
	cache, otherCache := speak(t, "c", origin, "o", "c", 0), speak(t, "p", origin, "other", "p", 0)
	session, otherSession := cache.hello(t), otherCache.hello(t)
	granted, err := cache.call(t.Context(), wire.Request{Acquire: &wire.Acquire{Inode: secretInode}})
	must(t, err)
	xld, all := wire.XLD{Inode: secretInode, Epoch: granted.Items[0].Epoch}, content.Span(0, 100)

	getsNothing := func(who string, s speaker) {
		for _, req := range []wire.Request{
			{Hello: &wire.Hello{Stamp: 2}}, {Renew: &wire.Renew{}}, {Get: &wire.Get{XLD: xld, Range: all}},
			{Lookup: &wire.Lookup{Dir: vfs.RootInode, Name: "secret"}}, {List: &wire.List{Dir: vfs.RootInode}},
			{Acquire: &wire.Acquire{Inode: secretInode}}, {Salvage: &wire.Salvage{Copy: wire.Copy{Inode: secretInode}, Range: all}},
			{Xattrs: new(secretInode)}, {Flush: &wire.Flush{XLD: xld, Round: 9, Cut: new(uint64), Return: true}},
			{Change: &wire.Change{ID: 9, Op: wire.OpRemove, Dir: vfs.RootInode, Name: "secret", Doomed: &xld}},
		} {
			reply, err := s.call(t.Context(), req)
			if must(t, err); !reflect.DeepEqual(reply, &wire.Reply{Status: wire.Refused, Reason: reply.Reason, Data: []byte{}}) {
				t.Errorf("%s got %+v", who, reply)
			}
		}
		if s.Listen(t.Context(), &s.from, func(wire.Callback) {}) == nil {
			t.Errorf("%s may listen", who)
		}
	}
	getsNothing("an unpeered cluster", speak(t, "u", origin, "o", "c", session))
	getsNothing("a peer of another Vserver", speak(t, "p", origin, "o", "p", otherSession))
	getsNothing("a peer that speaks for another's cache", speak(t, "p", origin, "o", "c", session))
	suspended := v
	suspended.Caches = []spec.Cache{{Endpoint: v.Caches[0].Endpoint, Writeback: true, Suspended: true}}
	origin.SetVolume(suspended)
	getsNothing("a cache whose peering is not in force", cache)

	origin.SetVolume(v)
	if reply, err := cache.call(t.Context(), wire.Request{Get: &wire.Get{XLD: xld, Range: all}}); err != nil || string(reply.Data) != "secret" || !reply.Items[0].Yours {
		t.Errorf("the true cache has lost its session, XLD or file: %+v, %v", reply, err)
	}
}

func TestACacheFromALaterReleaseIsToldBothVersionsAndChangesNothing(t *testing.T) {
	t.Parallel()
	origin, _ := originOfTwoVservers(t)
	cache := speak(t, "c", origin, "o", "c", 0)
	cache.hello(t)
	cache.from.Version = 99
	for _, req := range []wire.Request{{Change: &wire.Change{ID: 9, Op: wire.OpRemove, Dir: vfs.RootInode, Name: "secret"}}, {Hello: &wire.Hello{Stamp: 2}}} {
		if _, err := cache.call(t.Context(), req); !strings.Contains(fmt.Sprint(err), fmt.Sprint("version 99 and the origin version ", wire.Version)) {
			t.Errorf("got %v", err)
		}
	}
	if got, err := origin.mount().ReadFile(t.Context(), "/secret"); string(got) != "secret" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAPeersOversizedMessageIsRefusedAndItsConnectionGoesOn(t *testing.T) {
	t.Parallel()
	origin, _ := originOfTwoVservers(t)
	cache := speak(t, "c", origin, "o", "c", 0)
	cache.hello(t)
	granted, err := cache.call(t.Context(), wire.Request{Acquire: &wire.Acquire{Inode: secretInode}})
	must(t, err)
	flush := func(extents ...content.Range) (*wire.Reply, error) {
		f := &wire.Flush{XLD: wire.XLD{Inode: secretInode, Epoch: granted.Items[0].Epoch}, Round: 2, Extents: extents}
		return cache.call(t.Context(), wire.Request{Flush: f, Data: make([]byte, len(extents)*int(extents[0].Len()))})
	}
	if _, err := flush(content.Span(0, 49<<20)); err == nil || !strings.Contains(err.Error(), "larger than max") {
		t.Errorf("a message of 49 MB got %v", err)
	}
	// Each byte would take a page of its own.
	var scattered []content.Range
	for i := range uint64(100_000) {
		scattered = append(scattered, content.Span(i*content.PageSize, 1))
	}
	if reply, err := flush(scattered...); err != nil || reply.Errno != vfs.ErrInvalid {
		t.Errorf("a flush of %d extents got %+v, %v", len(scattered), reply, err)
	}
	if reply, err := flush(content.Span(0, vfs.MaxIO)); err != nil || reply.Status != wire.Done || reply.Errno != 0 {
		t.Errorf("the largest flush got %+v, %v", reply, err)
	}
}
