package volume

import (
	"context"
	"fmt"
	"path"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
)

// Check verifies the live volume's names, link counts and space, and the pages of
// it and its snapshots, as they were at one moment. It calls begin at that
// moment, and more on the same state. Other transactions go on meanwhile.
func (v *Volume) Check(ctx context.Context, a *content.Audit, begin func(), more func(*Tx)) error {
	if sound, err := a.Verify(v.store); !sound {
		return err
	}
	var snapshots []uint32
	return v.store.Inspect(ctx, func() {
		snapshots = *v.snapshots.Load()
		begin()
	}, func(stx *store.Tx) error {
		tx := &Tx{Tx: stx, volume: v, snapshots: snapshots, live: content.Live(stx, snapshots)}
		a.Progress.TotalFiles, a.Progress.TotalBytes = tx.Files(), tx.UsedBytes()
		tx.checkFiles(a, tx.checkNames(a))
		more(tx)
		(&content.PageCheck{Audit: a, Tx: stx, Snapshots: snapshots, Path: tx.pathIn}).Run()
		return nil
	})
}

// Path names a live file for an operator.
func (tx *Tx) Path(inode vfs.Inode) string { return tx.pathIn(uint64(inode), len(tx.snapshots)) }

// pathIn names the file that owns some data in snapshots[image], or past the last in the live volume.
func (tx *Tx) pathIn(id uint64, image int) string {
	root, suffix, inode := "/", "", vfs.Inode(id&^xattrBase)
	if image < len(tx.snapshots) {
		root = path.Join(root, vfs.SnapshotDir, tx.snapshot(tx.snapshots[image]).Name)
	}
	if id >= xattrBase {
		suffix = " (extended attributes)"
	}
	route, ok := routeBy(inode, func(inode vfs.Inode) *Inode {
		return store.Decode[Inode](tx.Tx, content.At(tx.Tx, tx.snapshots, image).Get(inodeKey(inode)))
	})
	if !ok {
		return path.Join(root, fmt.Sprintf("(inode %d)", inode)) + suffix
	}
	return path.Join(root, route.Path()) + suffix
}

// checkNames returns how many links the directories' entries give each file.
func (tx *Tx) checkNames(a *content.Audit) map[vfs.Inode]uint32 {
	links, names := map[vfs.Inode]uint32{vfs.RootInode: 1}, 0
	for key, d := range store.Records[dirent](tx.Tx, nameTable, "") {
		dir := vfs.Inode(store.Number(key, 0))
		in, twin := tx.Peek(d.Inode), store.Load[dirent](tx.Tx, cookieKey(dir, d.Cookie))
		if names++; in == nil || tx.Peek(dir) == nil || twin == nil || *twin != *d {
			a.Notef(path.Join(tx.Path(dir), d.Name), "its directory entry is broken")
			continue
		}
		if (in.Parent != dir || in.Name != d.Name) && tx.Get(linkKey(d.Inode, dir, d.Name)) == nil {
			a.Notef(path.Join(tx.Path(dir), d.Name), "the file does not know of this name")
		}
		if links[d.Inode]++; in.Type == vfs.Directory {
			links[dir]++
		}
	}
	for range tx.Scan(cookieTable, "") {
		names--
	}
	if names < 0 {
		a.Notef("", "listings have %d names that cannot be looked up", -names)
	}
	return links
}

func (tx *Tx) checkFiles(a *content.Audit, links map[vfs.Inode]uint32) {
	for _, in := range store.Records[Inode](tx.Tx, inodeTable, "") {
		if problem := tx.checkFile(in, links[in.ID.Inode]); problem != "" {
			a.Notef(tx.Path(in.ID.Inode), "%s", problem)
		}
		a.Advance(1, 0)
	}
	if a.Progress.Files != tx.Files() {
		a.Notef("", "the volume counts %d files and has %d", tx.Files(), a.Progress.Files)
	}
	for id := range content.Files(tx.Tx) {
		if in := tx.Peek(vfs.Inode(id &^ xattrBase)); in == nil || id >= xattrBase && in.XattrBytes == 0 {
			a.Notef(tx.pathIn(id, len(tx.snapshots)), "it is gone and still has data")
		}
	}
}

func (tx *Tx) checkFile(in *Inode, links uint32) (problem string) {
	if in.Type == vfs.Directory {
		links++
	}
	e, _ := tx.Entry(vfs.FileID{Inode: in.Parent}, in.Name)
	switch stored, last := tx.data(in.ID).Extent(); {
	case e.File != in.ID && in.ID != vfs.Root():
		return "it does not have the name that it records"
	case in.Links != links:
		return fmt.Sprintf("it counts %d links and has %d", in.Links, links)
	case in.Type == vfs.Regular && in.Used != stored:
		return fmt.Sprintf("it counts %d bytes of storage and has %d", in.Used, stored)
	case stored > 0 && (last >= in.Size || in.Type != vfs.Regular):
		return "it has data beyond its end"
	}
	return ""
}
