package coherence

import (
	"errors"
	"strings"
	"testing"

	"flexsh/datapath/internal/vfs"
)

func TestEverySiteRefusesTheSameOperations(t *testing.T) {
	t.Parallel()
	w := newWorld(t, nil, writeBack, writeAround)
	root, owner, other := vfs.Cred{}, vfs.Cred{UID: 1, GID: 1}, vfs.Cred{UID: 2, GID: 2}
	for _, s := range w.sites {
		fs, ctx := s.fs(), s.ctx
		create := func(who vfs.Cred, dir vfs.FileID, name string, kind vfs.Type, mode uint32) (vfs.FileID, error) {
			attr, _, err := fs.Create(ctx, who, dir, name, vfs.NewFile{Type: kind, Set: vfs.SetAttr{Mode: &mode}})
			return attr.ID, err
		}
		dir, err := create(root, vfs.Root(), s.name, vfs.Directory, 0o1777)
		must(t, err)
		file, err := create(owner, dir, "file", vfs.Regular, 0o600)
		must(t, err)
		private, err := create(owner, dir, "private", vfs.Directory, 0o700)
		must(t, err)
		s.create(private, "inner", vfs.Regular)
		for _, c := range []struct {
			what      string
			got, want error
		}{
			{"reading another's file", third(fs.Read(ctx, other, file, 0, make([]byte, 1))), vfs.ErrAccess},
			{"writing another's file", last(fs.Write(ctx, other, file, 0, []byte("x"), true)), vfs.ErrAccess},
			{"writing a directory", last(fs.Write(ctx, root, dir, 0, []byte("x"), true)), vfs.ErrIsDir},
			{"writing past the limit", last(fs.Write(ctx, root, file, vfs.MaxFileSize, []byte("x"), true)), vfs.ErrTooBig},
			{"chmod of another's file", last(fs.SetAttr(ctx, other, file, vfs.SetAttr{Mode: new(uint32(0o777))})), vfs.ErrPerm},
			{"giving a file away", last(fs.SetAttr(ctx, owner, file, vfs.SetAttr{UID: new(uint32(2))})), vfs.ErrPerm},
			{"a guarded change", last(fs.SetAttr(ctx, owner, file, vfs.SetAttr{IfCtime: new(vfs.Time)})), vfs.ErrNotSync},
			{"searching a private directory", last(fs.Lookup(ctx, other, private, "inner")), vfs.ErrAccess},
			{"listing a private directory", last(fs.ReadDir(ctx, other, private, 0, 1, true)), vfs.ErrAccess},
			{"searching a file", last(fs.Lookup(ctx, root, file, "x")), vfs.ErrNotDir},
			{"creating in a private directory", last(create(other, private, "x", vfs.Regular, 0)), vfs.ErrAccess},
			{"creating what exists", last(create(root, dir, "file", vfs.Regular, 0)), vfs.ErrExist},
			{"creating .snapshot", last(create(root, dir, ".snapshot", vfs.Directory, 0)), vfs.ErrExist},
			{"a name with a slash", last(create(root, dir, "a/b", vfs.Regular, 0)), vfs.ErrInvalid},
			{"a long name", last(create(root, dir, strings.Repeat("n", 256), vfs.Regular, 0)), vfs.ErrNameTooLong},
			{"a device made by a user", last(create(owner, dir, "dev", vfs.CharDevice, 0)), vfs.ErrPerm},
			{"removing from a sticky directory", last(fs.Remove(ctx, other, dir, "file", false)), vfs.ErrPerm},
			{"removing a full directory", last(fs.Remove(ctx, root, dir, "private", true)), vfs.ErrNotEmpty},
			{"unlinking a directory", last(fs.Remove(ctx, root, dir, "private", false)), vfs.ErrIsDir},
			{"linking a directory", third(fs.Link(ctx, root, private, dir, "x")), vfs.ErrPerm},
			{"moving a directory into itself", third(fs.Rename(ctx, root, vfs.Root(), s.name, private, "x")), vfs.ErrInvalid},
			{"moving a file over a directory", third(fs.Rename(ctx, root, dir, "file", dir, "private")), vfs.ErrIsDir},
			{"removing one's own file", last(fs.Remove(ctx, owner, dir, "file", false)), nil},
			{"using a removed file", last(fs.GetAttr(ctx, file)), vfs.ErrStale},
		} {
			if !errors.Is(c.got, c.want) {
				t.Errorf("%s at %s: got %v, want %v", c.what, s.name, c.got, c.want)
			}
		}
	}
}

func last[A any](_ A, err error) error { return err }

func third[A, B any](_ A, _ B, err error) error { return err }
