package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"flexsh/datapath/internal/vfs"
)

// failing is a volume in which every Remove ends as the function says.
type failing struct {
	vfs.FS
	with func(context.Context) error
}

func (f failing) Remove(ctx context.Context, _ vfs.Cred, _ vfs.FileID, _ string, _ bool) (vfs.Change, error) {
	return vfs.Change{}, f.with(ctx)
}

func served(fs vfs.FS) vfs.FS {
	return NewSender().FS(func(_ context.Context, request []byte) ([]byte, error) { return serve(new(Server), fs, request), nil })
}

func serve(s *Server, fs vfs.FS, request []byte) []byte {
	return s.Serve(context.Background(), func() (vfs.FS, error) { return fs, nil }, request)
}

func broken(reply []byte, err error) vfs.FS {
	return NewSender().FS(func(context.Context, []byte) ([]byte, error) { return reply, err })
}

func remove(ctx context.Context, fs vfs.FS) error {
	_, err := fs.Remove(ctx, vfs.Cred{}, vfs.Root(), "name", false)
	return err
}

func waitsFor(err error) string {
	if wait, ok := errors.AsType[*vfs.WaitError](err); ok {
		return wait.For
	}
	return ""
}

func TestErrorsKeepTheirKind(t *testing.T) {
	for _, want := range []error{
		vfs.ErrNoSpace, fmt.Errorf("in \xff: %w", vfs.ErrAccess), io.ErrShortWrite,
		&vfs.WaitError{For: "a recall"}, vfs.ErrOutcomeUnknown,
	} {
		got := remove(t.Context(), served(failing{with: func(context.Context) error { return want }}))
		if got == nil || vfs.ErrnoOf(got) != vfs.ErrnoOf(want) || waitsFor(got) != waitsFor(want) ||
			errors.Is(got, vfs.ErrOutcomeUnknown) != errors.Is(want, vfs.ErrOutcomeUnknown) {
			t.Errorf("%v came back as %v", want, got)
		}
	}
}

func TestChangeWithNoAnswerIsNeverSaidToHaveChangedNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, fs := range []vfs.FS{broken(nil, io.EOF), broken(nil, context.DeadlineExceeded), broken([]byte{0, 0, 0, version, 0xff}, nil)} {
			if err := remove(t.Context(), fs); !errors.Is(err, vfs.ErrOutcomeUnknown) || waitsFor(err) != "" {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestUnsentChangesAndUnansweredReadsMayBeRepeated(t *testing.T) {
	if err := remove(t.Context(), broken(nil, &vfs.WaitError{For: "node 2"})); waitsFor(err) != "node 2" {
		t.Errorf("an unsent change: %v", err)
	}
	if _, err := broken(nil, io.EOF).GetAttr(t.Context(), vfs.Root()); waitsFor(err) == "" {
		t.Errorf("an unanswered read: %v", err)
	}
}

func TestAnUnansweredTestOfALockMayBeRepeatedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, intent := range []vfs.LockIntent{vfs.Test, vfs.TestHere} {
			start := time.Now()
			err := broken(nil, io.EOF).Lock(t.Context(), vfs.Root(), vfs.Lock{Kind: vfs.ReadLock}, intent)
			if waitsFor(err) == "" || time.Since(start) > 0 {
				t.Errorf("got %v after %v", err, time.Since(start))
			}
		}
	})
}

func TestOperationsKeepTheirNumbers(t *testing.T) {
	for i, o := range []op{
		opGetAttr, opLookup, opReadDir, opReadLink, opRead, opCommit, opSpace, opXattrs,
		opSetAttr, opWrite, opCreate, opLink, opRemove, opRename, opLock, opRelease, opOutcome,
	} {
		if int(o) != i+1 {
			t.Errorf("operation %d has become %d, which a node of another release would misread", i+1, o)
		}
	}
}

func TestAChangeWhoseAnswerIsLostIsMadeOnceAndAnswered(t *testing.T) {
	for name, c := range map[string]struct {
		runs, outage      time.Duration
		restarts, stalled bool
		want              error
	}{
		"the link is back at once":     {want: vfs.ErrNotEmpty},
		"it is back within the limit":  {outage: outcomePatience - time.Second, want: vfs.ErrNotEmpty},
		"the change is still running":  {runs: time.Hour, want: vfs.ErrNotEmpty},
		"the link stays down":          {outage: time.Hour, want: vfs.ErrOutcomeUnknown},
		"the node has restarted":       {restarts: true, want: vfs.ErrOutcomeUnknown},
		"the change has yet to arrive": {stalled: true, want: vfs.ErrOutcomeUnknown},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				made, first := 0, []byte(nil)
				volume := failing{with: func(context.Context) error {
					made++
					time.Sleep(c.runs)
					return vfs.ErrNotEmpty
				}}
				server, back := new(Server), time.Now().Add(c.outage)
				fs := NewSender().FS(func(_ context.Context, request []byte) ([]byte, error) {
					if first == nil {
						if first = request; !c.stalled {
							go serve(server, volume, request)
							synctest.Wait()
						}
						if c.restarts {
							server = new(Server)
						}
					} else if !time.Now().Before(back) {
						return serve(server, volume, request), nil
					}
					return nil, io.EOF
				})
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				err, times := remove(ctx, fs), 1
				if c.stalled {
					serve(server, volume, first)
					times = 0
				}
				if !errors.Is(err, c.want) || made != times {
					t.Errorf("got %v after %d attempts, want %v after %d", err, made, c.want, times)
				}
			})
		})
	}
}

func TestOutcomesAreBoundedAndOneSenderKeepsItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var all outcomes
		add := func(id changeID, size int) bool {
			o, isNew := all.begin(id)
			if isNew {
				all.end(id, o, make([]byte, size))
			}
			return isNew
		}
		add(changeID{1, 1}, 1)
		for n := range uint64(2 * keptOutcomes) {
			add(changeID{2, n + 1}, 1)
			add(changeID{3, n + 1}, 2*keptBytes/keptOutcomes)
		}
		if small, large := len(all.senders[2].changes), len(all.senders[3].changes); add(changeID{1, 1}, 1) || small != keptOutcomes || large != keptOutcomes/2 {
			t.Errorf("the busy senders have %d and %d outcomes, or the idle one has lost its own", small, large)
		}
		time.Sleep(time.Hour)
		if add(changeID{4, 1}, 1); len(all.senders) != 1 {
			t.Errorf("%d senders are remembered, want the new one", len(all.senders))
		}
	})
}

func TestDeadlineTravelsWithTheRequest(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	fs := served(failing{with: func(ctx context.Context) error { return vfs.Await(ctx, nil, "the origin") }})
	if err := remove(ctx, fs); waitsFor(err) != "the origin" {
		t.Errorf("got %v", err)
	}
}

func TestNewerVersionIsRefusedUntouched(t *testing.T) {
	message := encode(&request{Op: opRemove}, nil)
	message[3]++
	if r, _, err := decode[reply](serve(new(Server), nil, message)); err != nil || r.Failure == nil {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestAChangeThatANewerNodeRefusesFailsAndGivesBothVersions(t *testing.T) {
	refusal := Fail(errMixedReleases)
	refusal[3] = 99
	err := remove(t.Context(), broken(refusal, nil))
	if want := fmt.Sprintf("version 99 and this one version %d", version); !strings.Contains(fmt.Sprint(err), want) || errors.Is(err, vfs.ErrOutcomeUnknown) {
		t.Errorf("got %v", err)
	}
}

func FuzzMessages(f *testing.F) {
	f.Add(encode(&request{Op: opWrite, Who: vfs.Cred{Groups: []uint32{1}}, Name: "\xff"}, []byte("data")))
	f.Add(encode(&request{Op: opOutcome}, nil))
	f.Add(encode(&reply{Listing: vfs.Listing{Entries: []vfs.Entry{{Name: "a", Attr: &vfs.Attr{}}}}}, nil))
	f.Fuzz(func(t *testing.T, message []byte) {
		buf := make([]byte, 4)
		if n, _, _ := broken(message, nil).Read(t.Context(), vfs.Cred{}, vfs.Root(), 0, buf); n > len(buf) {
			t.Errorf("read %d bytes into %d", n, len(buf))
		}
		q, _, malformed := decode[request](message)
		needsNoVolume := malformed == nil && q.Op == opOutcome
		if r, _, err := decode[reply](serve(new(Server), broken(nil, &vfs.WaitError{}), message)); err != nil || r.Known || r.Failure == nil && !needsNoVolume {
			t.Errorf("got %+v, %v", r, err)
		}
	})
}
