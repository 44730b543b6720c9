package nfsv4

import (
	"cmp"
	"context"
	"errors"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs4"
)

const (
	maxListingBytes = 256 << 10
	// The sizes of entries with short names say how many to ask a volume for.
	entryBytes, fullEntryBytes = 48, 160
	// listingEndBytes end the list and say whether the directory does too.
	listingEndBytes = 8
	// junctionPatience is how long one listing waits for the volumes mounted in it.
	junctionPatience = time.Second
)

// knownByName are the attributes that an entry has without its file being looked at.
var knownByName = nfs4.BitmapOf(nfs4.AttrReadError, nfs4.AttrFileID, nfs4.AttrMountedOn)

// readDir needs no cookie verifier, because cookies stay valid for ever.
func readDir(c *compound) error {
	cookie, _, _, asked := c.Args.Uint64(), c.Args.Uint64(), c.Args.Uint32(), c.Args.Uint32()
	want, badAttrs := c.wantedArg()
	room, tooBig := c.room(2 * listingEndBytes)
	switch err := cmp.Or(c.admit(), badAttrs, tooBig); {
	case err != nil:
		return err
	case cookie != 0 && cookie < vfs.FirstCookie:
		return nfs4.ErrBadCookie
	}
	tooSmall := error(nfs4.ErrTooSmall)
	if int64(asked) > int64(room) {
		_, tooSmall = c.room(room + 1)
	}
	room = min(room, int(min(asked, maxListingBytes)))
	withAttrs, perEntry := !want.Without(knownByName).IsEmpty(), entryBytes
	if withAttrs {
		perEntry = fullEntryBytes
	}
	// The cookies below the first are those of "." and "..", which NFSv4 leaves out.
	page, err := c.current.List(c.ctx, max(cookie, vfs.FirstCookie-1), room/perEntry+1, withAttrs)
	if err != nil {
		return err
	}
	c.current.attr = &page.Dir
	if room < 2*listingEndBytes {
		return tooSmall
	}
	patient, cancel := context.WithTimeout(c.ctx, junctionPatience)
	defer cancel()
	c.Reserve(room)
	end := len(c.Reply.Buf) + room - listingEndBytes
	c.Reply.Uint64(0)
	for i := range page.Entries {
		before := len(c.Reply.Buf)
		if err := c.putEntry(patient, &page.Entries[i], want, withAttrs); err != nil {
			return err
		}
		if len(c.Reply.Buf) > end {
			if i == 0 {
				return tooSmall
			}
			c.Reply.Buf, page.EOF = c.Reply.Buf[:before], false
			break
		}
	}
	c.Reply.Bool(false)
	c.Reply.Bool(page.EOF)
	return nil
}

// putEntry reports a file that is out of reach in its own entry if the client
// allows that, so that the rest of the directory can be listed.
func (c *compound) putEntry(patient context.Context, e *vfs.Entry, want nfs4.Bitmap, withAttrs bool) error {
	s := subject{File: c.current.File, attr: e.Attr}
	s.ID = e.File
	if withAttrs && e.Attr == nil {
		f, attr, err := c.lookAt(patient, e, want.Has(nfs4.AttrReadError))
		switch {
		case errors.Is(err, vfs.ErrNotFound):
			return nil // it was removed just now
		case err == nil:
			s.File, s.attr = f, &attr
		case want.Has(nfs4.AttrReadError):
			s.failure, want = c.statusOf(err), want.And(knownByName)
		default:
			return err
		}
	}
	c.Reply.Bool(true)
	c.Reply.Uint64(e.Cookie)
	c.Reply.String(e.Name)
	return c.putAttrs(&s, want)
}

// lookAt finds the attributes of an entry that was listed without them.
func (c *compound) lookAt(patient context.Context, e *vfs.Entry, mayFail bool) (namespace.File, vfs.Attr, error) {
	switch isJunction := e.Cookie > vfs.LastCookie; {
	case !mayFail:
		return c.current.Lookup(c.ctx, e.Name)
	case isJunction:
		return c.current.Lookup(patient, e.Name)
	case !c.current.May(c.current.attr, vfs.MayExec):
		return namespace.File{}, vfs.Attr{}, vfs.ErrAccess
	}
	return namespace.File{}, vfs.Attr{}, nfs4.ErrDelay
}
