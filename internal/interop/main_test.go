//go:build interop

package interop

import (
	"os"
	"testing"

	"flexsh/internal/labtest"
)

func TestMain(m *testing.M) { os.Exit(labtest.Build(m)) }
