package namespace

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"flexsh/datapath/internal/vfs"
)

// A junction is no entry in its parent volume: the namespace lays it over the
// parent's directory. One whose volume is offline is hidden but keeps its name.

const (
	dotCookie    = 1
	dotDotCookie = 2
)

// junction returns the volume that is mounted at a name in a directory, or nil.
func (n *Namespace) junction(parent *volume, dir vfs.FileID, name string) *volume {
	if dir.Snapshot != 0 {
		return nil
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.junctions[parent.key][dir.Inode][name]
}

func (f File) junction(name string) *volume { return f.ns.junction(f.volume, f.ID, name) }

// Lookup finds a name in the directory f. It crosses junctions in both directions.
func (f File) Lookup(ctx context.Context, name string) (File, vfs.Attr, error) {
	if child := f.junction(name); child != nil {
		if !child.served() {
			return File{}, vfs.Attr{}, vfs.ErrNotFound
		}
		return f.cross(ctx, child, vfs.Root())
	}
	if name == ".." && f.isMountedRoot() {
		return f.cross(ctx, f.ns.volume(f.volume.parent), f.holder())
	}
	attr, err := f.fs.Lookup(ctx, f.who, f.ID, name)
	if err == nil && f.volume.hides(attr.ID) {
		err = vfs.ErrNotFound
	}
	return File{ID: attr.ID, access: f.access}, attr, err
}

func (f File) isMountedRoot() bool { return f.ID == vfs.Root() && f.volume.Junction.Path != "/" }

// holder returns the directory, in the parent volume, that holds the volume's junction.
func (f File) holder() vfs.FileID { return vfs.FileID{Inode: vfs.Inode(f.volume.Junction.Dir)} }

func (f File) cross(ctx context.Context, v *volume, id vfs.FileID) (File, vfs.Attr, error) {
	// This checks that the caller may search f.
	if _, err := f.fs.Lookup(ctx, f.who, f.ID, "."); err != nil {
		return File{}, vfs.Attr{}, err
	}
	other, err := f.ns.enter(ctx, f.caller, f.vserver, v, id)
	if err != nil {
		return File{}, vfs.Attr{}, err
	}
	attr, err := other.GetAttr(ctx)
	return other, attr, err
}

// List returns a page of the directory f: "." and "..", about limit of its own
// entries, and then its junctions. A junction comes with no attributes, so that
// a volume out of reach does not hold up the listing.
func (f File) List(ctx context.Context, cookie uint64, limit int, withAttrs bool) (vfs.Listing, error) {
	after := min(cookie, vfs.LastCookie)
	if after < vfs.FirstCookie {
		after = 0
	}
	page, err := f.fs.ReadDir(ctx, f.who, f.ID, after, limit, withAttrs)
	if err != nil {
		return vfs.Listing{}, err
	}
	if f.isMountedRoot() {
		page.Parent = f.holder()
	}
	entries := make([]vfs.Entry, 0, len(page.Entries)+2)
	if cookie < dotCookie {
		entries = append(entries, vfs.Entry{Name: ".", File: f.ID, Cookie: dotCookie, Attr: new(page.Dir)})
	}
	if cookie < dotDotCookie {
		entries = append(entries, vfs.Entry{Name: "..", File: page.Parent, Cookie: dotDotCookie})
	}

	f.ns.mu.RLock()
	defer f.ns.mu.RUnlock()
	var junctions map[string]*volume
	if f.ID.Snapshot == 0 {
		junctions = f.ns.junctions[f.volume.key][f.ID.Inode]
	}
	for _, e := range page.Entries {
		if junctions[e.Name] == nil {
			entries = append(entries, e)
		}
	}
	if page.EOF {
		entries = append(entries, junctionEntries(junctions, cookie)...)
	}
	page.Entries = entries
	return page, nil
}

// junctionEntries numbers each junction by its volume, above every real cookie
// and inode, so that a listing stays in order while junctions come and go.
func junctionEntries(junctions map[string]*volume, after uint64) []vfs.Entry {
	var entries []vfs.Entry
	for name, v := range junctions {
		if number := v.junctionNumber(); number > after && v.served() {
			entries = append(entries, vfs.Entry{Name: name, File: vfs.FileID{Inode: vfs.Inode(number)}, Cookie: number})
		}
	}
	slices.SortFunc(entries, func(a, b vfs.Entry) int { return cmp.Compare(a.Cookie, b.Cookie) })
	return entries
}

func (v *volume) junctionNumber() uint64 { return vfs.LastCookie + 1 + v.key.number()>>3 }

// keepJunctions returns refusal if a name in f is a directory with a junction
// somewhere below. Removing or moving it would falsify the junction's path.
func (f File) keepJunctions(ctx context.Context, name string, refusal vfs.Errno) error {
	holders := f.holdersBelow(name)
	if len(holders) == 0 {
		return nil
	}
	named, err := f.fs.Lookup(ctx, f.who, f.ID, name)
	if errors.Is(err, vfs.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	for _, dir := range holders {
		for dir != vfs.Root() {
			if dir == named.ID {
				return refusal
			}
			parent, err := f.fs.Lookup(ctx, vfs.Cred{}, dir, "..")
			if errors.Is(err, vfs.ErrStale) {
				break // removed through a cache, which does not see junctions
			} else if err != nil {
				return err
			}
			dir = parent.ID
		}
	}
	return nil
}

// holdersBelow returns the volume's directories that hold a junction whose path passes through name.
func (f File) holdersBelow(name string) (holders []vfs.FileID) {
	f.ns.mu.RLock()
	defer f.ns.mu.RUnlock()
	for dir, junctions := range f.ns.junctions[f.volume.key] {
		// The junctions of one directory differ only in their last name.
		for _, v := range junctions {
			if dir != vfs.RootInode && strings.Contains(v.Junction.Path, "/"+name+"/") {
				holders = append(holders, vfs.FileID{Inode: dir})
			}
			break
		}
	}
	return holders
}
