package fusefs

import (
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/vfs"
)

// Only the "user." names are stored. Samba's mount adds two, which stand for a file's attributes.
const (
	userPrefix = "user."
	aclName    = "security.NTACL"
	dosName    = "user.DOSATTRIB"
)

// The flags of setxattr(2).
const (
	xattrCreate  = 1
	xattrReplace = 2
)

func (m *Mount) isAttribute(name string) bool {
	return m.opts.Samba != nil && (name == aclName || name == dosName)
}

// fill copies a value out, or only measures it if dest is too small.
func fill(dest, value []byte, status fuse.Status) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) && status.Ok() {
		status = fuse.ERANGE
	}
	return uint32(len(value)), status
}

// GetXAttr returns an extended attribute.
func (m *Mount) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if !strings.HasPrefix(name, userPrefix) && !m.isAttribute(name) || m.isShareDirectory(in) {
		return 0, fuse.ENOATTR
	}
	var value []byte
	status := m.on(cancel, in, func(r *request) error {
		attr, err := r.file.GetAttr(r.ctx)
		switch {
		case err != nil:
			return err
		case m.isAttribute(name) && name == aclName:
			value = encodeACL(&attr, m.opts.Samba.SID(attr.UID))
			return nil
		case m.isAttribute(name):
			value = encodeDOS(&attr)
			return nil
		case !r.file.May(&attr, vfs.MayRead):
			return vfs.ErrAccess
		}
		list, err := r.file.Xattrs(r.ctx)
		for _, x := range list {
			if x.Name == name {
				value = x.Value
				return nil
			}
		}
		if err == nil {
			err = vfs.ErrNoXattr
		}
		return err
	})
	return fill(dest, value, status)
}

// ListXAttr returns the names of the stored extended attributes.
func (m *Mount) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	var names []byte
	status := m.on(cancel, in, func(r *request) error {
		list, err := r.file.Xattrs(r.ctx)
		for _, x := range list {
			names = append(append(names, x.Name...), 0)
		}
		return err
	})
	return fill(dest, names, status)
}

// SetXAttr sets an extended attribute.
func (m *Mount) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	// A change can outlive its request, whose buffer is used again.
	change := &vfs.XattrChange{Name: name, Value: append([]byte{}, value...)}
	switch {
	case m.isAttribute(name) && name == aclName:
		return m.set(cancel, &in.InHeader, vfs.SetAttr{ACL: new(string(value))})
	case m.isAttribute(name):
		return m.on(cancel, &in.InHeader, func(r *request) error { return r.setDOS(value) })
	case in.Flags&xattrCreate != 0:
		change.Op = vfs.XattrCreate
	case in.Flags&xattrReplace != 0:
		change.Op = vfs.XattrReplace
	}
	return m.set(cancel, &in.InHeader, vfs.SetAttr{Xattr: change})
}

// RemoveXAttr removes an extended attribute.
func (m *Mount) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if m.isAttribute(name) && name == aclName {
		return m.set(cancel, in, vfs.SetAttr{ACL: new("")})
	}
	return m.set(cancel, in, vfs.SetAttr{Xattr: &vfs.XattrChange{Op: vfs.XattrRemove, Name: name}})
}

func (m *Mount) set(cancel <-chan struct{}, in *fuse.InHeader, set vfs.SetAttr) fuse.Status {
	if set.Xattr != nil && !strings.HasPrefix(set.Xattr.Name, userPrefix) {
		return fuse.Status(syscall.EOPNOTSUPP)
	}
	return m.on(cancel, in, counted(func(r *request) error {
		_, err := r.file.SetAttr(r.ctx, set)
		if set.Xattr == nil || set.Xattr.Op == vfs.XattrPut {
			return repeatable(err)
		}
		return err
	}))
}

// setDOS sets only what differs. Samba writes the value for each new file, and
// sending that to the origin would take the file's XLD away.
func (r *request) setDOS(value []byte) error {
	attr, err := r.file.GetAttr(r.ctx)
	if err != nil {
		return err
	}
	set, err := decodeDOS(value, &attr)
	if err != nil || set == (vfs.SetAttr{}) {
		return err
	}
	_, err = r.file.SetAttr(r.ctx, set)
	return repeatable(err)
}
