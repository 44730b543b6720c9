package layout

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestEveryTestNamedAsAGuaranteeExistsWhereThePageSays(t *testing.T) {
	root, declaration := os.DirFS("../.."), regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
	needsInterop := map[string]bool{}
	err := fs.WalkDir(root, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(root, path)
		for _, found := range declaration.FindAllSubmatch(source, -1) {
			needsInterop[string(found[1])] = strings.HasPrefix(path, "internal/interop/")
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	page, err := fs.ReadFile(root, "docs/guarantees.md")
	named := regexp.MustCompile("`((?:Test|Fuzz)\\w+)`(†?)").FindAllStringSubmatch(string(page), -1)
	if len(named) == 0 {
		t.Fatalf("the page names no test: %v", err)
	}
	for _, each := range named {
		if interop, exists := needsInterop[each[1]]; !exists {
			t.Errorf("%s does not exist", each[1])
		} else if interop != (each[2] != "") {
			t.Errorf("%s is marked wrongly: † means that it is in internal/interop", each[1])
		}
	}
}
