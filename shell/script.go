// Package shell holds the front ends of a command session: the prompt, scripts,
// transcripts and SSH.
package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"flexsh/commands"
	"flexsh/internal/cmdline"
	"flexsh/shell/internal/source"
)

// ErrFailed reports that a command failed, and has said why.
var ErrFailed = errors.New("a command failed")

// answerGrace is how long a question waits for a pipe's next line.
const answerGrace = 2 * time.Second

// Script is a run of lines.
type Script struct {
	name  string
	lines []string // read and not yet used
	more  <-chan scanned
	err   error // what ended more
	used  int
}

type scanned struct {
	line string
	err  error
}

// Text returns the script in a string.
func Text(name, text string) (*Script, error) {
	lines, err := source.ReadAll(name, strings.NewReader(text))
	return &Script{name: name, lines: lines}, err
}

// File returns the script in a file.
func File(name string) (*Script, error) {
	lines, err := source.ReadFile(name)
	return &Script{name: name, lines: lines}, err
}

// Stream returns a script whose lines run as they arrive. It reads until r or ctx ends.
func Stream(ctx context.Context, name string, r io.Reader) *Script {
	more := make(chan scanned)
	go func() {
		for s := source.NewScanner(name, r); ; {
			line, err := s.Next()
			select {
			case more <- scanned{line, err}:
			case <-ctx.Done():
				return
			}
			if err != nil {
				return
			}
		}
	}()
	return &Script{name: name, more: more}
}

// peek returns the next line without using it, unless the script or ctx ends first.
func (s *Script) peek(ctx context.Context) (string, bool) {
	if len(s.lines) == 0 && s.more != nil {
		select {
		case next := <-s.more:
			if s.err = next.err; s.err != nil {
				s.more = nil
			} else {
				s.lines = append(s.lines, next.line)
			}
		case <-ctx.Done():
		}
	}
	if len(s.lines) == 0 {
		return "", false
	}
	return s.lines[0], true
}

func (s *Script) skip() { s.lines, s.used = s.lines[1:], s.used+1 }

// Runner runs scripts in a session, with nobody there to ask.
type Runner struct {
	Session commands.Session
	// Output, Messages and Errors may be the same.
	Output, Messages, Errors io.Writer

	// answers, if set, supplies the answers that a script's own lines do not.
	answers *Script
	// trusting raises the privilege without a question.
	trusting bool
	// lost is the first failure to write Output.
	lost error
}

// Run runs scripts in turn. It returns ErrFailed if any command failed.
func (r *Runner) Run(ctx context.Context, scripts ...*Script) (err error) {
	for _, s := range scripts {
		for {
			line, ok := s.peek(ctx)
			if !ok {
				break
			}
			s.skip()
			// A yes that no question needed, as after "set -confirmations off", is harmless.
			if yes, _ := cmdline.ParseAnswer(line); yes {
				continue
			}
			at := s.used
			result := r.Session.Run(ctx, line, scriptTerminal{ctx, r, s})
			if result.Failed {
				if err = ErrFailed; s.name != "" {
					fmt.Fprintf(r.Errors, "%s:%d: %s\n", s.name, at, map[bool]string{true: "stopped at this line", false: "this line failed"}[result.Stop])
				}
			}
			if r.lost != nil {
				return fmt.Errorf("cannot write the output: %w", r.lost)
			}
			if result.Stop || result.Exit || ctx.Err() != nil {
				return errors.Join(err, ctx.Err())
			}
		}
		if s.err != nil && !errors.Is(s.err, io.EOF) {
			return s.err
		}
	}
	return errors.Join(err, ctx.Err())
}

type scriptTerminal struct {
	ctx context.Context
	*Runner
	script *Script
}

func (t scriptTerminal) Print(stream commands.Stream, text string) {
	if _, err := fmt.Fprint([]io.Writer{t.Output, t.Messages, t.Errors}[stream], text); stream == commands.Output && t.lost == nil {
		t.lost = err
	}
}

func (scriptTerminal) Progress(string) {}

func (scriptTerminal) Size() (columns, rows int) { return 0, 0 }

// Ask takes the next line only if it is an answer, so that it never swallows a command.
func (t scriptTerminal) Ask(q commands.Question) (string, error) {
	fmt.Fprint(t.Messages, q.Prompt) // first, since a program on a pipe may answer only what it has seen
	answer, err := "", commands.ErrNoAnswer
	ctx, cancel := context.WithTimeout(t.ctx, answerGrace)
	defer cancel()
	for _, s := range []*Script{t.script, t.answers} {
		if s == nil || err == nil || s == t.answers && q.Kind == commands.Caution {
			continue
		}
		if line, ok := s.peek(ctx); ok && isAnswer(q, line) {
			s.skip()
			answer, err = strings.TrimSpace(line), nil
		}
	}
	if err != nil && q.Kind == commands.Caution && t.trusting {
		answer, err = "y", nil
	}
	if q.Prompt != "" { // without one it is a further line of the last answer
		fmt.Fprintln(t.Messages, echoOf(q, answer))
	}
	return answer, err
}

func isAnswer(q commands.Question, line string) bool {
	if q.IsSecret() {
		return commands.CanBeSecret(line)
	}
	_, ok := cmdline.ParseAnswer(line)
	return ok
}

// echoOf returns an answer as a transcript shows it.
func echoOf(q commands.Question, answer string) string {
	if yes, ok := cmdline.ParseAnswer(answer); ok && !q.IsSecret() {
		return map[bool]string{true: "y", false: "n"}[yes]
	}
	return ""
}

// Check prints "FILE:LINE: message" for every mistake in a file, and returns ErrFailed if there is one.
func Check(name string, out io.Writer) error {
	lines, err := source.ReadFile(name)
	for i, mistakes := range commands.Check(lines) {
		for _, mistake := range mistakes {
			fmt.Fprintf(out, "%s:%d: %s\n", name, i+1, mistake)
			err = ErrFailed
		}
	}
	return err
}
