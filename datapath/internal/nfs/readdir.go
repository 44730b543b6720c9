package nfs

import (
	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs3"
)

const (
	maxListingBytes = 256 << 10
	// The sizes of entries with names of eight bytes say how many to ask a volume for.
	entryBytes     = 4 + 8 + 4 + 8 + 8
	plusEntryBytes = entryBytes + 4 + nfs3.AttrBytes + 4 + 4 + len(namespace.Handle{})
	// listingEndBytes end the list and say whether the directory does too.
	listingEndBytes = 8
)

// readDir serves READDIR and READDIRPLUS. Cookies stay valid for ever, so the
// cookie verifier is always zero.
func readDir(r *request) error {
	plus, perEntry := r.Procedure == nfs3.ProcReadDirPlus, entryBytes
	handle, cookie, _ := r.handleArg(), r.Args.Uint64(), r.Args.Uint64()
	if plus {
		r.Args.Uint32() // a hint at how much of the reply should be names
		perEntry = plusEntryBytes
	}
	room := int(min(r.Args.Uint32(), maxListingBytes))
	dir, err := r.open(handle)
	if err != nil {
		return err
	}
	page, err := dir.List(r.ctx, cookie, room/perEntry+1, plus)
	if err != nil {
		return err
	}

	r.Reserve(room + plusEntryBytes + vfs.MaxName)
	end := len(r.Reply.Buf) + room - listingEndBytes
	r.putOptionalAttr(dir, &page.Dir)
	r.Reply.Uint64(0)
	if len(r.Reply.Buf) > end {
		return nfs3.ErrTooSmall
	}
	for i := range page.Entries {
		before := len(r.Reply.Buf)
		r.putEntry(dir, &page.Entries[i], plus)
		if len(r.Reply.Buf) > end {
			if i == 0 {
				return nfs3.ErrTooSmall
			}
			r.Reply.Buf, page.EOF = r.Reply.Buf[:before], false
			break
		}
	}
	r.Reply.Bool(false)
	r.Reply.Bool(page.EOF)
	return nil
}

func (r *request) putEntry(dir namespace.File, e *vfs.Entry, plus bool) {
	r.Reply.Bool(true)
	r.Reply.Uint64(uint64(e.File.Inode))
	r.Reply.String(e.Name)
	r.Reply.Uint64(e.Cookie)
	if plus {
		r.putOptionalAttr(dir, e.Attr)
		if r.Reply.Bool(e.Attr != nil) {
			r.putHandle(dir, e.File)
		}
	}
}
