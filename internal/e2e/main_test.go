package e2e

import (
	"os"
	"testing"

	"flexsh/internal/labtest"
)

func TestMain(m *testing.M) { os.Exit(labtest.Build(m)) }
