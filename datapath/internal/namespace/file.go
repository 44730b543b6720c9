package namespace

import (
	"context"

	"flexsh/datapath/internal/vfs"
)

// File is a file as one caller may use it. Its methods are those of vfs.FS, with
// the same contracts, plus the export policy and junctions.
type File struct {
	ID vfs.FileID
	*access
}

func (f File) writable() bool { return f.grant.Write && !f.volume.ReadOnly && f.ID.Snapshot == 0 }

// May reports whether the caller has the rights in want, given the file's attributes.
func (f File) May(attr *vfs.Attr, want vfs.Right) bool {
	return f.who.May(attr, want) && (want&vfs.MayWrite == 0 || f.writable())
}

// GetAttr returns the file's attributes.
func (f File) GetAttr(ctx context.Context) (vfs.Attr, error) { return f.fs.GetAttr(ctx, f.ID) }

// ReadLink returns a symbolic link's target.
func (f File) ReadLink(ctx context.Context) (string, error) { return f.fs.ReadLink(ctx, f.ID) }

// Space returns the capacity of the file's volume.
func (f File) Space(ctx context.Context) (vfs.Space, error) { return f.fs.Space(ctx) }

// Commit makes the file's unstable writes durable and returns the write verifier.
func (f File) Commit(ctx context.Context) (uint64, error) { return f.fs.Commit(ctx, f.ID) }

// SetAttr changes the file's attributes.
func (f File) SetAttr(ctx context.Context, set vfs.SetAttr) (vfs.Change, error) {
	if !f.writable() {
		return vfs.Change{}, vfs.ErrReadOnly
	}
	return f.fs.SetAttr(ctx, f.who, f.ID, f.permitted(set))
}

// Read fills buf, or as much of it as lies before the end of the file.
func (f File) Read(ctx context.Context, offset uint64, buf []byte) (int, vfs.Attr, error) {
	// QoS charges for the bytes found, which only the read can tell.
	n, attr, err := f.fs.Read(ctx, f.who, f.ID, offset, buf)
	if err != nil {
		return 0, vfs.Attr{}, err
	}
	limiter := f.ns.limiterOf(f.volume)
	paid, err := limiter.admit(ctx, n)
	if err != nil {
		return 0, vfs.Attr{}, err
	}
	limiter.pause(ctx, paid)
	f.volume.readOps.Add(1)
	f.volume.readBytes.Add(uint64(n))
	return n, attr, nil
}

// Write stores all of data or none.
func (f File) Write(ctx context.Context, offset uint64, data []byte, stable bool) (vfs.Written, error) {
	if !f.writable() {
		return vfs.Written{}, vfs.ErrReadOnly
	}
	limiter := f.ns.limiterOf(f.volume)
	paid, err := limiter.admit(ctx, len(data))
	if err != nil {
		return vfs.Written{}, err
	}
	written, err := f.fs.Write(ctx, f.who, f.ID, offset, data, stable)
	if err != nil {
		return vfs.Written{}, err
	}
	limiter.pause(ctx, paid)
	f.volume.writeOps.Add(1)
	f.volume.writeBytes.Add(uint64(len(data)))
	return written, nil
}

// mayChange checks a change to a name in f. A junction's name gets ifJunction.
func (f File) mayChange(name string, ifJunction vfs.Errno) error {
	switch {
	case !f.writable():
		return vfs.ErrReadOnly
	case f.junction(name) != nil:
		return ifJunction
	}
	return nil
}

// Create makes a file in the directory f, and returns it and the change to f.
func (f File) Create(ctx context.Context, name string, file vfs.NewFile) (vfs.Attr, vfs.Change, error) {
	if err := f.mayChange(name, vfs.ErrExist); err != nil {
		return vfs.Attr{}, vfs.Change{}, err
	}
	file.Set = f.permitted(file.Set)
	return f.fs.Create(ctx, f.who, f.ID, name, file)
}

// Link gives f another name, and returns its attributes and the change to dir.
func (f File) Link(ctx context.Context, dir File, name string) (vfs.Attr, vfs.Change, error) {
	if f.FSIDOf(f.ID) != dir.FSIDOf(dir.ID) {
		return vfs.Attr{}, vfs.Change{}, vfs.ErrCrossVolume
	}
	if err := dir.mayChange(name, vfs.ErrExist); err != nil {
		return vfs.Attr{}, vfs.Change{}, err
	}
	return f.fs.Link(ctx, f.who, f.ID, dir.ID, name)
}

// Remove removes a name from the directory f: an empty directory if isDir is
// set, and otherwise anything else.
func (f File) Remove(ctx context.Context, name string, isDir bool) (vfs.Change, error) {
	if err := f.mayChange(name, vfs.ErrAccess); err != nil {
		return vfs.Change{}, err
	}
	if isDir {
		if err := f.keepJunctions(ctx, name, vfs.ErrNotEmpty); err != nil {
			return vfs.Change{}, err
		}
	}
	return f.fs.Remove(ctx, f.who, f.ID, name, isDir)
}

// Rename moves a name from the directory f, and returns the changes to f and toDir.
func (f File) Rename(ctx context.Context, name string, toDir File, toName string) (from, to vfs.Change, err error) {
	if f.FSIDOf(f.ID) != toDir.FSIDOf(toDir.ID) {
		return from, to, vfs.ErrCrossVolume
	}
	if err := f.mayChange(name, vfs.ErrAccess); err != nil {
		return from, to, err
	}
	if err := toDir.mayChange(toName, vfs.ErrAccess); err != nil {
		return from, to, err
	}
	if err := f.keepJunctions(ctx, name, vfs.ErrAccess); err != nil {
		return from, to, err
	}
	if err := toDir.keepJunctions(ctx, toName, vfs.ErrNotEmpty); err != nil {
		return from, to, err
	}
	return f.fs.Rename(ctx, f.who, f.ID, name, toDir.ID, toName)
}
