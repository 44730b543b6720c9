package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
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
	return NewFS(func(_ context.Context, request []byte) ([]byte, error) {
		return Serve(context.Background(), fs, request), nil
	})
}

func broken(reply []byte, err error) vfs.FS {
	return NewFS(func(context.Context, []byte) ([]byte, error) { return reply, err })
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
	for _, fs := range []vfs.FS{broken(nil, io.EOF), broken(nil, context.DeadlineExceeded), broken([]byte{0, 0, 0, version, 0xff}, nil)} {
		if err := remove(t.Context(), fs); !errors.Is(err, vfs.ErrOutcomeUnknown) || waitsFor(err) != "" {
			t.Errorf("got %v", err)
		}
	}
}

func TestUnsentChangesAndUnansweredReadsMayBeRepeated(t *testing.T) {
	if err := remove(t.Context(), broken(nil, &vfs.WaitError{For: "node 2"})); waitsFor(err) != "node 2" {
		t.Errorf("an unsent change: %v", err)
	}
	if _, err := broken(nil, io.EOF).GetAttr(t.Context(), vfs.Root()); waitsFor(err) == "" {
		t.Errorf("an unanswered read: %v", err)
	}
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
	if r, _, err := decode[reply](Serve(t.Context(), nil, message)); err != nil || r.Failure == nil {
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
	f.Add(encode(&reply{Listing: vfs.Listing{Entries: []vfs.Entry{{Name: "a", Attr: &vfs.Attr{}}}}}, nil))
	f.Fuzz(func(t *testing.T, message []byte) {
		buf := make([]byte, 4)
		if n, _, _ := broken(message, nil).Read(t.Context(), vfs.Cred{}, vfs.Root(), 0, buf); n > len(buf) {
			t.Errorf("read %d bytes into %d", n, len(buf))
		}
		if r, _, err := decode[reply](Serve(t.Context(), broken(nil, io.EOF), message)); err != nil || r.Failure == nil {
			t.Errorf("got %+v, %v", r, err)
		}
	})
}
