package cache

import (
	"context"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// ReadDir implements vfs.FS. It needs every file's attributes to be current
// whether or not they are asked for, since a listing flushes the directory's dirty files.
func (c *Cache) ReadDir(ctx context.Context, who vfs.Cred, dirID vfs.FileID, cookie uint64, limit int, withAttrs bool) (list vfs.Listing, err error) {
	dir := inodeOf(dirID)
	if err := c.awaitClaims(ctx, dir, anyClaim); err != nil {
		return list, err
	}
	cookie = min(cookie, vfs.LastCookie)
	err = retry(ctx, func() error {
		answered := false
		err := c.view(func(t *txn) error {
			list, answered = t.listCached(dir, cookie, limit)
			return nil
		})
		if err == nil && !answered {
			list, err = c.listAtOrigin(ctx, dir, cookie, limit)
		}
		return err
	})
	if err == nil {
		err = list.Dir.CheckDir(who, vfs.MayRead)
	}
	if err != nil {
		return vfs.Listing{}, err
	}
	if !withAttrs || !who.May(&list.Dir, vfs.MayExec) {
		for i := range list.Entries {
			list.Entries[i].Attr = nil
		}
	}
	return list, nil
}

func listingOf(dir *record) vfs.Listing {
	return vfs.Listing{Dir: dir.Attr, Parent: vfs.FileID{Inode: dir.Parent}}
}

func entryOf(name wire.Name) vfs.Entry {
	return vfs.Entry{Name: name.Name, File: vfs.FileID{Inode: name.Inode}, Cookie: name.Cookie}
}

// listCached returns as many entries as the cache can vouch for, and whether that is an answer.
func (t *txn) listCached(dir vfs.Inode, cookie uint64, limit int) (list vfs.Listing, answered bool) {
	r := t.record(dir)
	if !t.usable(r) {
		return list, false
	}
	list = listingOf(r)
	list.Entries = make([]vfs.Entry, 0, min(uint64(limit), r.NameBytes/nameBytes))
	files := make([]*record, 0, cap(list.Entries))
	list.EOF = r.Complete
	for name := range t.namesAfter(dir, cookie) {
		if len(files) >= limit || !r.Complete && name.Cookie > r.Listed {
			list.EOF = false
			break
		}
		list.Entries, files = append(list.Entries, entryOf(name)), append(files, t.record(name.Inode))
	}
	c := t.c
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.env.Clock.Now()
	for i, file := range files {
		if c.usableAt(file, now) {
			list.Entries[i].Attr = &file.Attr
		} else if !file.held() && !c.link.unreachable() {
			list.Entries, list.EOF = list.Entries[:i], false
			break
		}
	}
	return list, list.EOF || len(list.Entries) > 0
}

func (c *Cache) listAtOrigin(ctx context.Context, dir vfs.Inode, cookie uint64, limit int) (list vfs.Listing, err error) {
	_, err = c.askAbout(ctx, dir, &wire.Request{List: &wire.List{Dir: dir, Cookie: cookie}}, func(t *txn, reply *wire.Reply) error {
		t.installListing(reply, dir, &cookie)
		items := make(map[vfs.Inode]*wire.Item, len(reply.Items))
		for i := range reply.Items {
			items[reply.Items[i].Attr.ID.Inode] = &reply.Items[i]
		}
		list = listingOf(recordOf(items[dir]))
		list.EOF = reply.EOF && len(reply.Names) <= limit
		for _, name := range reply.Names[:min(limit, len(reply.Names))] {
			e := entryOf(name)
			if item := items[name.Inode]; item != nil && !item.Yours {
				e.Attr = &item.Attr
			} else if r := t.record(name.Inode); r.held() && t.usable(r) {
				e.Attr = &r.Attr
			}
			list.Entries = append(list.Entries, e)
		}
		return nil
	})
	return list, err
}
