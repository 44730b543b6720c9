package namespace

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// walk finds a directory as the superuser, and tells visit of each volume on
// the way. It opens only the volumes in which it must look up a name, so a
// junction can be passed while its parent's node is down.
func (n *Namespace) walk(ctx context.Context, root *volume, dirPath string, visit func(*volume) error) (*volume, vfs.FileID, error) {
	v, dir := root, vfs.Root()
	if err := visit(v); err != nil {
		return nil, dir, err
	}
	for name := range strings.FieldsFuncSeq(path.Clean("/"+dirPath), func(r rune) bool { return r == '/' }) {
		if child := n.junction(v, dir, name); child != nil {
			v, dir = child, vfs.Root()
			if err := visit(v); err != nil {
				return nil, dir, err
			}
			continue
		}
		attr, err := n.lookupAsRoot(ctx, v, dir, name)
		if err != nil {
			return nil, dir, err
		}
		if attr.Type != vfs.Directory {
			return nil, dir, vfs.ErrNotDir
		}
		dir = attr.ID
	}
	return v, dir, nil
}

func (n *Namespace) lookupAsRoot(ctx context.Context, v *volume, dir vfs.FileID, name string) (vfs.Attr, error) {
	fs, err := n.open(ctx, &v.Volume)
	if err != nil {
		return vfs.Attr{}, err
	}
	attr, err := fs.Lookup(ctx, vfs.Cred{}, dir, name)
	if err == nil && v.hides(attr.ID) {
		err = vfs.ErrNotFound
	}
	return attr, err
}

// Mount returns the handle of a directory, and the flavours with which the
// caller may read every volume from the Vserver's root down to it. The flavour
// of the request itself does not count.
func (n *Namespace) Mount(ctx context.Context, caller Caller, dirPath string) (Handle, []spec.Flavor, error) {
	if err := n.awaitReady(ctx); err != nil {
		return Handle{}, nil, err
	}
	vs, root := n.vserver(caller.VserverID)
	if vs == nil || !vs.offers(caller.Protocol) {
		return Handle{}, nil, vfs.ErrAccess
	}
	flavors := allFlavors()
	v, dir, err := n.walk(ctx, root, dirPath, func(v *volume) error {
		if v == nil || !v.served() {
			return vfs.ErrNotFound
		}
		if flavors = vs.readers(v, caller, flavors); len(flavors) == 0 {
			return vfs.ErrAccess
		}
		return nil
	})
	if err != nil {
		return Handle{}, nil, err
	}
	return vs.signer.sign(v.key, dir), flavors, nil
}

func allFlavors() []spec.Flavor { return []spec.Flavor{spec.FlavorSys, spec.FlavorNone} }

// readers keeps those of flavors with which some user on the caller's host may read v.
func (vs *vserver) readers(v *volume, caller Caller, flavors []spec.Flavor) []spec.Flavor {
	caller.Cred = vfs.Cred{UID: 1}
	return slices.DeleteFunc(flavors, func(f spec.Flavor) bool {
		caller.Flavor = f
		return !vs.grant(v, caller).Read
	})
}

// Exports returns the junction paths that the caller may mount, in order.
func (n *Namespace) Exports(ctx context.Context, caller Caller) ([]string, error) {
	if err := n.awaitReady(ctx); err != nil {
		return nil, err
	}
	vs, root := n.vserver(caller.VserverID)
	if vs == nil || root == nil || !vs.offers(caller.Protocol) {
		return nil, nil
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	var paths []string
	for queue := []*volume{root}; len(queue) > 0; queue = queue[1:] {
		v := queue[0]
		if !v.served() || len(vs.readers(v, caller, allFlavors())) == 0 {
			continue
		}
		paths = append(paths, v.Junction.Path)
		for _, junctions := range n.junctions[v.key] {
			for _, child := range junctions {
				queue = append(queue, child)
			}
		}
	}
	slices.Sort(paths)
	return paths, nil
}

// PlaceJunction finds where a volume mounted at a path would hang. Its errors
// are worded for the operator.
func (n *Namespace) PlaceJunction(ctx context.Context, vserverID, junctionPath string) (spec.Junction, error) {
	j, err := n.placeJunction(ctx, vserverID, path.Clean(junctionPath))
	if err != nil {
		return spec.Junction{}, fmt.Errorf("Cannot mount a volume at %q: %w.", junctionPath, err)
	}
	return j, nil
}

func (n *Namespace) placeJunction(ctx context.Context, vserverID, at string) (spec.Junction, error) {
	if err := n.awaitReady(ctx); err != nil {
		return spec.Junction{}, err
	}
	_, root := n.vserver(vserverID)
	dirPath, name := path.Dir(at), path.Base(at)
	switch {
	case !path.IsAbs(at):
		return spec.Junction{}, errors.New(`a junction path starts with "/"`)
	case at == "/" && root == nil:
		return spec.Junction{Path: at}, nil
	case at == "/":
		return spec.Junction{}, fmt.Errorf("the Vserver's root volume %q is there. Choose a path below it", root.Name)
	case root == nil:
		return spec.Junction{}, errors.New("the Vserver has no root volume")
	case len(name) > vfs.MaxName || strings.ContainsRune(name, 0):
		return spec.Junction{}, fmt.Errorf("a name in a path has at most %d bytes and no NUL", vfs.MaxName)
	case slices.Contains(strings.Split(at, "/"), ".snapshot"):
		return spec.Junction{}, errors.New(`the name ".snapshot" is reserved. Choose another path`)
	}

	parent, dir, err := n.walk(ctx, root, dirPath, func(v *volume) error {
		switch {
		case !v.Online:
			return fmt.Errorf("the path leads through volume %q, which is offline. Bring that online first", v.Name)
		case v.Origin != nil:
			return fmt.Errorf("the path lies inside FlexCache volume %q, which %w. Choose a path outside it", v.Name, spec.ErrHoldsNoJunctions)
		}
		return nil
	})
	if errors.Is(err, vfs.ErrNotFound) || errors.Is(err, vfs.ErrNotDir) {
		return spec.Junction{}, fmt.Errorf("there is no directory %q. Create it, or mount a volume there, first", dirPath)
	} else if err != nil {
		return spec.Junction{}, err
	}
	if other := n.junction(parent, dir, name); other != nil {
		return spec.Junction{}, fmt.Errorf("volume %q is mounted there. Unmount it, or choose another path", other.Name)
	}
	if _, err := n.lookupAsRoot(ctx, parent, dir, name); err == nil {
		return spec.Junction{}, fmt.Errorf("volume %q has a file or directory of that name. Remove it, or choose another path", parent.Name)
	} else if !errors.Is(err, vfs.ErrNotFound) {
		return spec.Junction{}, err
	}
	return spec.Junction{Path: at, ParentID: parent.ID, Dir: uint64(dir.Inode)}, nil
}
