package nfs

import (
	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs3"
)

func lookup(r *request) error {
	handle, name := r.nameArg()
	dir, err := r.open(handle)
	if err != nil {
		return err
	}
	f, attr, err := dir.Lookup(r.ctx, name)
	if err != nil {
		return err
	}
	r.putHandle(f, f.ID)
	r.putOptionalAttr(f, &attr)
	r.putOptionalAttr(dir, nil)
	return nil
}

func create(r *request) error {
	dir, name := r.nameArg()
	file := vfs.NewFile{Type: vfs.Regular}
	switch nfs3.CreateMode(r.Args.AtMost(uint32(nfs3.Exclusive))) {
	case nfs3.Unchecked:
		file.How, file.Set = vfs.Unchecked, r.setAttrArg()
	case nfs3.Guarded:
		file.How, file.Set = vfs.Guarded, r.setAttrArg()
	case nfs3.Exclusive:
		file.How, file.Verifier = vfs.Exclusive, r.Args.Uint64()
	}
	return r.make(dir, name, file)
}

func mkdir(r *request) error {
	dir, name := r.nameArg()
	return r.make(dir, name, vfs.NewFile{Type: vfs.Directory, Set: r.setAttrArg()})
}

func symlink(r *request) error {
	dir, name := r.nameArg()
	return r.make(dir, name, vfs.NewFile{Type: vfs.Symlink, Set: r.setAttrArg(), Target: r.Args.String(maxString)})
}

func mknod(r *request) error {
	dir, name := r.nameArg()
	file := vfs.NewFile{Type: vfs.Type(r.Args.AtMost(uint32(nfs3.FIFO)))}
	switch file.Type {
	case vfs.BlockDevice, vfs.CharDevice:
		file.Set, file.Device = r.setAttrArg(), vfs.Device{Major: r.Args.Uint32(), Minor: r.Args.Uint32()}
	case vfs.Socket, vfs.FIFO:
		file.Set = r.setAttrArg()
	default:
		if _, err := r.open(dir); err != nil {
			return err
		}
		return nfs3.ErrBadType
	}
	return r.make(dir, name, file)
}

func (r *request) make(handle []byte, name string, file vfs.NewFile) error {
	dir, err := r.open(handle)
	if err != nil {
		return err
	}
	attr, change, err := dir.Create(r.ctx, name, file)
	if err != nil {
		return err
	}
	r.Reply.Bool(true)
	r.putHandle(dir, attr.ID)
	r.putOptionalAttr(dir, &attr)
	r.putChange(dir, &change)
	return nil
}

// remove serves REMOVE and RMDIR.
func remove(r *request) error {
	handle, name := r.nameArg()
	dir, err := r.open(handle)
	if err != nil {
		return err
	}
	change, err := dir.Remove(r.ctx, name, r.Procedure == nfs3.ProcRmdir)
	if err != nil {
		return err
	}
	r.putChange(dir, &change)
	return nil
}

func (r *request) openTwo(first, second []byte) (a, b namespace.File, err error) {
	if a, err = r.open(first); err == nil {
		b, err = r.resolve(second)
	}
	return a, b, err
}

func rename(r *request) error {
	fromHandle, fromName := r.nameArg()
	toHandle, toName := r.nameArg()
	from, to, err := r.openTwo(fromHandle, toHandle)
	if err != nil {
		return err
	}
	fromChange, toChange, err := from.Rename(r.ctx, fromName, to, toName)
	if err != nil {
		return err
	}
	r.putChange(from, &fromChange)
	r.putChange(to, &toChange)
	return nil
}

func link(r *request) error {
	handle := r.handleArg()
	dirHandle, name := r.nameArg()
	f, dir, err := r.openTwo(handle, dirHandle)
	if err != nil {
		return err
	}
	attr, change, err := f.Link(r.ctx, dir, name)
	if err != nil {
		return err
	}
	r.putOptionalAttr(f, &attr)
	r.putChange(dir, &change)
	return nil
}
