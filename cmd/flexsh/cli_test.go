package main

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/diff"

	"flexsh/commands"
	"flexsh/internal/cmdline"
	"flexsh/internal/console"
)

var update = flag.Bool("update", false, "rewrite the output in testdata/cli")

// typist is a person at a terminal of some width, who answers yes.
type typist struct {
	strings.Builder
	columns int
}

func (t *typist) Print(_ commands.Stream, text string) { t.WriteString(text) }
func (*typist) Progress(string)                        {}
func (t *typist) Size() (columns, rows int)            { return t.columns, 0 }

func (t *typist) Ask(q commands.Question) (string, error) {
	t.WriteString(q.Prompt + "y\n")
	return "y", nil
}

var jobID = regexp.MustCompile(`\[Job \d+\]`)

// TestShellTranscripts types the commands of each file in testdata/cli, and wants every
// prompt and every space as printed. A file whose name begins with "wide" gets a wide terminal.
func TestShellTranscripts(t *testing.T) {
	t.Parallel()
	d, err := startDaemon("testdata/cli.cmd", t.TempDir())
	ok(t, err)
	defer func() { ok(t, d.stop()) }()
	files, err := filepath.Glob("testdata/cli/*.txt")
	if len(files) == 0 {
		t.Fatal("there are no transcripts", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			session, conn, err := console.Attach(t.Context(), d.dir, false)
			ok(t, err)
			defer conn.Close()
			screen := &typist{columns: 80}
			if strings.HasPrefix(filepath.Base(file), "wide") {
				screen.columns = 132
			}
			want, state := contents(t, file), session.Run(t.Context(), "", screen)
			for line := range strings.Lines(want) {
				if _, command, found := cmdline.CutPrompt(strings.TrimSpace(line)); found {
					screen.WriteString(state.Prompt + command + "\n")
					state = session.Run(t.Context(), command, screen)
					screen.WriteString("\n")
				} else if strings.HasPrefix(line, "# ") {
					screen.WriteString(line)
				}
			}
			got := jobID.ReplaceAllString(strings.TrimRight(screen.String(), "\n")+"\n", "[Job N]")
			if *update {
				ok(t, os.WriteFile(file, []byte(got), 0o644))
			} else if got != want {
				t.Errorf("if this is meant, run: go test ./cmd/flexsh -run ShellTranscripts -update\n%s", diff.Diff(file, []byte(want), "this run", []byte(got)))
			}
		})
	}
}
