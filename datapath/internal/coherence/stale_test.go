package coherence

import (
	"errors"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

func TestAnOldReadIsNotKeptUnderANewerVersion(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.limits.ReadAheadBytes = 0 }, writeAround)
	o, s := w.sites[0], w.sites[1]
	file := o.put("f", append([]byte("old"), make([]byte, mib)...))
	read := func(offset uint64) string {
		buf := make([]byte, 3)
		if _, _, err := s.fs().Read(s.ctx, vfs.Cred{}, file, offset, buf); err != nil {
			t.Error(err)
		}
		return string(buf)
	}
	// stall runs op until the origin has dealt with its request, and the result lets it finish.
	stall := func(chosen func(*wire.Request) bool, op func()) (finish func()) {
		reached, resume := make(chan struct{}), make(chan struct{})
		s.beforeReply(chosen, func() { close(reached); <-resume })
		var running sync.WaitGroup
		running.Go(op)
		<-reached
		return func() { close(resume); running.Wait() }
	}
	finishRead := stall(func(req *wire.Request) bool { return req.Get != nil }, func() { read(0) })
	finishWrite := stall(func(req *wire.Request) bool { return req.Change != nil }, func() { s.write(file, 0, []byte("new")) })
	read(mib / 2) // records the version that has the write
	finishRead()
	_, err := o.fs().SetAttr(o.ctx, vfs.Cred{}, file, vfs.SetAttr{Mode: new(uint32(0o600))}) // fences the write's reply
	finishWrite()
	must(t, err)
	s.attr("/f")
	if got := read(0); got != "new" {
		t.Errorf("the cache reads %q after its own write of \"new\" was acknowledged", got)
	}
}

func TestACacheWhoseDiskIsFullIsNotCutOff(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, func(w *world) { w.limits.Lease = shortLease }, writeBack)
		o, s := w.sites[0], w.sites[1]
		file := o.put("f", []byte("old"))
		s.expect("/f", []byte("old"))
		s.put("held", nil)
		// It cannot record the credit that it now gives back, so every renewal fails at its own end.
		s.disk.FailWrites(syscall.ENOSPC)
		w.reconfigure(func() { s.writeback = false })
		time.Sleep(wire.Heartbeat)
		o.write(file, 0, []byte("new"))
		time.Sleep(2 * shortLease)
		wantText(t, w.waitOf(s.reading(file)), "no space left")
		s.disk.FailWrites(nil)
		s.expect("/f", []byte("new"))
	})
}

// crashBeforeReply has a cache lose its link and its power while it awaits the answer to a change.
func (s *site) crashBeforeReply(change func(vfs.FS) error) {
	s.tb.Helper()
	decided, result, fs := make(chan struct{}), make(chan error), s.fs()
	s.beforeReply(func(req *wire.Request) bool { return req.Change != nil }, func() { s.link.down.Store(true); close(decided) })
	go func() { result <- change(fs) }()
	<-decided
	s.crash(rand.New(rand.NewPCG(1, 1)))
	if err := <-result; !errors.Is(err, vfs.ErrOutcomeUnknown) {
		s.tb.Fatalf("got %v, want an unknown outcome", err)
	}
	s.cutOff()
}

// noDirectory fails a rename before it sees, and so recalls, the file that it would replace.
var noDirectory = vfs.FileID{Inode: 1 << 30}

func TestWritesAfterAnUnansweredReplacementAreNotDropped(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		from vfs.FileID
		want string
	}{
		"replaced":     {vfs.Root(), "Replacement"},
		"not replaced": {noDirectory, "Rirst"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, nil, writeBack)
			o, s := w.sites[0], w.sites[1]
			o.put("tmp", []byte("replacement"))
			file := s.put("f", []byte("first"))
			s.put("other", []byte("other"))
			s.crashBeforeReply(func(fs vfs.FS) error {
				return third(fs.Rename(s.ctx, vfs.Cred{}, test.from, "tmp", vfs.Root(), "f"))
			})
			wantText(t, w.waitOf(s.resolving("/f")), "not connected")
			wantText(t, w.waitOf(s.writing(file, 0, []byte("lost"))), "not connected")
			s.expect("/other", []byte("other"))

			s.reconnect()
			s.write(s.attr("/f").ID, 0, []byte("R"))
			if o.expect("/f", []byte(test.want)); w.raised("flexcache.orphan.created") {
				t.Error("data was orphaned although no lock was broken")
			}
		})
	}
}

func TestAFileWhoseRemovalWasRefusedStaysUsableWhenCutOff(t *testing.T) {
	t.Parallel()
	s := newWorld(t, nil, writeBack).sites[1]
	file := s.put("f", []byte("first"))
	if err := third(s.fs().Rename(s.ctx, vfs.Cred{}, noDirectory, "tmp", vfs.Root(), "f")); !errors.Is(err, vfs.ErrStale) {
		t.Fatalf("got %v", err)
	}
	s.cutOff()
	s.write(file, 0, []byte("F"))
	s.crash(rand.New(rand.NewPCG(1, 1)))
	s.cutOff()
	s.expect("/f", []byte("First"))
}
