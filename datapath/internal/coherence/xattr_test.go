package coherence

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

const stream = vfs.StreamPrefix + "notes:$DATA"

func (s *site) set(who vfs.Cred, file vfs.FileID, set vfs.SetAttr) error {
	_, err := s.fs().SetAttr(s.ctx, who, file, set)
	return err
}

func (s *site) putXattr(file vfs.FileID, name string, value []byte) {
	s.tb.Helper()
	must(s.tb, s.set(vfs.Cred{}, file, vfs.SetAttr{Xattr: &vfs.XattrChange{Name: name, Value: value}}))
}

func (s *site) expectXattrs(file vfs.FileID, want ...vfs.Xattr) {
	s.tb.Helper()
	got, err := s.fs().Xattrs(s.ctx, file)
	must(s.tb, err)
	if !slices.EqualFunc(got, want, func(a, b vfs.Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) }) {
		s.tb.Errorf("%s has the extended attributes %.40q, want %.40q", s.name, got, want)
	}
}

func TestNTACLAndBirthTimeAreSetAtTheCacheAndTravelWithTheFlush(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeBack)
	here := w.sites[1]
	file := here.put("file", []byte("data"))
	wantTrips(t, here, 0, "setting an ACL and the birth time", func() {
		must(t, here.set(vfs.Cred{SMB: true}, file, vfs.SetAttr{ACL: new("acl"), Birth: new(vfs.Time(7))}))
	})
	for _, s := range w.sites {
		if a := s.attr("/file"); a.ACL != "acl" || a.Birth != 7 {
			t.Errorf("%s has the ACL %q and the birth time %d", s.name, a.ACL, a.Birth)
		}
	}
}

func TestNTACLStandsInForTheModeOverSMBUntilTheModeIsChanged(t *testing.T) {
	t.Parallel()
	for _, s := range newWorld(t, nil, writeBack, writeAround).sites {
		file, unix, windows := s.put(s.name, []byte("data")), vfs.Cred{UID: 5, GID: 5}, vfs.Cred{UID: 5, GID: 5, SMB: true}
		expect := func(who vfs.Cred, want error) {
			t.Helper()
			if _, err := s.fs().Write(s.ctx, who, file, 0, []byte("x"), false); !errors.Is(err, want) {
				t.Errorf("at %s a write by %+v got %v, want %v", s.name, who, err, want)
			}
		}
		expect(windows, vfs.ErrAccess)
		if err := s.set(windows, file, vfs.SetAttr{ACL: new("mine")}); !errors.Is(err, vfs.ErrPerm) {
			t.Errorf("a stranger's ACL got %v", err)
		}
		must(t, s.set(vfs.Cred{SMB: true}, file, vfs.SetAttr{ACL: new("acl")}))
		expect(windows, nil)
		expect(unix, vfs.ErrAccess)
		must(t, s.set(vfs.Cred{}, file, vfs.SetAttr{Mode: new(uint32(0o600))}))
		expect(windows, vfs.ErrAccess)
	}
}

func TestWritingAStreamFlushesAndEvictsTheMainFile(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	for _, s := range w.sites[1:] {
		data := noise(1, mib)
		file := s.put(s.name, data)
		s.putXattr(file, stream, []byte("aside"))
		if held := w.locks(); len(held) != 0 {
			t.Errorf("%s left the XLDs %q", s.name, held)
		}
		s.awaitReturned(spec.Evictions{Stream: 1})
		if s.trips(func() { s.expect("/"+s.name, data) }) == 0 {
			t.Errorf("%s still had the data", s.name)
		}
		w.sites[0].expectXattrs(file, vfs.Xattr{Name: stream, Value: []byte("aside")})
	}
}

func TestOtherAttributesFlushTheFileAndKeepItCached(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s := w.sites[1]
	for i, set := range []vfs.SetAttr{{DOS: new(uint32(2))}, {Xattr: &vfs.XattrChange{Name: "user.a"}}} {
		name := fmt.Sprint(i)
		must(t, s.set(vfs.Cred{}, s.put(name, []byte("data")), set))
		if s.awaitReturned(spec.Evictions{}); len(w.locks()) != 0 {
			t.Errorf("the XLDs %q are left", w.locks())
		}
		if here, there := s.attr("/"+name), w.sites[0].attr("/"+name); here != there {
			t.Errorf("the cache has %+v and the origin %+v", here, there)
		}
	}
}

func TestEverySiteSeesTheLatestExtendedAttributesAndKeepsThem(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeBack, writeAround)
	for _, file := range []vfs.FileID{w.sites[1].put("file", nil), w.sites[1].create(vfs.Root(), "dir", vfs.Directory)} {
		for i, writer := range w.sites {
			value := noise(uint64(i), vfs.MaxXattrValue>>i)
			writer.putXattr(file, stream, value)
			for _, s := range w.sites {
				s.expectXattrs(file, vfs.Xattr{Name: stream, Value: value})
			}
			wantTrips(t, w.sites[2], 0, "reading them again", func() { w.sites[2].expectXattrs(file, vfs.Xattr{Name: stream, Value: value}) })
		}
		must(t, w.sites[1].set(vfs.Cred{}, file, vfs.SetAttr{Xattr: &vfs.XattrChange{Op: vfs.XattrRemove, Name: stream}}))
		for _, s := range w.sites {
			s.expectXattrs(file)
		}
	}
}

func TestExtendedAttributesAreInSnapshotsAndGoWithTheirFile(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack)
	s, old := w.sites[1], vfs.Xattr{Name: stream, Value: []byte("old")}
	file := s.put("file", nil)
	s.putXattr(file, old.Name, old.Value)
	must(t, w.origin().CreateSnapshot(w.ctx, spec.Snapshot{ID: "1", Name: "one"}))
	s.putXattr(file, stream, []byte("new"))
	s.expectXattrs(file, vfs.Xattr{Name: stream, Value: []byte("new")})
	w.sites[0].expectXattrs(vfs.FileID{Inode: file.Inode, Snapshot: 1}, old)
	must(t, w.origin().RestoreSnapshot(w.ctx, "1", "once"))
	s.expectXattrs(file, old)

	must(t, w.origin().DeleteSnapshot("1"))
	_, err := s.fs().Remove(s.ctx, vfs.Cred{}, vfs.Root(), "file", false)
	must(t, err)
	if space, err := w.origin().Space(w.ctx); err != nil || space.FreeBytes != space.TotalBytes {
		t.Errorf("the empty volume has %+v, %v", space, err)
	}
}

func TestExtendedAttributesHaveLimits(t *testing.T) {
	t.Parallel()
	s := newWorld(t, nil, writeBack).sites[1]
	file, largest := s.put("file", nil), make([]byte, vfs.MaxXattrValue)
	for _, name := range []string{"user.a", "user.b", "user.c"} {
		s.putXattr(file, name, largest)
	}
	for _, c := range []struct {
		who    vfs.Cred
		change vfs.XattrChange
		want   error
	}{
		{change: vfs.XattrChange{Name: "user.d", Value: largest}, want: vfs.ErrNoSpace},
		{change: vfs.XattrChange{Name: "user.a", Value: make([]byte, vfs.MaxXattrValue+1)}, want: vfs.ErrTooBig},
		{change: vfs.XattrChange{Name: "user.a", Op: vfs.XattrCreate}, want: vfs.ErrExist},
		{change: vfs.XattrChange{Name: "user.d", Op: vfs.XattrReplace}, want: vfs.ErrNoXattr},
		{change: vfs.XattrChange{Name: "user.d", Op: vfs.XattrRemove}, want: vfs.ErrNoXattr},
		{change: vfs.XattrChange{Name: "user.\x00"}, want: vfs.ErrInvalid},
		{who: vfs.Cred{UID: 5, GID: 5}, change: vfs.XattrChange{Name: "user.d"}, want: vfs.ErrAccess},
	} {
		if err := s.set(c.who, file, vfs.SetAttr{Xattr: &c.change}); !errors.Is(err, c.want) {
			t.Errorf("change %d of %q got %v, want %v", c.change.Op, c.change.Name, err, c.want)
		}
	}
	if err := s.set(vfs.Cred{}, file, vfs.SetAttr{ACL: new(string(make([]byte, vfs.MaxACL+1)))}); !errors.Is(err, vfs.ErrTooBig) {
		t.Errorf("a long ACL got %v", err)
	}
}
