package nfs_test

import (
	"fmt"
	"strings"
	"testing"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
)

// withChild mounts the volume "child" at /vol/a/b/child.
func withChild(c *cluster) {
	must(c.vol.MkdirAll(c.ctx, "a/b"))(c)
	c.addVolume("child", "/vol/a/b/child")
}

func TestJunctionsJoinVolumesIntoOneTree(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		withChild(c)
		must(c.root.Mkdir(c.ctx, "vol/a/b/child/dir"))(c)
		c.write(c.root, "vol/a/b/child/dir/file", "deep")
		equal(c, c.read(must(c.client.Mount(c.ctx, "/vol//a/b/child/dir/"))(c), "file"), "deep")
		equal(c, c.names(c.root, "/")+" "+c.names(c.vol, "a/b"), "vol child")
		equal(c, fmt.Sprint(must(c.client.Exports(c.ctx))(c)), "[/ /vol /vol/a/b/child]")

		root, holder, child := c.stat(c.root, "/"), c.stat(c.vol, "a/b"), c.stat(c.vol, "a/b/child")
		equal(c, len(map[uint64]bool{root.FSID: true, holder.FSID: true, child.FSID: true}), 3)
		equal(c, must(c.client.Lookup(c.ctx, child.Handle, ".."))(c), holder)
		equal(c, must(c.client.Lookup(c.ctx, root.Handle, ".."))(c), root)

		c.fails(nfs3.ErrNotFound, errOf(c.client.Mount(c.ctx, "/vol/none")))
		c.fails(nfs3.ErrNotDir, errOf(c.client.Mount(c.ctx, "/vol/a/b/child/dir/file")))
		c.fails(nfs3.ErrCrossDevice, c.vol.Rename(c.ctx, "a/b/child/dir/file", "file"))
		c.fails(nfs3.ErrCrossDevice, c.client.Link(c.ctx, c.stat(c.vol, "a/b/child/dir/file").Handle, c.vol.Root, "file"))

		must(c.client.SetAttr(c.ctx, holder.Handle, mode(0o700)))(c)
		c.fails(nfs3.ErrAccess, errOf(c.vol.As(5, 5).Stat(c.ctx, "a/b/child")))
	})
}

func TestClientsCannotUndoAJunction(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	withChild(c)
	f := c.write(c.vol, "file", "")
	must(c.vol.MkdirAll(c.ctx, "other/b"))(c)

	c.fails(nfs3.ErrExist, errOf(c.vol.Create(c.ctx, "a/b/child")))
	c.fails(nfs3.ErrExist, c.client.Link(c.ctx, f.Handle, c.stat(c.vol, "a/b").Handle, "child"))
	c.fails(nfs3.ErrAccess, c.vol.Remove(c.ctx, "a/b/child"))
	c.fails(nfs3.ErrAccess, c.vol.Rename(c.ctx, "a/b/child", "moved"))
	c.fails(nfs3.ErrAccess, c.vol.Rename(c.ctx, "other", "a/b/child"))
	c.fails(nfs3.ErrNotEmpty, c.vol.Remove(c.ctx, "a/b"))
	c.fails(nfs3.ErrNotEmpty, c.vol.Rename(c.ctx, "other", "a/b"))
	c.fails(nfs3.ErrAccess, c.vol.Rename(c.ctx, "a", "moved"))
	c.ok(c.vol.Remove(c.ctx, "other/b"))

	c.modify("child", func(v *spec.Volume) { v.Junction = spec.Junction{} })
	c.ok(c.vol.Remove(c.ctx, "a/b"))
}

func TestOfflineAndUnmountedVolumesAreOutOfReachUntilTheyReturn(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		c.write(c.vol, "file", "text")
		online := c.volumes["vol"]
		for _, away := range []func(*spec.Volume){
			func(v *spec.Volume) { v.Online = false },
			func(v *spec.Volume) { v.Junction = spec.Junction{} },
		} {
			c.modify("vol", away)
			c.fails(nfs3.ErrStale, errOf(c.vol.Stat(c.ctx, "file")))
			c.fails(nfs3.ErrNotFound, errOf(c.root.Stat(c.ctx, "vol")))
			c.fails(nfs3.ErrNotFound, errOf(c.client.Mount(c.ctx, "/vol")))
			equal(c, c.names(c.root, "/"), "")
			c.modify("vol", func(v *spec.Volume) { *v = online })
			equal(c, c.read(c.vol, "file"), "text")
		}
	})
}

func TestBadJunctionPathsSayWhy(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.write(c.vol, "file", "")
	c.addVolume("off", "/off")
	c.modify("off", func(v *spec.Volume) { v.Online = false })
	for path, want := range map[string]string{
		"relative":                     `starts with "/"`,
		"/":                            "root volume",
		"/vol/":                        `volume "vol" is mounted there`,
		"/vol/file":                    "has a file or directory of that name",
		"/vol/file/x":                  `no directory "/vol/file"`,
		"/none/x":                      `no directory "/none"`,
		"/off/x":                       "offline",
		"/vol/.snapshot/x":             "reserved",
		"/" + strings.Repeat("n", 256): "at most 255 bytes",
	} {
		if _, err := c.front().PlaceJunction(c.ctx, "vs", path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

func TestEachSnapshotIsAReadOnlyFileSystem(t *testing.T) {
	onEitherNode(t, func(c *cluster) {
		for _, name := range []string{"one", "two"} {
			c.write(c.vol, "file", name)
			c.ok(c.nodes[0].CreateSnapshot(c.ctx, "vol", spec.Snapshot{ID: name, Name: name}))
		}
		live, one, two := c.write(c.vol, "file", "live"), c.stat(c.vol, ".snapshot/one/file"), c.stat(c.vol, ".snapshot/two/file")
		equal(c, len(map[uint64]bool{live.FSID: true, one.FSID: true, two.FSID: true}), 3)
		equal(c, c.names(c.vol, ".snapshot"), "one two")
		equal(c, c.read(must(c.client.Mount(c.ctx, "/vol/.snapshot/one"))(c), "file"), "one")
		equal(c, must(c.client.Access(c.ctx, one.Handle, nfs3.AccessRead|nfs3.AccessModify))(c), nfs3.AccessRead)
		c.fails(nfs3.ErrReadOnly, c.client.WriteAt(c.ctx, one.Handle, 0, []byte("x")))
		c.fails(nfs3.ErrCrossDevice, c.client.Link(c.ctx, one.Handle, c.vol.Root, "link"))

		c.modify("vol", func(v *spec.Volume) { v.SnapdirAccess = false })
		c.fails(nfs3.ErrNotFound, errOf(c.vol.Stat(c.ctx, ".snapshot")))
		c.fails(nfs3.ErrStale, errOf(c.client.GetAttr(c.ctx, one.Handle)))
	})
}
