package lab

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flexsh/commands"
	"flexsh/fixtures"
	"flexsh/shell"
)

// Definition is the command file that builds a lab.
type Definition struct {
	// Name is a built-in lab's, or a file's without its folder and extension.
	Name   string
	script func() (*shell.Script, error)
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
		return Definition{name, func() (*shell.Script, error) { return shell.Text(name, string(text)) }}, err
	}
	if _, err := os.Stat(name); err != nil {
		return Definition{}, fmt.Errorf("there is no lab %q; name a command file, or one of %s", name, strings.Join(BuiltIn(), ", "))
	}
	base := filepath.Base(name)
	return Definition{strings.TrimSuffix(base, filepath.Ext(base)), func() (*shell.Script, error) { return shell.File(name) }}, nil
}

// build runs a definition. Its output is shown only if it fails.
func (l *Lab) build(ctx context.Context, d Definition) error {
	script, err := d.script()
	if err != nil {
		return err
	}
	var quiet, failures bytes.Buffer
	runner := shell.Runner{Session: commands.NewSession(commands.Options{Lab: l}), Output: &quiet, Messages: &quiet, Errors: &failures}
	if err := runner.Run(ctx, script); err != nil {
		if failures.Len() == 0 {
			return err
		}
		return fmt.Errorf("cannot build the lab %q:%s", d.Name, strings.TrimRight(failures.String(), "\n"))
	}
	return l.change(func(s *state) { s.Built = true })
}
