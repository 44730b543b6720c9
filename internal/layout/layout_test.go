// Package layout checks the shape of the repository.
package layout

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "flexsh/"

// mayImport lists what each folder's product code may import besides its own
// packages and the leaves under internal/. cmd and the assemblers may import anything.
var mayImport = map[string][]string{
	"shell":        {"commands", "fixtures"},
	"commands":     {"controlplane", "datapath/spec", "datapath/export", "fixtures"},
	"controlplane": {"raftstore", "datapath/spec", "datapath/export"},
	"raftstore":    nil,
	"datapath":     nil,
	"fixtures":     nil,
}

// confined maps a library to the one folder that may use it.
var confined = map[string]string{
	"github.com/hashicorp/raft":         "raftstore",
	"github.com/hashicorp/raft-boltdb":  "raftstore",
	"github.com/c-bata/go-prompt":       "shell",
	"github.com/olekukonko/tablewriter": "commands",
}

func within(pkg, folder string) bool { return pkg == folder || strings.HasPrefix(pkg, folder+"/") }

func folderOf(pkg string) string {
	folder, _, _ := strings.Cut(pkg, "/")
	return folder
}

// productFiles parses each package's files other than tests, for every platform.
func productFiles(t *testing.T, mode parser.Mode) map[string][]*ast.File {
	t.Helper()
	root, files := os.DirFS("../.."), map[string][]*ast.File{}
	err := fs.WalkDir(root, ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && name != "." && (d.Name() == "testdata" || d.Name()[0] == '.') {
			return fs.SkipDir
		}
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, mode)
		files[path.Dir(name)] = append(files[path.Dir(name)], file)
		return err
	})
	if err != nil || len(files["datapath"]) == 0 {
		t.Fatalf("cannot read the source tree: %v", err)
	}
	return files
}

func productImports(t *testing.T) map[string][]string {
	t.Helper()
	imports := map[string][]string{}
	for pkg, files := range productFiles(t, parser.ImportsOnly) {
		for _, file := range files {
			for _, spec := range file.Imports {
				imported, _ := strconv.Unquote(spec.Path.Value) // the parser has checked it
				imports[pkg] = append(imports[pkg], imported)
			}
		}
	}
	return imports
}

// violations follows imports through internal/, so that a helper there cannot
// carry a folder to one that it may not import.
func violations(imports map[string][]string) (found []string) {
	for pkg := range imports {
		allowed, ruled := mayImport[folderOf(pkg)]
		if !ruled {
			continue
		}
		allowed = append([]string{folderOf(pkg)}, allowed...)
		for queue, i := []string{pkg}, 0; i < len(queue); i++ {
			for _, imported := range imports[queue[i]] {
				local, ours := strings.CutPrefix(imported, module)
				switch {
				case !ours || slices.Contains(queue, local):
				case folderOf(local) == "internal":
					queue = append(queue, local)
				case !slices.ContainsFunc(allowed, func(a string) bool { return within(local, a) }):
					found = append(found, pkg+" reaches "+local+" in "+queue[i])
				}
			}
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}

func TestImportsPointOneWay(t *testing.T) {
	for _, v := range violations(productImports(t)) {
		t.Error(v)
	}
}

func TestWrongWayImportsAreFound(t *testing.T) {
	got := violations(map[string][]string{
		"controlplane":   {"flexsh/datapath/spec", "flexsh/datapath", "flexsh/internal/clock"},
		"datapath":       {"flexsh/datapath/spec", "flexsh/internal/node"},
		"internal/node":  {"flexsh/controlplane"},
		"internal/clock": {"time"},
	})
	want := []string{"controlplane reaches datapath in controlplane", "datapath reaches controlplane in internal/node"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLibrariesStayInTheirFolders(t *testing.T) {
	for pkg, imports := range productImports(t) {
		for _, imported := range imports {
			if imported == "C" {
				t.Errorf("%s uses cgo", pkg)
			}
			for library, owner := range confined {
				if within(imported, library) && !within(pkg, owner) {
					t.Errorf("%s imports %s, which belongs in %s", pkg, imported, owner)
				}
			}
		}
	}
}

func TestEveryGoPackageIsInAKnownFolder(t *testing.T) {
	for pkg := range productImports(t) {
		folder := folderOf(pkg)
		if _, ruled := mayImport[folder]; !ruled && folder != "cmd" && folder != "internal" {
			t.Errorf("%s lies outside the folders that have import rules", pkg)
		}
	}
}
