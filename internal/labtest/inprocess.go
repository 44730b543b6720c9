package labtest

import "testing"

// Start runs a built-in lab.
func Start(tb testing.TB, name string) *Lab { return Spawn(tb, name).Lab }
