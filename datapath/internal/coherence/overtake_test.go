package coherence

import (
	"context"
	"sync/atomic"
	"testing"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// beforeReply runs meanwhile once, after the origin has dealt with the first
// chosen request and before the cache has the reply.
func (s *site) beforeReply(chosen func(*wire.Request) bool, meanwhile func()) {
	var done atomic.Bool
	s.intercept(func(req *wire.Request, _ *wire.Reply) error {
		if chosen(req) && !done.Swap(true) {
			meanwhile()
		}
		return nil
	})
}

func TestAReadWaitsForTheCachesOwnWriteThatOthersCanSee(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround)
	s := w.sites[1]
	file := s.put("f", []byte("old"))
	s.beforeReply(func(req *wire.Request) bool { return req.Change != nil }, func() {
		w.sites[0].expect("/f", []byte("new"))
		wantText(t, w.waitOf(func(ctx context.Context) error {
			return third(s.fs().Read(ctx, vfs.Cred{}, file, 0, make([]byte, 3)))
		}), "an earlier change")
	})
	s.write(file, 0, []byte("new"))
	s.expect("/f", []byte("new"))
}

func TestAnOvertakenListingDoesNotBringBackARemovedName(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeAround)
	s := w.sites[1]
	w.sites[0].put("f", nil)
	s.beforeReply(func(req *wire.Request) bool { return req.List != nil }, func() {
		must(t, last(s.fs().Remove(s.ctx, vfs.Cred{}, vfs.Root(), "f", false)))
	})
	s.list("/", 10)
	s.cutOff() // the cache must answer from what it kept
	list, err := s.fs().ReadDir(expired(t), vfs.Cred{}, vfs.Root(), 0, 10, false)
	if len(list.Entries) != 0 {
		t.Errorf("got %v, %v", list.Entries, err)
	}
}

func expired(t *testing.T) context.Context {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	return ctx
}

func TestAGrantOvertakenByItsRecallIsNotUsed(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	o, s := w.sites[0], w.sites[1]
	file := o.put("f", []byte("aaaa"))
	s.beforeReply(func(req *wire.Request) bool { return req.Acquire != nil }, func() { o.write(file, 0, []byte("bbbb")) })
	s.write(file, 0, []byte("cc"))
	if status := s.status(); status.XLDs != 0 || status.WritesForwarded != 1 {
		t.Errorf("got %+v", status)
	}
	o.expect("/f", []byte("ccbb"))
	s.expect("/f", []byte("ccbb"))
}
