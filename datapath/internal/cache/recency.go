package cache

import (
	"container/list"

	"flexsh/datapath/internal/vfs"
)

// What metadata counts for against the cache's size: about what it takes in the index.
const (
	recordBytes = 256
	nameBytes   = 96 // and the name, which is stored twice
)

func (r *record) bytes() uint64 {
	return recordBytes + uint64(len(r.Target)+len(r.Attr.ACL)) + r.NameBytes + r.XattrBytes
}

func bytesOfName(name string) uint64 { return nameBytes + 2*uint64(len(name)) }

// recency orders the files that have a record by their last use, and totals
// their metadata. It is under Cache.mu, and changes as transactions commit.
type recency struct {
	order    list.List // of *resident, least recently used first
	files    map[vfs.Inode]*resident
	bytes    uint64
	withData uint64
}

type resident struct {
	inode   vfs.Inode
	place   *list.Element
	bytes   uint64
	hasData bool
}

// note records the size of a file's metadata, and reports whether it grew.
func (r *recency) note(inode vfs.Inode, bytes uint64) (grew bool) {
	f := r.files[inode]
	if f == nil {
		f = &resident{inode: inode}
		r.files[inode], f.place = f, r.order.PushBack(f)
	}
	grew = bytes > f.bytes
	r.bytes, f.bytes = r.bytes-f.bytes+bytes, bytes
	return grew
}

func (r *recency) setHasData(inode vfs.Inode, has bool) {
	switch f := r.files[inode]; {
	case f == nil || f.hasData == has:
	case has:
		f.hasData, r.withData = true, r.withData+1
	default:
		f.hasData, r.withData = false, r.withData-1
	}
}

// touch notes a use of a file's data.
func (r *recency) touch(inode vfs.Inode) {
	if f := r.files[inode]; f != nil {
		r.order.MoveToBack(f.place)
	}
}

// glance notes a use of a file's attributes or names, which does not keep its data cached.
func (r *recency) glance(inode vfs.Inode) {
	if f := r.files[inode]; f != nil && !f.hasData {
		r.order.MoveToBack(f.place)
	}
}

func (r *recency) forget(inode vfs.Inode) {
	if f := r.files[inode]; f != nil {
		r.setHasData(inode, false)
		r.order.Remove(f.place)
		r.bytes -= f.bytes
		delete(r.files, inode)
	}
}

// oldest returns up to n of the least recently used files that are not in except.
func (r *recency) oldest(n int, except map[vfs.Inode]bool) (inodes []vfs.Inode) {
	for e := r.order.Front(); e != nil && len(inodes) < n; e = e.Next() {
		if f, ok := e.Value.(*resident); ok && !except[f.inode] {
			inodes = append(inodes, f.inode)
		}
	}
	return inodes
}
