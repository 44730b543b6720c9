package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfs4"
	"flexsh/internal/nfs4client"
)

const readWrite = nfs4client.Read | nfs4client.Write

// open opens a file at a site by NFSv4.1, as a client of its own.
func (w *world) open(s *labtest.Site, path string, access, deny uint32) (*nfs4client.File, error) {
	client, err := nfs4client.Dial(w.Ctx, s.Endpoint(s.Vserver), fmt.Sprint(s.Volume, path, access, deny))
	if err != nil {
		return nil, err
	}
	w.Cleanup(client.Close)
	return client.Open(w.Ctx, "/"+s.Volume+"/"+path, access, deny)
}

func (w *world) opened(s *labtest.Site, path string, access, deny uint32) *nfs4client.File {
	w.Helper()
	f, err := w.open(s, path, access, deny)
	w.OK(err)
	return f
}

// lengthenLeases keeps the NFSv4 clients, which renew only by being used, from expiring on a busy machine.
func (w *world) lengthenLeases() {
	w.Helper()
	for _, s := range w.sites() {
		s.Run("vserver nfs modify -vserver %s -v4-lease-seconds 179 -v4-grace-seconds 180", s.Vserver)
	}
}

// awaitLocks waits until "vserver locks show" prints some words.
func (w *world) awaitLocks(s *labtest.Site, words string) {
	w.Helper()
	w.eventually("the locks include "+words, func() bool {
		return strings.Contains(strings.Join(strings.Fields(s.Run("vserver locks show %s", s)), " "), words)
	})
}

func TestLocksAndOpensAcrossSites(t *testing.T) {
	w := newWorld(t)
	w.lengthenLeases()
	w.origin.Refuses("longer than the lease", "vserver nfs modify -vserver vs1 -v4-grace-seconds 60")

	// CLOSE starts the flush.
	file := w.opened(w.cache2, "file", readWrite, 0)
	w.OK(file.WriteAt(w.Ctx, 0, []byte("text")))
	equal(w, "dirty files", len(w.dirtyFiles(w.cache2)), 1)
	w.OK(file.Close(w.Ctx))
	w.eventually("the file is flushed", func() bool { return len(w.dirtyFiles(w.cache2)) == 0 })

	// A lock outlasts its XLD, and a power loss at the cache and the origin.
	file = w.opened(w.cache2, "file", readWrite, 0)
	w.local(w.cache2, func() { w.OK(file.Lock(w.Ctx, nfs4.WriteLock, 10, 5)) })
	atOrigin, atCache3 := w.opened(w.origin, "file", readWrite, 0), w.opened(w.cache3, "file", readWrite, 0)
	for range 2 {
		w.fails(nfs4.ErrDenied, atOrigin.Lock(w.Ctx, nfs4.ReadLock, 14, 1))
		w.fails(nfs4.ErrDenied, atCache3.Lock(w.Ctx, nfs4.ReadLock, 0, 11))
		w.powerCycle(w.cache2, w.origin)
	}
	w.OK(errors.Join(file.WriteAt(w.Ctx, 0, []byte("more")), file.Lost))
	w.OK(atCache3.Lock(w.Ctx, nfs4.ReadLock, 0, 10))
	w.awaitLocks(w.cache2, "/cache2/file - nfsv4.1 byte-range 127.0.0.1 Bytelock Offset(Length): 10 (5); Exclusive: true; State: granted")
	w.awaitLocks(w.cache3, "/cache3/file - nfsv4.1 share-level 127.0.0.1 Sharelock Mode: read_write-deny_none")
	w.awaitLocks(w.origin, "flexcache byte-range cluster2 Bytelock Offset(Length): 10 (5); Exclusive: true; Holder: cache cache2 in vs2, connected")
	w.awaitLocks(w.origin, "flexcache sld cluster3")

	// An administrator breaks locks at their cache, or at the origin.
	w.cache2.Refuses("no such lock", "vserver locks break %s -path /cache2/file -protocol nlm", w.cache2)
	w.cache2.Run("vserver locks break %s -path /cache2/file -client-address 127.0.0.1", w.cache2)
	w.fails(nfs4.ErrAdminRevoked, file.WriteAt(w.Ctx, 0, []byte("late")))
	w.OK(atOrigin.Lock(w.Ctx, nfs4.WriteLock, 10, 5))
	w.origin.Run("vserver locks break { -protocol flexcache }")
	w.OK(atOrigin.Lock(w.Ctx, nfs4.WriteLock, 0, 10))
	w.awaitEvent(w.cache3, "flexcache.locks.revoked")
	w.fails(nfs4.ErrAdminRevoked, errOf(atCache3.ReadAt(w.Ctx, 0, 1)))
	w.everywhere("file", []byte("more"))
}

func TestGlobalFileLockingEnforcesDenyReadEverywhere(t *testing.T) {
	w := newWorld(t)
	w.lengthenLeases()
	w.origin.Put("file", []byte("text"))
	holder := w.opened(w.cache2, "file", nfs4client.Read, nfs4client.Read)
	w.fails(nfs3.ErrAccess, errOf(w.cache2.ReadFile(w.Ctx, "file")))
	w.cache3.Holds("file", []byte("text"))
	w.OK(holder.Close(w.Ctx))

	const enable = "volume flexcache origin config modify -origin-vserver vs1 -origin-volume vol1 -is-global-file-locking-enabled true"
	w.origin.Run(enable)
	equal(w, "the cache's setting", field[bool](w, w.cache3, "volume flexcache show", "is-global-file-locking-enabled"), true)
	const create = "volume flexcache create -vserver vs2 -volume more -origin-vserver vs1 -origin-volume vol1 -size 1GB"
	w.cache2.Refuses("all must agree", create)
	w.cache2.Run(create + " -is-global-file-locking-enabled true")

	holder = w.opened(w.cache2, "file", nfs4client.Read, nfs4client.Read)
	for _, s := range w.sites() {
		w.fails(nfs3.ErrAccess, errOf(s.ReadFile(w.Ctx, "file")))
		w.fails(nfs4.ErrShareDenied, errOf(w.open(s, "file", nfs4client.Read, 0)))
	}
	w.OK(holder.Close(w.Ctx))
	w.everywhere("file", []byte("text"))

	w.origin.Run("lab node halt -node cluster3-01")
	w.eventually("the origin misses the cache", func() bool {
		return strings.Contains(w.origin.Run("volume flexcache connection-status show"), "disconnected")
	})
	w.origin.Refuses("not connected", "%s", strings.Replace(enable, "true", "false", 1))
}
