package e2e

import (
	"context"
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/nfs3"
)

func TestEachVolumesExportPolicyBindsItsOwnMountedClients(t *testing.T) {
	w := newWorld(t)
	w.origin.Set("/", nfs3.SetAttr{Mode: new(uint32(0o777))})
	w.cache2.Put("file", text)
	const policy = "-vserver vs2 -policyname strict"
	w.cache2.Run("vserver export-policy create %s\nvolume modify %s -policy strict", policy, w.cache2)
	w.fails(nfs3.ErrAccess, errOf(w.cache2.Stat(w.Ctx, "file")))
	w.origin.Holds("file", text)

	w.cache2.Run("vserver export-policy rule create %s -clientmatch 127.0.0.0/8 -rorule sys -rwrule never", policy)
	w.cache2.Holds("file", text)
	w.fails(nfs3.ErrReadOnly, errOf(w.cache2.Create(w.Ctx, "new")))

	w.cache2.Run("vserver export-policy rule modify %s -ruleindex 1 -rwrule sys -anon 70", policy)
	w.cache2.Put("squashed", text)
	equal(w, "the owner of root's file", w.origin.Find("squashed").UID, 70)
	w.fails(nfs3.ErrAccess, w.cache2.WriteFile(w.Ctx, "file", other))

	w.cache2.Run("vserver export-policy rule modify %s -ruleindex 1 -superuser sys", policy)
	w.cache2.Put("file", other)
}

func TestTurningNFSOffHoldsClientsUntilItIsBack(t *testing.T) {
	w := newWorld(t)
	w.cache2.Put("file", text)
	w.cache2.Run("vserver nfs modify -vserver vs2 -v3 disabled")
	w.readWaits(w.cache2, "file")
	w.origin.Holds("file", text)
	w.cache2.Run("vserver nfs modify -vserver vs2 -v3 enabled")
	w.cache2.Holds("file", text)
}

func TestQoSLimitsAVolumesOwnClientsAndNotItsCaches(t *testing.T) {
	w := newWorld(t)
	data := labtest.Data(1, 2*mib)
	f := w.origin.Put("file", nil)
	// At this rate the data would take longer than any test may.
	w.origin.Run("qos policy-group create -policy-group slow -vserver vs1 -max-throughput 1KB/s")
	w.origin.Run("volume modify %s -qos-policy-group slow", w.origin)
	w.cache2.Put("through", data)
	w.cache3.Holds("through", data)
	w.waits(func(ctx context.Context) error { return w.origin.Client.WriteAt(ctx, f, 0, data) })

	w.origin.Run("qos policy-group modify -policy-group slow -max-throughput 2iops")
	w.waits(func(ctx context.Context) error {
		for range 20 {
			if _, err := w.origin.Client.GetAttr(ctx, f); err != nil {
				return err
			}
		}
		return nil
	})
	w.origin.Run("volume modify %s -qos-policy-group none", w.origin)
	w.origin.Holds("through", data)
}
