//go:build interop

package interop

import (
	"os"
	"testing"
)

func TestKernelLocksThroughNLMOnRealNodes(t *testing.T) {
	if ranElsewhere(t) {
		return
	}
	n := deploy(t)
	script, err := os.ReadFile("testdata/nlm.sh")
	if err != nil {
		t.Fatal(err)
	}
	n.client(n.hosts[clientHost].addr, string(script))
}
