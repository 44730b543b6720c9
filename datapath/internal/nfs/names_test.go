package nfs_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"flexsh/internal/nfs3"
)

func TestNamesAreBytes(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		names := []string{"A", "a", "cafe\u0301", "café", "caf\xe9", "line\nbreak", strings.Repeat("z", 255), "файл", "文件", "😀"}
		for _, name := range names {
			c.write(c.vol, name, name)
		}
		equal(c, c.names(c.vol, "/"), strings.Join(names, " "))
		for _, name := range names {
			equal(c, c.read(c.vol, name), name)
		}
		c.fails(nfs3.ErrNameTooLong, errOf(c.vol.Create(c.ctx, strings.Repeat("z", 256))))
		c.fails(nfs3.ErrNameTooLong, errOf(c.vol.Stat(c.ctx, strings.Repeat("z", 5000))))
		for _, name := range []string{"", ".", "..", "a/b", "a\x00b"} {
			if _, err := c.client.Mkdir(c.ctx, c.vol.Root, name, nfs3.SetAttr{}); err == nil {
				c.Errorf("made a directory named %q", name)
			}
		}
	})
}

func TestCreateModes(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		f := c.write(c.vol, "file", "text")
		c.fails(nfs3.ErrExist, errOf(c.client.Create(c.ctx, c.vol.Root, "file", nfs3.Guarded, nfs3.SetAttr{})))
		equal(c, must(c.client.Create(c.ctx, c.vol.Root, "file", nfs3.Unchecked, nfs3.SetAttr{}))(c).Size, 4)
		emptied := must(c.vol.Create(c.ctx, "file"))(c)
		equal(c, emptied.Handle, f.Handle)
		equal(c, emptied.Size, 0)

		first := must(c.client.CreateExclusive(c.ctx, c.vol.Root, "lock", 1))(c)
		equal(c, must(c.client.CreateExclusive(c.ctx, c.vol.Root, "lock", 1))(c).Handle, first.Handle)
		c.fails(nfs3.ErrExist, errOf(c.client.CreateExclusive(c.ctx, c.vol.Root, "lock", 2)))
		c.fails(nfs3.ErrExist, errOf(c.client.CreateExclusive(c.ctx, c.vol.Root, "file", 0)))
	})
}

func TestLinksAndSpecialFiles(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		link := must(c.client.Symlink(c.ctx, c.vol.Root, "link", "../é\xff"))(c)
		equal(c, link.Type, nfs3.Symlink)
		equal(c, must(c.client.ReadLink(c.ctx, link.Handle))(c), "../é\xff")

		f := c.write(c.vol, "one", "text")
		c.fails(nfs3.ErrInvalid, errOf(c.client.ReadLink(c.ctx, f.Handle)))
		c.ok(c.client.Link(c.ctx, f.Handle, c.vol.Root, "two"))
		equal(c, c.stat(c.vol, "one").Links, 2)
		c.ok(c.vol.Remove(c.ctx, "one"))
		equal(c, c.stat(c.vol, "two").Handle, f.Handle)
		equal(c, c.read(c.vol, "two"), "text")

		device := must(c.client.Mknod(c.ctx, c.vol.Root, "device", nfs3.CharDevice, mode(0o600), 1, 3))(c)
		equal(c, [3]uint32{uint32(device.Type), device.Major, device.Minor}, [3]uint32{uint32(nfs3.CharDevice), 1, 3})
		equal(c, must(c.client.Mknod(c.ctx, c.vol.Root, "pipe", nfs3.FIFO, mode(0o600), 0, 0))(c).Type, nfs3.FIFO)
		c.fails(nfs3.ErrBadType, errOf(c.client.Mknod(c.ctx, c.vol.Root, "dir", nfs3.Directory, mode(0o600), 0, 0)))
	})
}

func TestRenameAndRemove(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		must(c.vol.MkdirAll(c.ctx, "a/b"))(c)
		c.write(c.vol, "a/b/old", "old")
		c.write(c.vol, "new", "new")
		c.ok(c.vol.Rename(c.ctx, "new", "a/b/old"))
		equal(c, c.read(c.vol, "a/b/old"), "new")
		c.fails(nfs3.ErrNotFound, c.vol.Rename(c.ctx, "new", "other"))
		c.fails(nfs3.ErrInvalid, c.vol.Rename(c.ctx, "a", "a/b/c"))
		c.fails(nfs3.ErrNotEmpty, c.vol.Remove(c.ctx, "a/b"))
		c.fails(nfs3.ErrNotDir, c.client.Rmdir(c.ctx, c.stat(c.vol, "a/b").Handle, "old"))
		c.ok(c.vol.Remove(c.ctx, "a/b/old"))
		c.ok(c.vol.Remove(c.ctx, "a/b"))
		equal(c, c.names(c.vol, "a"), "")
	})
}

func TestListingInSmallPagesGivesEachNameOnceWhileNamesGo(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		for _, name := range []string{"j1", "j2", "j3", "j4"} {
			c.addVolume(name, "/vol/"+name)
		}
		for _, plus := range []bool{false, true} {
			for i := range 30 {
				must(c.vol.Create(c.ctx, fmt.Sprint("f", strings.Repeat("-", 3*i))))(c)
			}
			seen := map[string]int{}
			for cookie, eof := uint64(0), false; !eof; {
				page, last, err := c.client.ReadDir(c.ctx, c.vol.Root, cookie, 400, plus)
				c.ok(err)
				for _, e := range page {
					cookie = e.Cookie
					if seen[e.Name]++; e.Name[0] == 'f' {
						equal(c, e.Handle != "", plus)
						c.ok(c.vol.Remove(c.ctx, e.Name))
					}
					equal(c, seen[e.Name], 1)
				}
				eof = last
			}
			equal(c, len(seen), 2+30+4)
		}
		_, _, err := c.client.ReadDir(c.ctx, c.vol.Root, 0, 110, false)
		c.fails(nfs3.ErrTooSmall, err)
	})
}

func TestChangesRunOnceThoughTheConnectionKeepsDropping(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	var workers sync.WaitGroup
	for w := range 8 {
		workers.Go(func() {
			for i := range 10 {
				name := fmt.Sprint(w, "-", i)
				if _, err := c.vol.Mkdir(c.ctx, name); err != nil {
					c.Errorf("mkdir %s: %v", name, err)
				}
				if i%3 == 0 {
					c.client.Disconnect()
				}
				if err := c.client.Rmdir(c.ctx, c.vol.Root, name); err != nil {
					c.Errorf("rmdir %s: %v", name, err)
				}
			}
		})
	}
	workers.Wait()
	equal(c, c.names(c.vol, "/"), "")
}
