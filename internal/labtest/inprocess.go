package labtest

import (
	"context"
	"strings"
	"testing"

	"flexsh/internal/lab"
	"flexsh/shell"
)

// Start runs a built-in lab in the test's own process, where the race detector sees it.
func Start(tb testing.TB, name string) *Lab {
	tb.Helper()
	definition, err := lab.Find(name)
	if err != nil {
		tb.Fatal(err)
	}
	options := lab.Options{Dir: tb.TempDir(), Definition: definition}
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
