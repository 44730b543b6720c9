package labtest

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flexsh/internal/lab"
	"flexsh/shell"
)

// Start runs a built-in lab in the test's own process, where the race detector sees it.
func Start(tb testing.TB, name string) *Lab {
	tb.Helper()
	return start(tb, name, nil)
}

// StartScript is Start for the lab that some commands build. Step, which may be nil, is as in lab.Options.
func StartScript(tb testing.TB, commands string, step func(ctx context.Context, node, label string)) *Lab {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "lab.cmd")
	if err := os.WriteFile(path, []byte(commands), 0o600); err != nil {
		tb.Fatal(err)
	}
	return start(tb, path, step)
}

// Reopen is Start for the lab that a directory holds.
func Reopen(tb testing.TB, dir string) *Lab {
	tb.Helper()
	if lab.DefinitionIn(dir) == "" {
		tb.Fatalf("%s holds no lab that can be read", dir)
	}
	return newLab(tb, dir, &inProcess{options: lab.Options{Dir: dir}})
}

func start(tb testing.TB, name string, step func(ctx context.Context, node, label string)) *Lab {
	tb.Helper()
	definition, err := lab.Find(name)
	if err != nil {
		tb.Fatal(err)
	}
	options := lab.Options{Dir: tb.TempDir(), Definition: definition, Step: step}
	return newLab(tb, options.Dir, &inProcess{options: options})
}

type inProcess struct {
	options lab.Options
	running *lab.Lab // nil while stopped
}

func (p *inProcess) start(ctx context.Context) (err error) {
	p.running, err = lab.Open(ctx, p.options)
	return err
}

func (p *inProcess) stop() error {
	if p.running == nil {
		return nil
	}
	defer func() { p.running = nil }()
	return p.running.Close()
}

func (p *inProcess) exec(ctx context.Context, asJSON bool, text string) (string, error) {
	script, err := shell.Text("", text)
	if err != nil {
		return "", err
	}
	var out, aside strings.Builder
	runner := shell.Runner{Session: p.running.Session(asJSON), Output: &out, Messages: &out, Errors: &aside}
	if asJSON {
		runner.Messages = &aside
	}
	if err := runner.Run(ctx, script); err != nil {
		return out.String() + aside.String(), err
	}
	return out.String(), nil
}
