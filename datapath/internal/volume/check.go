package volume

import (
	"fmt"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
)

// Check verifies the live volume's names and link counts, and all its pages.
func (tx *Tx) Check() error {
	damaged := func(inode vfs.Inode, what string) error {
		return fmt.Errorf("%w: inode %d %s", store.ErrDamaged, inode, what)
	}
	links := map[vfs.Inode]uint32{vfs.RootInode: 1}
	for key, d := range store.Records[dirent](tx.Tx, nameTable, "") {
		dir := vfs.Inode(store.Number(key, 0))
		in, twin := tx.Peek(d.Inode), store.Load[dirent](tx.Tx, cookieKey(dir, d.Cookie))
		if in == nil || tx.Peek(dir) == nil || twin == nil || *twin != *d {
			return damaged(dir, fmt.Sprintf("has a broken entry %q", d.Name))
		}
		links[d.Inode]++
		if in.Type == vfs.Directory {
			links[dir]++
		}
	}
	var files uint64
	for _, in := range store.Records[Inode](tx.Tx, inodeTable, "") {
		inode := in.ID.Inode
		files++
		if in.Type == vfs.Directory {
			links[inode]++
		}
		if e, _ := tx.Entry(vfs.FileID{Inode: in.Parent}, in.Name); e.File != in.ID && inode != vfs.RootInode {
			return damaged(inode, "does not have the name it records")
		}
		if in.Links != links[inode] {
			return damaged(inode, fmt.Sprintf("counts %d links and has %d", in.Links, links[inode]))
		}
	}
	if files != tx.Files() {
		return fmt.Errorf("%w: the volume counts %d files and has %d", store.ErrDamaged, tx.Files(), files)
	}
	for id := range content.Files(tx.Tx) {
		if in := tx.Peek(vfs.Inode(id &^ xattrBase)); in == nil || id >= xattrBase && in.XattrBytes == 0 {
			return damaged(vfs.Inode(id), "is gone and still has data")
		}
	}
	return content.Check(tx.Tx, tx.snapshots)
}
