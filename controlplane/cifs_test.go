package controlplane

import (
	"fmt"
	"strings"
	"testing"

	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

func TestNTHashMatchesTheSpecification(t *testing.T) {
	// MS-NLMP 4.2.2.1.2.
	if got := fmt.Sprintf("%x", ntHash("Password")); got != "a4f49c406510bdcab6824ee7c30fd852" {
		t.Errorf("got %s", got)
	}
}

func TestShareNamesAreThoseThatSambaTakesLiterally(t *testing.T) {
	others := []model.Share{{SMBShare: spec.SMBShare{Name: "My Data"}}}
	for _, name := range []string{"data", "Café 2", "hidden$", "-x", "#1", "a.b", strings.Repeat("é", 80)} {
		if err := checkShareName(name, others); err != nil {
			t.Errorf("%q: %v", name, err)
		}
	}
	for _, name := range []string{
		"", " a", "a ", "a  b", "a]", "a\nb", "a\tb", "%U", `a\`, "a/b", "\xff", "a\u202eb", strings.Repeat("a", 81),
		"global", "G lobal", "Homes", "IPC$", "mydata", "MY DATA",
	} {
		if checkShareName(name, others) == nil {
			t.Errorf("%q was accepted", name)
		}
	}
}
