package nfs_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"flexsh/datapath/spec"
	"flexsh/internal/nfs3"
	"flexsh/internal/testutil"
)

func (c *cluster) awaitWait(what string) {
	c.Helper()
	testutil.Eventually(c, "the client waits for "+what, func() bool {
		return slices.ContainsFunc(c.front().Waits(), func(w spec.Wait) bool {
			return w.Client == c.client.LocalAddr().String() && strings.Contains(w.For, what)
		})
	})
}

func TestExportPolicyBindsHandlesThatClientsAlreadyHold(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	f := c.write(c.vol, "file", "text")

	c.export("vol", rule(func(r *spec.ExportRule) { r.ReadWrite = []spec.Flavor{spec.FlavorNever} }))
	equal(c, c.read(c.vol, "file"), "text")
	equal(c, must(c.client.Access(c.ctx, f.Handle, nfs3.AccessRead|nfs3.AccessModify))(c), nfs3.AccessRead)
	for _, err := range []error{
		c.client.WriteAt(c.ctx, f.Handle, 0, []byte("x")),
		errOf(c.client.SetAttr(c.ctx, f.Handle, mode(0))),
		errOf(c.vol.Mkdir(c.ctx, "dir")),
		c.vol.Remove(c.ctx, "file"),
		c.vol.Rename(c.ctx, "file", "other"),
		c.client.Link(c.ctx, f.Handle, c.vol.Root, "other"),
	} {
		c.fails(nfs3.ErrReadOnly, err)
	}

	c.export("vol", nil)
	c.fails(nfs3.ErrAccess, errOf(c.client.GetAttr(c.ctx, f.Handle)))
	c.fails(nfs3.ErrAccess, errOf(c.root.Stat(c.ctx, "vol")))
	equal(c, fmt.Sprint(must(c.client.Exports(c.ctx))(c)), "[/]")
}

func TestMountNeedsEveryPolicyOnThePath(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.export("root", nil)
	c.fails(nfs3.ErrAccess, errOf(c.client.Mount(c.ctx, "/vol")))
	c.fails(nfs3.ErrAccess, errOf(c.client.Mount(c.ctx, "/no-such-name")))
	c.fails(nfs3.ErrAccess, errOf(c.client.Lookup(c.ctx, c.vol.Root, "..")))
}

func TestRootAndAnonymousClientsAreSquashed(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	secret := c.write(c.vol, "secret", "")
	must(c.client.SetAttr(c.ctx, secret.Handle, mode(0o660)))(c)
	c.export("vol", rule(func(r *spec.ExportRule) {
		r.Superuser, r.AnonUID, r.AllowSUID = []spec.Flavor{spec.FlavorNone}, 70, false
	}))
	equal(c, c.write(c.vol, "root's", "").UID, 70)
	equal(c, c.write(c.vol.As(5, 5), "user's", "").UID, 5)
	c.fails(nfs3.ErrAccess, errOf(c.vol.ReadFile(c.ctx, "secret")))

	f := must(c.client.Anonymous().Create(c.ctx, c.vol.Root, "nobody's", nfs3.Guarded, mode(0o6755)))(c)
	equal(c, [2]uint32{f.UID, f.Mode}, [2]uint32{70, 0o755})
	equal(c, must(c.client.SetAttr(c.ctx, f.Handle, mode(0o4700)))(c).Mode, 0o700)
}

func TestMountedClientsWaitWhileNFSIsOff(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.vserver.NFSv3 = false
	c.ready()
	c.fails(nfs3.ErrAccess, errOf(c.client.Mount(c.ctx, "/vol")))
	written := make(chan error, 1)
	go func() { written <- c.vol.WriteFile(c.ctx, "file", []byte("text")) }()
	c.awaitWait(`Vserver "vs"`)
	c.vserver.NFSv3 = true
	c.ready()
	c.ok(<-written)
	equal(c, len(c.front().Waits()), 0)
}

func (c *cluster) limit(g spec.QoSGroup, volumes ...string) {
	c.front().SetQoSGroup(g)
	for _, name := range volumes {
		c.modify(name, func(v *spec.Volume) { v.QoSGroup = g.Name })
	}
}

// takesAtLeast holds on any machine, since load only adds time.
func (c *cluster) takesAtLeast(want time.Duration, work func()) {
	c.Helper()
	start := time.Now()
	work()
	if took := time.Since(start); took < want {
		c.Errorf("took %v, want at least %v", took, want)
	}
}

func TestQoSLimitsOperationsAndBytes(t *testing.T) {
	t.Parallel()
	c := start(t, 1)
	c.limit(spec.QoSGroup{Name: "g", MaxIOPS: 100}, "vol")
	c.takesAtLeast(250*time.Millisecond, func() {
		for range 40 {
			must(c.client.GetAttr(c.ctx, c.vol.Root))(c)
		}
	})
	c.limit(spec.QoSGroup{Name: "g", MaxBytesPerSecond: 1e6})
	c.takesAtLeast(250*time.Millisecond, func() { c.write(c.vol, "file", strings.Repeat("x", 400_000)) })
	c.takesAtLeast(250*time.Millisecond, func() { c.read(c.vol, "file") })
}

func TestOnlyASharedGroupMakesOneVolumePayForAnother(t *testing.T) {
	t.Parallel()
	for _, shared := range []bool{false, true} {
		c := start(t, 1)
		f := c.write(c.vol, "file", "")
		c.limit(spec.QoSGroup{Name: "slow", MaxBytesPerSecond: 1, Shared: shared}, "vol", "root")
		ctx, cancel := context.WithCancel(c.ctx)
		written := make(chan error, 1)
		go func() { written <- c.client.WriteAt(ctx, f.Handle, 0, make([]byte, 1<<20)) }()
		c.awaitWait(`QoS policy group "slow"`)
		cancel()
		equal(c, errors.Is(<-written, context.Canceled), true)

		if !shared {
			must(c.client.GetAttr(c.ctx, c.root.Root))(c)
			continue
		}
		ctx, cancel = context.WithTimeout(c.ctx, 200*time.Millisecond)
		equal(c, errors.Is(errOf(c.client.GetAttr(ctx, c.root.Root)), context.DeadlineExceeded), true)
		cancel()
	}
}
