package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/vfs"
)

// leastEntryBytes is the size of the kernel's entry for a short name.
const leastEntryBytes = 32

// OpenDir checks that a directory may be listed.
func (m *Mount) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, _ *fuse.OpenOut) fuse.Status {
	return m.on(cancel, &in.InHeader, func(r *request) error { return r.require(vfs.MayRead) })
}

// ReadDir lists a page of a directory. The kernel's offsets are the volume's cookies.
func (m *Mount) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return m.on(cancel, &in.InHeader, counted(func(r *request) error {
		page, err := r.file.List(r.ctx, in.Offset, int(in.Size/leastEntryBytes)+1, true)
		for _, e := range page.Entries {
			entry := fuse.DirEntry{Name: e.Name, Ino: m.inodeNumber(r.file, e.File), Off: e.Cookie}
			if e.Attr != nil {
				entry.Mode = typeBits[e.Attr.Type]
			}
			if !out.AddDirEntry(entry) {
				break
			}
		}
		return err
	}))
}

// FsyncDir has nothing to do: a change to a name is durable when it returns.
func (m *Mount) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status { return fuse.OK }

// create makes a file in the request's directory.
func (r *request) create(name string, file vfs.NewFile, mode uint32, out *fuse.EntryOut) error {
	if r.share != nil {
		// An SMB client states no mode, so the file takes its directory's.
		dir, err := r.file.GetAttr(r.ctx)
		if err != nil {
			return err
		}
		if mode = dir.Mode&0o666&^r.share.FileUmask | 0o600; file.Type == vfs.Directory {
			mode = dir.Mode&0o777&^r.share.DirUmask | 0o700
		}
	}
	file.Set.Mode = new(mode & 0o7777)
	attr, _, err := r.file.Create(r.ctx, name, file)
	if err == nil {
		r.m.enter(r.key.folder, r.file, &attr, out)
	}
	return err
}

func (m *Mount) create(cancel <-chan struct{}, in *fuse.InHeader, name string, file vfs.NewFile, mode uint32, out *fuse.EntryOut) fuse.Status {
	return m.on(cancel, in, counted(func(r *request) error { return r.create(name, file, mode, out) }))
}

// Mkdir makes a directory.
func (m *Mount) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return m.create(cancel, &in.InHeader, name, vfs.NewFile{Type: vfs.Directory}, in.Mode, out)
}

// Mknod makes a special or an empty file.
func (m *Mount) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	for kind, bits := range typeBits {
		if in.Mode&syscall.S_IFMT == bits {
			return m.create(cancel, &in.InHeader, name, vfs.NewFile{Type: kind, Device: deviceOf(in.Rdev)}, in.Mode, out)
		}
	}
	return fuse.EINVAL
}

// Symlink makes a symbolic link.
func (m *Mount) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return m.create(cancel, in, name, vfs.NewFile{Type: vfs.Symlink, Target: target}, 0o777, out)
}

// Link gives a file another name.
func (m *Mount) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return m.on(cancel, &in.InHeader, counted(func(r *request) error {
		file, err := r.other(in.Oldnodeid)
		if err != nil {
			return err
		}
		attr, _, err := file.Link(r.ctx, r.file, name)
		if err == nil {
			m.enter(r.key.folder, file, &attr, out)
		}
		return err
	}))
}

// Unlink removes a name that is not a directory's.
func (m *Mount) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return m.on(cancel, in, counted(func(r *request) error {
		f, err := r.openAt(r.file, name)
		switch {
		case err != nil:
			return err
		case f != nil:
			return r.hide(f, r.file, func(hidden string) error {
				_, _, err := r.file.Rename(r.ctx, name, r.file, hidden)
				return err
			})
		}
		_, err = r.file.Remove(r.ctx, name, false)
		return err
	}))
}

// Rmdir removes an empty directory.
func (m *Mount) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return m.on(cancel, in, counted(func(r *request) error {
		m.awaitClosing(r.ctx, func(f *openFile) bool { return f.hidden != nil })
		_, err := r.file.Remove(r.ctx, name, true)
		return err
	}))
}

// Rename moves a name. It takes no flags, so programs fall back as they do on NFS.
func (m *Mount) Rename(cancel <-chan struct{}, in *fuse.RenameIn, name, toName string) fuse.Status {
	if in.Flags != 0 {
		return fuse.EINVAL
	}
	return m.on(cancel, &in.InHeader, counted(func(r *request) error {
		toDir, err := r.other(in.Newdir)
		if err != nil {
			return err
		}
		if err := r.keepReplaced(toDir, toName); err != nil {
			return err
		}
		_, _, err = r.file.Rename(r.ctx, name, toDir, toName)
		return err
	}))
}
