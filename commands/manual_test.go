package commands

import (
	"flag"
	"os"
	"testing"
)

// update is shared by every test of this folder that keeps a golden file.
var update = flag.Bool("update", false, "rewrite docs/commands.md and the transcripts' output")

func TestReferencePageIsCurrent(t *testing.T) {
	const page = "../docs/commands.md"
	if *update {
		if err := os.WriteFile(page, []byte(reference()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if found, err := os.ReadFile(page); err != nil || string(found) != reference() {
		t.Errorf("%s is not current (%v); run: go test ./commands -run Reference -update", page, err)
	}
}
