package nfsv4

import (
	"cmp"
	"errors"
	"strings"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/nfs"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs4"
)

func putFH(c *compound) error {
	handle := c.Args.Opaque(nfs4.MaxHandle)
	if err := c.decoded(); err != nil {
		return err
	}
	f, err := c.server.ns.Open(c.ctx, c.caller, handle)
	if errors.Is(err, vfs.ErrStale) && c.unlocksNext() {
		f, err = c.server.ns.OpenToUnlock(c.ctx, c.caller, handle)
		c.staleFrom = c.index + 2
	}
	if err == nil {
		c.setCurrent(f, nil)
	}
	return err
}

// unlocksNext reports whether the operation after this one gives up locks.
func (c *compound) unlocksNext() bool {
	ahead := c.Args
	next := nfs4.Op(ahead.Uint32())
	return c.index+1 < c.ops && (next == nfs4.OpLockU || next == nfs4.OpClose)
}

// putRootFH starts at the Vserver's root volume, whose junctions lead to all the others.
func putRootFH(c *compound) error {
	f, err := c.server.ns.Root(c.ctx, c.caller)
	if err == nil {
		c.setCurrent(f, nil)
	}
	return err
}

func (o *object) handle() namespace.Handle { return o.HandleOf(o.ID) }

func getFH(c *compound) error {
	if err := c.hasFile(); err != nil {
		return err
	}
	handle := c.current.handle()
	c.Reply.Opaque(handle[:])
	return nil
}

func saveFH(c *compound) error {
	c.saved = c.current
	return c.hasFile()
}

func restoreFH(c *compound) error {
	if !c.saved.set {
		return [...]error{nfs4.ErrRestoreFH, nfs4.ErrNoFileHandle}[c.minor]
	}
	c.current = c.saved
	return nil
}

// checkName lets through names in any encoding, since other protocols can make them.
func checkName(name string) error {
	switch {
	case vfs.IsDots(name):
		return nfs4.ErrBadName
	case strings.ContainsAny(name, "/\x00"):
		return nfs4.ErrBadChar
	}
	return vfs.CheckName(name)
}

// admitName is admit for an operation on a name in the current directory.
func (c *compound) admitName(name string) error {
	if err := c.admit(); err != nil {
		return err
	}
	return checkName(name)
}

// find looks up a name in the current directory.
func (c *compound) find(name string) (namespace.File, *vfs.Attr, error) {
	f, attr, err := c.current.Lookup(c.ctx, name)
	if errors.Is(err, vfs.ErrNotDir) {
		if dir, _ := c.attrOf(&c.current); dir != nil && dir.Type == vfs.Symlink {
			err = nfs4.ErrSymlink
		}
	}
	return f, &attr, err
}

func (c *compound) findParent() (namespace.File, *vfs.Attr, error) {
	if err := c.admit(); err != nil {
		return namespace.File{}, nil, err
	}
	if c.current.IsTop() {
		return namespace.File{}, nil, nfs4.ErrNotFound
	}
	return c.find("..")
}

func (c *compound) findArg() (namespace.File, *vfs.Attr, error) {
	name := c.Args.String(maxString)
	if err := c.admitName(name); err != nil {
		return namespace.File{}, nil, err
	}
	return c.find(name)
}

func (c *compound) moveTo(f namespace.File, attr *vfs.Attr, err error) error {
	if err == nil {
		c.setCurrent(f, attr)
	}
	return err
}

func lookup(c *compound) error { return c.moveTo(c.findArg()) }

func lookupParent(c *compound) error { return c.moveTo(c.findParent()) }

func secInfo(c *compound) error { return c.putFlavors(c.findArg()) }

func secInfoNoName(c *compound) error {
	if ofParent := c.Args.Bool(); ofParent {
		return c.putFlavors(c.findParent())
	}
	return c.putFlavors(c.current.File, nil, c.hasFile())
}

func (c *compound) putFlavors(f namespace.File, _ *vfs.Attr, err error) error {
	if err != nil {
		return err
	}
	nfs.PutFlavors(&c.Reply, f.Flavors())
	if c.minor > 0 {
		c.current = object{}
	}
	return nil
}

// create makes anything but a regular file, which is OPEN's to make.
func create(c *compound) error {
	kind := c.Args.Uint32()
	file := vfs.NewFile{Type: vfs.Type(min(kind, uint32(vfs.FIFO)+1))}
	var refusal error
	switch file.Type {
	case vfs.Symlink:
		if file.Target = c.Args.String(maxString); file.Target == "" {
			refusal = nfs4.ErrInvalid
		}
	case vfs.BlockDevice, vfs.CharDevice:
		file.Device = vfs.Device{Major: c.Args.Uint32(), Minor: c.Args.Uint32()}
	case vfs.Directory, vfs.Socket, vfs.FIFO:
	default:
		refusal = nfs4.ErrBadType
	}
	name := c.Args.String(maxString)
	set, given, badAttrs := c.settingsArg()
	if err := cmp.Or(c.admitName(name), refusal, badAttrs); err != nil {
		return err
	}
	file.Set = set
	attr, change, err := c.current.Create(c.ctx, name, file)
	if err != nil {
		return err
	}
	c.enter(attr)
	c.putChange(&change)
	given.Without(nfs4.BitmapOf(nfs4.AttrSize)).Encode(&c.Reply)
	return nil
}

// enter moves from the current directory to a file just made in it.
func (c *compound) enter(attr vfs.Attr) {
	f := c.current.File
	f.ID, c.saved.attr = attr.ID, nil
	c.setCurrent(f, &attr)
}

func remove(c *compound) error {
	name := c.Args.String(maxString)
	if err := c.admitName(name); err != nil {
		return err
	}
	// Looking first to see which it is would recall dirty data that need not travel.
	change, err := c.current.Remove(c.ctx, name, false)
	if errors.Is(err, vfs.ErrIsDir) {
		change, err = c.current.Remove(c.ctx, name, true)
	}
	if err != nil {
		return err
	}
	c.noteChange(change.After)
	c.putChange(&change)
	return nil
}

func (c *compound) hasSaved() error {
	if !c.saved.set {
		return nfs4.ErrNoFileHandle
	}
	return nil
}

func rename(c *compound) error {
	fromName, toName := c.Args.String(maxString), c.Args.String(maxString)
	if err := cmp.Or(c.admit(), c.hasSaved(), checkName(fromName), checkName(toName)); err != nil {
		return err
	}
	from, to, err := c.saved.Rename(c.ctx, fromName, c.current.File, toName)
	if err != nil {
		return err
	}
	c.saved.attr, c.current.attr = &from.After, &to.After
	c.putChange(&from)
	c.putChange(&to)
	return nil
}

func link(c *compound) error {
	name := c.Args.String(maxString)
	if err := cmp.Or(c.admit(), c.hasSaved(), checkName(name)); err != nil {
		return err
	}
	attr, change, err := c.saved.Link(c.ctx, c.current.File, name)
	if errors.Is(err, vfs.ErrPerm) {
		return nfs4.ErrIsDir
	} else if err != nil {
		return err
	}
	c.saved.attr, c.current.attr = &attr, &change.After
	c.putChange(&change)
	return nil
}
