package shell

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"regexp"
	"strings"

	"flexsh/commands"
	"flexsh/internal/safe"
	"flexsh/shell/internal/source"
	"flexsh/shell/internal/transcript"
)

// Transcript is a session as a manual prints it.
type Transcript struct {
	name  string
	steps []transcript.Step
	end   []string // the prose after the last command
	lab   string
}

var labComment = regexp.MustCompile(`^\s*(?:<!--|//|#)\s*lab:\s*([\w-]+)`)

// ReadTranscript reads a transcript from r, or if that is nil from the file with the name.
func ReadTranscript(name string, r io.Reader) (*Transcript, error) {
	read := source.ReadFile
	if r != nil {
		read = func(name string) ([]string, error) { return source.ReadAll(name, r) }
	}
	lines, err := read(name)
	if err != nil {
		return nil, err
	}
	t := &Transcript{name: name}
	for i, line := range lines {
		if m := labComment.FindStringSubmatch(line); m != nil && t.lab == "" {
			t.lab, lines[i] = m[1], ""
		}
	}
	if t.steps, t.end = transcript.Parse(lines); len(t.steps) == 0 {
		return nil, fmt.Errorf(`%s has no line that begins with a prompt such as "cluster1::> "; run a plain command file with "flexsh %[1]s"`, name)
	}
	return t, nil
}

// Lab returns the built-in lab that a comment such as "<!-- lab: docs -->" names, or "".
func (t *Transcript) Lab() string { return t.lab }

// Replayer runs transcripts in a session, and prints them as they turn out.
type Replayer struct {
	Session     commands.Session
	Out, Errors io.Writer
	// Compare also holds each command's output against the transcript's.
	Compare bool
	// Prose prints the text between commands.
	Prose bool
	// Pause, if set, is called before each command; an error ends the replay.
	Pause func() error

	// printed is the passphrase that the transcript shows, and generated the one of this run.
	printed, generated string
	// invented is typed where the transcript hides a secret that nothing generated.
	invented string
}

// Replay runs a transcript. It stops where a command's success differs from the
// transcript's, goes on past output that differs, and returns ErrFailed for either.
func (r *Replayer) Replay(ctx context.Context, t *Transcript) (err error) {
	complain := func(step transcript.Step, format string, args ...any) {
		fmt.Fprintf(r.Errors, "%s:%d: %s\n", t.name, step.Line, fmt.Sprintf(format, args...))
		err = ErrFailed
	}
	for _, step := range t.steps {
		for _, name := range step.Placeholders() {
			complain(step, "replace the placeholder %s with a real value", safe.Lines(name))
		}
	}
	if err != nil {
		return err
	}
	for _, step := range t.steps {
		r.printProse(step.Prose)
		result, output, pauseErr := r.run(ctx, step)
		switch {
		case pauseErr != nil:
			return pauseErr
		case ctx.Err() != nil:
			return ctx.Err()
		case result.Failed && !step.ShowsError():
			complain(step, "the command failed, and the transcript shows no error")
			return err
		case !result.Failed && step.ShowsError():
			complain(step, "the command succeeded, and the transcript shows an error")
			return err
		}
		if r.Compare {
			if diff := step.Diff(output); diff != "" {
				complain(step, "the output differs:\n%s", safe.Lines(diff))
			}
		}
	}
	r.printProse(t.end)
	return err
}

func (r *Replayer) printProse(lines []string) {
	if text := strings.TrimSpace(strings.Join(lines, "\n")); r.Prose && text != "" {
		fmt.Fprint(r.Out, safe.Lines(strings.ReplaceAll(text, "\n\n\n", "\n\n"))+"\n\n")
	}
}

// current puts this run's passphrase, and the peer name made from it, in place of the transcript's.
func (r *Replayer) current(text string) string {
	const suffix = 4
	if len(r.printed) < suffix || len(r.generated) < suffix {
		return text
	}
	return strings.NewReplacer(r.printed, r.generated, "Clus_"+r.printed[len(r.printed)-suffix:], "Clus_"+r.generated[len(r.generated)-suffix:]).Replace(text)
}

func (r *Replayer) run(ctx context.Context, step transcript.Step) (result commands.Result, output string, err error) {
	if fmt.Fprint(r.Out, safe.Lines(step.Prompt+step.Command)); r.Pause == nil {
		fmt.Fprintln(r.Out)
	} else if err := r.Pause(); err != nil {
		return result, "", err
	}
	t := &replayTerminal{Replayer: r, answers: step.Answers(), secrets: step.Secrets()}
	result = r.Session.Run(ctx, step.Prompt+r.current(step.Command), t)
	if output = t.seen.String(); output != "" {
		fmt.Fprintln(r.Out)
	}
	if generated := transcript.Passphrase([]string{output}); generated != "" {
		r.printed, r.generated = transcript.Passphrase(step.Output), generated
	}
	return result, output, nil
}

type replayTerminal struct {
	*Replayer
	answers, secrets []string
	seen             strings.Builder
}

func (t *replayTerminal) Print(_ commands.Stream, text string) {
	fmt.Fprint(io.MultiWriter(t.Out, &t.seen), text)
}

func (*replayTerminal) Progress(string) {}

func (*replayTerminal) Size() (columns, rows int) { return 0, 0 }

// Ask answers as the transcript did. Guides often leave a question out, and then went on, so the default is yes.
func (t *replayTerminal) Ask(q commands.Question) (string, error) {
	shown, answer := &t.answers, "y"
	if q.IsSecret() {
		if t.invented == "" {
			t.invented = rand.Text() + "a1"
		}
		if shown, answer = &t.secrets, t.invented; q.Kind == commands.Passphrase && t.generated != "" {
			answer = t.generated
		}
	}
	if len(*shown) > 0 {
		if typed := (*shown)[0]; strings.Trim(typed, "*x•") != "" && typed[0] != '<' {
			answer = t.current(typed)
		}
		*shown = (*shown)[1:]
	}
	t.Print(commands.Message, q.Prompt+echoOf(q, answer)+"\n")
	return answer, nil
}
