package cache

import (
	"encoding/binary"
	"iter"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// maxAbsences bounds the names that one directory remembers as absent.
const maxAbsences = 4096

func entryKey(dir vfs.Inode, name string) string { return store.Key(entryTable, uint64(dir)) + name }

func orderKey(dir vfs.Inode, cookie uint64) string { return store.Key(orderTable, uint64(dir), cookie) }

// entry returns what is stored of a name, or nil.
func (t *txn) entry(dir vfs.Inode, name string) *wire.Name {
	value := t.Get(entryKey(dir, name))
	if value == nil {
		return nil
	}
	inode, cookie := store.CutUint(value)
	return &wire.Name{Dir: dir, Name: name, Inode: vfs.Inode(inode), Cookie: store.Uint(cookie)}
}

// namesAfter yields a directory's stored names in the order of their cookies.
func (t *txn) namesAfter(dir vfs.Inode, cookie uint64) iter.Seq[wire.Name] {
	return func(yield func(wire.Name) bool) {
		for key, value := range t.Scan(store.Key(orderTable, uint64(dir)), orderKey(dir, cookie+1)) {
			inode, name := store.CutUint(value)
			if !yield(wire.Name{Dir: dir, Name: string(name), Inode: vfs.Inode(inode), Cookie: store.Number(key, 1)}) {
				return
			}
		}
	}
}

// putName records what has a name in a directory, or that nothing has.
func (t *txn) putName(dir *record, name wire.Name) {
	if old := t.entry(name.Dir, name.Name); old != nil {
		if *old == name {
			return
		}
		dir.NameBytes -= min(dir.NameBytes, bytesOfName(name.Name))
		if old.Inode == 0 {
			dir.Absences--
		} else {
			t.Delete(orderKey(old.Dir, old.Cookie))
		}
	}
	switch {
	case name.Inode != 0:
		t.Put(orderKey(name.Dir, name.Cookie), append(store.UintValue(uint64(name.Inode)), name.Name...))
	case dir.Complete || dir.Absences >= maxAbsences:
		t.Delete(entryKey(name.Dir, name.Name))
		return
	default:
		dir.Absences++
	}
	dir.NameBytes += bytesOfName(name.Name)
	t.Put(entryKey(name.Dir, name.Name), binary.AppendUvarint(store.UintValue(uint64(name.Inode)), name.Cookie))
}
