package fusefs

import (
	"context"
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
)

// nodeKey names a file as the kernel knows it. The kernel allows a directory
// one place in a mount, so a file is a node of its own in each share's folder.
type nodeKey struct {
	folder string
	file   namespace.Handle
}

type node struct {
	nodeKey
	lookups uint64 // under Mount.mu
}

// A mount is one device, so the top bits of an inode number tell its volumes and snapshots apart.
const (
	inodeBits   = 44
	fileSystems = 1 << (63 - inodeBits)
)

// numbering gives each file system a prefix that depends on its ID alone, unless two collide.
type numbering struct {
	prefixes map[uint64]uint64
	taken    map[uint64]bool
}

func newNumbering() numbering {
	return numbering{prefixes: map[uint64]uint64{}, taken: map[uint64]bool{0: true}}
}

func (n numbering) assign(fsid, prefix uint64) { n.prefixes[fsid], n.taken[prefix] = prefix, true }

// inodeNumber returns the number of a file in f's volume.
func (m *Mount) inodeNumber(f namespace.File, id vfs.FileID) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	fsid := f.FSIDOf(id)
	prefix, known := m.numbers.prefixes[fsid]
	if !known {
		for prefix = fsid % fileSystems; m.numbers.taken[prefix] && len(m.numbers.taken) < fileSystems; {
			prefix = (prefix + 1) % fileSystems
		}
		m.numbers.assign(fsid, prefix)
	}
	return prefix<<inodeBits ^ uint64(id.Inode)
}

var typeBits = map[vfs.Type]uint32{
	vfs.Regular: syscall.S_IFREG, vfs.Directory: syscall.S_IFDIR, vfs.Symlink: syscall.S_IFLNK, vfs.FIFO: syscall.S_IFIFO,
	vfs.BlockDevice: syscall.S_IFBLK, vfs.CharDevice: syscall.S_IFCHR, vfs.Socket: syscall.S_IFSOCK,
}

// describe translates the attributes of a file in f's volume.
func (m *Mount) describe(f namespace.File, a *vfs.Attr, out *fuse.Attr) {
	*out = fuse.Attr{
		Ino: m.inodeNumber(f, a.ID), Mode: typeBits[a.Type] | a.Mode, Nlink: a.Links, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID},
		Size: a.Size, Blocks: (a.Used + 511) / 512, Blksize: preferredIO,
		Rdev: a.Device.Minor&0xff | a.Device.Major&0xfff<<8 | a.Device.Minor>>8<<20,
	}
	out.SetTimes(new(time.Unix(0, int64(a.Atime))), new(time.Unix(0, int64(a.Mtime))), new(time.Unix(0, int64(a.Ctime))))
}

// preferredIO is what programs are told to read and write at a time.
const preferredIO = 256 << 10

func deviceOf(rdev uint32) vfs.Device {
	return vfs.Device{Major: rdev >> 8 & 0xfff, Minor: rdev&0xff | rdev>>20<<8}
}

// enter gives the kernel one reference to a file in f's volume.
func (m *Mount) enter(folder string, f namespace.File, a *vfs.Attr, out *fuse.EntryOut) {
	m.describe(f, a, &out.Attr)
	key := nodeKey{folder, f.HandleOf(a.ID)}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.nodeIDs[key] == 0 {
		m.lastID++
		m.nodeIDs[key], m.nodes[m.lastID] = m.lastID, &node{nodeKey: key}
	}
	out.NodeId = m.nodeIDs[key]
	m.nodes[out.NodeId].lookups++
}

// Forget implements fuse.RawFileSystem, as do the other exported methods that take the kernel's types.
func (m *Mount) Forget(nodeID, lookups uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n := m.nodes[nodeID]; n != nil && nodeID != fuse.FUSE_ROOT_ID {
		if n.lookups -= min(lookups, n.lookups); n.lookups == 0 {
			delete(m.nodes, nodeID)
			delete(m.nodeIDs, n.nodeKey)
		}
	}
}

func (m *Mount) isShareDirectory(in *fuse.InHeader) bool {
	return m.opts.Samba != nil && in.NodeId == fuse.FUSE_ROOT_ID
}

// Lookup finds a name in a directory.
func (m *Mount) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if m.isShareDirectory(in) {
		return m.persist(cancel, in.Pid, func(ctx context.Context) error { return m.lookupShare(ctx, name, out) })
	}
	return m.on(cancel, in, func(r *request) error {
		f, attr, err := r.file.Lookup(r.ctx, name)
		if err == nil {
			m.enter(r.key.folder, f, &attr, out)
		}
		return err
	})
}

// lookupShare follows a share's path, which passes no symbolic link and so cannot leave the Vserver.
func (m *Mount) lookupShare(ctx context.Context, folder string, out *fuse.EntryOut) error {
	share := m.opts.Samba.Share(folder)
	if share == nil {
		return vfs.ErrNotFound
	}
	f, err := m.opts.Namespace.Enter(ctx, m.caller(vfs.Cred{}), share.Path)
	if err != nil {
		return err
	}
	attr, err := f.GetAttr(ctx)
	if err == nil {
		m.enter(folder, f, &attr, out)
	}
	return err
}

// GetAttr returns a file's attributes.
func (m *Mount) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if m.isShareDirectory(&in.InHeader) {
		out.Attr = fuse.Attr{Ino: fuse.FUSE_ROOT_ID, Mode: syscall.S_IFDIR | 0o111, Nlink: 2}
		return fuse.OK
	}
	return m.on(cancel, &in.InHeader, func(r *request) error {
		attr, err := r.file.GetAttr(r.ctx)
		if err == nil {
			m.describe(r.file, &attr, &out.Attr)
		}
		return err
	})
}

// timeOf limits a time to the years that every protocol can show.
func timeOf(t time.Time) vfs.Time {
	return vfs.Time(min(max(t.Unix(), 0), math.MaxUint32)*int64(time.Second) + int64(t.Nanosecond()))
}

// SetAttr changes a file's attributes.
func (m *Mount) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	var set vfs.SetAttr
	// Samba only ever opens the mode to everyone, since it relies on NT ACLs.
	if mode, ok := in.GetMode(); ok && m.opts.Samba == nil {
		set.Mode = &mode
	}
	if uid, ok := in.GetUID(); ok {
		set.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		set.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		set.Size = &size
	}
	if t, ok := in.GetATime(); ok {
		set.Atime = &vfs.SetTime{Now: in.Valid&fuse.FATTR_ATIME_NOW != 0, At: timeOf(t)}
	}
	if t, ok := in.GetMTime(); ok {
		set.Mtime = &vfs.SetTime{Now: in.Valid&fuse.FATTR_MTIME_NOW != 0, At: timeOf(t)}
	}
	if set == (vfs.SetAttr{}) {
		return m.GetAttr(cancel, &fuse.GetAttrIn{InHeader: in.InHeader}, out)
	}
	op := counted(func(r *request) error {
		change, err := r.file.SetAttr(r.ctx, set)
		if err == nil {
			m.describe(r.file, &change.After, &out.Attr)
		}
		return repeatable(err)
	})
	if fh, ok := in.GetFh(); ok && set.Size != nil {
		return m.through(cancel, fh, func(r *request, _ *handle) error { return op(r) })
	}
	return m.on(cancel, &in.InHeader, op)
}

// require fails unless the caller has some rights to the request's file.
func (r *request) require(want vfs.Right) error {
	attr, err := r.file.GetAttr(r.ctx)
	if err == nil && !r.file.May(&attr, want) {
		return vfs.ErrAccess
	}
	return err
}

// Access answers access(2) and chdir(2), whose mask has the bits of a vfs.Right.
func (m *Mount) Access(cancel <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	if m.isShareDirectory(&in.InHeader) {
		return fuse.OK
	}
	return m.on(cancel, &in.InHeader, func(r *request) error { return r.require(vfs.Right(in.Mask & 7)) })
}

// Readlink returns a symbolic link's target.
func (m *Mount) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	var target string
	status := m.on(cancel, in, func(r *request) (err error) {
		target, err = r.file.ReadLink(r.ctx)
		return err
	})
	return []byte(target), status
}

// StatFs returns the capacity of a file's volume.
func (m *Mount) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const block = 4096
	return m.on(cancel, in, func(r *request) error {
		s, err := r.file.Space(r.ctx)
		*out = fuse.StatfsOut{
			Blocks: s.TotalBytes / block, Bfree: s.FreeBytes / block, Bavail: s.FreeBytes / block,
			Files: s.TotalFiles, Ffree: s.FreeFiles, Bsize: block, Frsize: block, NameLen: vfs.MaxName,
		}
		return err
	})
}
