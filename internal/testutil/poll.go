// Package testutil holds what tests in several packages share.
package testutil

import (
	"testing"
	"time"
)

// patience is long because it only bounds a failure: a passing test never waits it out.
const patience = 60 * time.Second

// Eventually polls until done reports true, and fails the test if it never does.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(pause)
	}
}
