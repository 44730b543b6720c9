//go:build interop && linux

package interop

import (
	"testing"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

func TestDisablingUserZeroEndsItsSMBSession(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	origin, _, _ := smbSites(t, lab)
	origin.Run("%s modify -user-name ann -unix-id 0", localUser)
	origin.put(t, "held", []byte("x"))
	origin.hold(t, "held")
	origin.Run("%s modify -user-name ann -is-account-disabled true", localUser)
	testutil.Eventually(t, "the session ends", func() bool { return len(origin.locks("held")) == 0 })
	origin.says(t, "ACCOUNT_DISABLED", "data", "ls")
	origin.says(t, "", "data", "ls", "-U", "bob%"+smbPassword)
}
