package shell

import (
	"context"
	"fmt"
	"io"
	"strings"

	"flexsh/commands"
	"flexsh/internal/cmdline"
	"flexsh/shell/internal/transcript"
)

// recorder writes a session down as a transcript that can be replayed.
type recorder struct {
	commands.Session
	out    io.Writer
	prompt string
}

// Record returns a session that also writes each command and its output to out, without secrets.
func Record(session commands.Session, out io.Writer) commands.Session {
	return &recorder{Session: session, out: out}
}

func (r *recorder) Run(ctx context.Context, line string, t commands.Terminal) commands.Result {
	if r.prompt == "" {
		r.prompt = r.Session.Run(ctx, "", t).Prompt
	}
	if _, rest, found := cmdline.CutPrompt(line); found {
		r.prompt = strings.TrimSpace(line[:len(line)-len(rest)]) + " "
	}
	watched := &watchedTerminal{Terminal: t}
	result := r.Session.Run(ctx, line, watched)
	if result.Remembered != "" {
		if _, err := fmt.Fprintf(r.out, "%s%s\n%s\n", r.prompt, result.Remembered, transcript.HideSecrets(watched.seen.String())); err != nil {
			t.Print(commands.Failure, fmt.Sprintf("Error: The command was not recorded: %v.\n", err))
			result.Failed = true
		}
	}
	r.prompt = result.Prompt
	return result
}

type watchedTerminal struct {
	commands.Terminal
	seen strings.Builder
}

func (t *watchedTerminal) Print(stream commands.Stream, text string) {
	t.seen.WriteString(text)
	t.Terminal.Print(stream, text)
}

func (t *watchedTerminal) Ask(q commands.Question) (string, error) {
	answer, err := t.Terminal.Ask(q)
	if echo := echoOf(q, answer); echo != "" || q.IsSecret() {
		t.seen.WriteString(q.Prompt + echo + "\n")
	}
	return answer, err
}
