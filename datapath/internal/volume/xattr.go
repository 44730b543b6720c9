package volume

import (
	"flexsh/datapath/internal/codec"
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
)

// xattrBase is added to a file's inode to give the data that holds its extended
// attributes an ID. Being data, they count towards the volume's size and are
// shared with snapshots.
const xattrBase = 1 << 62

func (tx *Tx) xattrData(id vfs.FileID) content.File {
	id.Inode += xattrBase
	return tx.data(id)
}

// Xattrs returns a file's extended attributes in name order.
func (tx *Tx) Xattrs(in *Inode) ([]vfs.Xattr, error) {
	if in.XattrBytes == 0 {
		return nil, nil
	}
	encoded := make([]byte, in.XattrBytes)
	if err := tx.xattrData(in.ID).Read(0, encoded); err != nil {
		return nil, err
	}
	list, err := codec.Decode[[]vfs.Xattr](encoded)
	if err != nil {
		return nil, err
	}
	return *list, nil
}

func (tx *Tx) changeXattr(in *Inode, change *vfs.XattrChange) error {
	list, err := tx.Xattrs(in)
	if err == nil {
		list, err = change.Apply(list)
	}
	if err != nil {
		return err
	}
	if tx.dropXattrs(in); len(list) == 0 {
		return nil
	}
	encoded := codec.Encode(&list)
	in.XattrVersion, in.XattrBytes = tx.Stamp(), uint64(len(encoded))
	_, err = tx.xattrData(in.ID).Write(0, encoded, in.XattrVersion)
	return err
}

func (tx *Tx) dropXattrs(in *Inode) {
	if in.XattrBytes != 0 {
		tx.xattrData(in.ID).Punch(content.From(0))
		in.XattrVersion, in.XattrBytes = 0, 0
	}
}
