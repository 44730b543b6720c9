package lab

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flexsh/commands"
	"flexsh/fixtures"
	"flexsh/internal/cmdline"
	"flexsh/internal/hosting"
	"flexsh/shell"
)

// Definition is the command file that builds a lab.
type Definition struct {
	// Name is a built-in lab's, or a file's without its folder and extension.
	Name string
	// source is the name that errors give. With only a Name, a definition can open a lab but not build one.
	source, text string
	// digest tells one file's text from another's. A built-in lab has none.
	digest string
}

// BuiltIn returns the names of the built-in labs.
func BuiltIn() (names []string) {
	paths, _ := fs.Glob(fixtures.Files, "labs/*.cmd") // the pattern is well formed
	for _, path := range paths {
		names = append(names, strings.TrimSuffix(filepath.Base(path), ".cmd"))
	}
	return names
}

// Find returns a built-in lab, or else the one in a file.
func Find(name string) (Definition, error) {
	if slices.Contains(BuiltIn(), name) {
		text, err := fs.ReadFile(fixtures.Files, "labs/"+name+".cmd")
		return Definition{Name: name, source: name, text: string(text)}, err
	}
	file, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return Definition{}, fmt.Errorf("there is no lab %q; name a command file, or one of %s", name, strings.Join(BuiltIn(), ", "))
	} else if err != nil {
		return Definition{}, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, cmdline.MaxFile+1))
	base := filepath.Base(name)
	return Definition{cmp.Or(strings.TrimSuffix(base, filepath.Ext(base)), base), name, string(text), fmt.Sprintf("%x", sha256.Sum256(text))}, err
}

// DiffersFrom reports whether the lab in a directory was built from other commands under the same name.
func (d Definition) DiffersFrom(dir string) bool {
	s, err := loadState(dir)
	return err == nil && s.Built && d.source != "" && s.Definition == d.Name && s.Digest != d.digest
}

// build runs a definition. Its output is shown only if it fails.
func (l *Lab) build(ctx context.Context, d Definition) error {
	script, err := shell.Text(d.source, d.text)
	if err != nil {
		return err
	}
	var quiet, failures bytes.Buffer
	runner := shell.Runner{Session: commands.NewConsole(hosting.Console{Lab: l}, false), Output: &quiet, Messages: &quiet, Errors: &failures}
	if err := runner.Run(ctx, script); err != nil {
		if failures.Len() == 0 {
			return err
		}
		return fmt.Errorf("cannot build the lab %q:%s", d.Name, strings.TrimRight(failures.String(), "\n"))
	}
	return l.change(func(s *state) { s.Built = true })
}
