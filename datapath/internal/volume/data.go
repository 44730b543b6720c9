package volume

import (
	"context"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
)

func (tx *Tx) data(id vfs.FileID) content.File {
	return content.File{Image: tx.image(id), ID: uint64(id.Inode)}
}

// Read fills buf from offset, up to the end of the file.
func (tx *Tx) Read(ctx context.Context, who vfs.Cred, id vfs.FileID, offset uint64, buf []byte) (int, *Inode, error) {
	in, err := tx.Inode(id)
	if err != nil {
		return 0, nil, err
	}
	if err := in.CheckRead(who); err != nil {
		return 0, nil, err
	}
	if id.Snapshot == 0 {
		tx.Use = Use{id.Inode, who, vfs.ReadAccess}
	}
	n := in.Readable(offset, len(buf))
	return n, in, tx.volume.ahead.Read(ctx, tx.data(id), offset, buf[:n], in.Size)
}

// ReadData returns a regular file's data in r, up to the end of the file, whoever asks.
// It fills what alloc returns, and after an error returns none of that.
func (tx *Tx) ReadData(in *Inode, r content.Range, alloc func(n int) []byte) ([]byte, error) {
	buf := alloc(in.Readable(r.Start, int(r.Len())))
	if err := tx.data(in.ID).Read(r.Start, buf); err != nil {
		return nil, err
	}
	return buf, nil
}

// SalvageData is ReadData that returns damaged pages as zeros, and lists them.
func (tx *Tx) SalvageData(in *Inode, r content.Range) (data []byte, damaged []content.Range, err error) {
	data = make([]byte, in.Readable(r.Start, int(r.Len())))
	damaged, err = tx.data(in.ID).Salvage(r.Start, data)
	return data, damaged, err
}

// HoleEnd returns the end of the hole in which all of r lies, or zero if there is none.
func (tx *Tx) HoleEnd(in *Inode, r content.Range) uint64 {
	if end := tx.data(in.ID).NextStored(r.Start); end >= r.End {
		return end
	}
	return 0
}

// Write stores data at offset.
func (tx *Tx) Write(who vfs.Cred, id vfs.FileID, offset uint64, data []byte) (*Edit, error) {
	in, err := tx.writable(id)
	if err != nil {
		return nil, err
	}
	e := tx.edit(in)
	tx.Use = Use{id.Inode, who, vfs.WriteAccess}
	if err := e.After.ApplyWrite(who, offset, len(data), tx.now()); err != nil {
		return nil, err
	}
	return e, tx.store(&e.After, offset, data)
}

// store writes data within a file's size.
func (tx *Tx) store(in *Inode, offset uint64, data []byte) error {
	in.Version = tx.Stamp()
	in.Used -= tx.data(in.ID).Supersede(content.Span(offset, len(data)), in.Size)
	gained, err := tx.data(in.ID).Write(offset, data, in.Version)
	in.Used += gained
	return err
}

// SetAttr changes a file's attributes.
func (tx *Tx) SetAttr(who vfs.Cred, id vfs.FileID, set *vfs.SetAttr) (*Edit, error) {
	in, err := tx.writable(id)
	if err != nil {
		return nil, err
	}
	e := tx.edit(in)
	oldSize := e.After.Size
	if set.Size != nil {
		tx.Use = Use{id.Inode, who, vfs.WriteAccess}
	}
	if err := e.After.ApplySetAttr(who, set, tx.now()); err != nil {
		return nil, err
	}
	if set.Xattr != nil {
		e.Stream = set.WritesStream()
		if err := tx.changeXattr(&e.After, set.Xattr); err != nil {
			return nil, err
		}
	}
	return e, tx.resized(&e.After, oldSize)
}

// resized makes a file's data agree with its new size.
func (tx *Tx) resized(in *Inode, oldSize uint64) error {
	if in.Size == oldSize {
		return nil
	}
	in.Version = tx.Stamp()
	if in.Size > oldSize {
		return nil
	}
	in.CutAt = in.Version
	lost, err := tx.data(in.ID).Cut(in.Size, in.Version)
	in.Used -= lost
	return err
}

// Flush is a change that a cache has checked and acknowledged already. Its
// parts apply in the order of the fields.
type Flush struct {
	Cut     *uint64         // drop everything from here on
	Extents []content.Range // where Data goes, in order
	Data    []byte
	Attr    *vfs.Attr // the cache's size, mode, NT ACL, owner and times
}

// MaxExtents is the most in one Flush. With vfs.MaxIO it bounds the pages that one writes.
const MaxExtents = 1024

// Apply makes a flushed change to a live regular file.
func (tx *Tx) Apply(inode vfs.Inode, f Flush) error {
	if len(f.Extents) > MaxExtents || len(f.Data) > vfs.MaxIO {
		return vfs.ErrInvalid
	}
	in := tx.Peek(inode)
	if in == nil {
		return vfs.ErrStale
	}
	in = &tx.edit(in).After
	if f.Cut != nil || len(f.Extents) > 0 {
		// The cache's own times follow with its last message. Should that never
		// come, clients must still see that the file changed.
		in.Modify(tx.now())
	}
	if f.Cut != nil {
		if err := tx.setSize(in, min(in.Size, *f.Cut)); err != nil {
			return err
		}
	}
	for _, r := range f.Extents {
		if r.Empty() || r.End > vfs.MaxFileSize || r.Len() > uint64(len(f.Data)) {
			return vfs.ErrInvalid
		}
		in.Size = max(in.Size, r.End)
		if err := tx.store(in, r.Start, f.Data[:r.Len()]); err != nil {
			return err
		}
		f.Data = f.Data[r.Len():]
	}
	if a := f.Attr; a != nil {
		in.Mode, in.UID, in.GID = a.Mode&0o7777, a.UID, a.GID
		in.Atime, in.Mtime, in.Ctime, in.Birth, in.ACL = a.Atime, a.Mtime, a.Ctime, a.Birth, a.ACL
		return tx.setSize(in, min(a.Size, vfs.MaxFileSize))
	}
	return nil
}

func (tx *Tx) setSize(in *Inode, size uint64) error {
	oldSize := in.Size
	in.Size = size
	return tx.resized(in, oldSize)
}

// ChangedSince returns the parts of r in which a live file may differ from its version.
func (tx *Tx) ChangedSince(in *Inode, r content.Range, version uint64) []content.Range {
	if in.RestoredAt > version {
		return []content.Range{r}
	}
	return tx.data(in.ID).ChangedSince(r, version, in.CutAt > version)
}
