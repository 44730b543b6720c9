// Package commands is the cluster shell's command table and its sessions. A
// command is declared once; parsing, help, completion, queries, layouts, JSON
// and the reference all derive from that declaration.
package commands

import (
	"context"
	"errors"
)

// Session is one user's conversation with a cluster. It does one thing at a time.
type Session interface {
	// Run runs the commands of a line, which may begin with a prompt. An empty
	// line only reports the session's state.
	Run(ctx context.Context, line string, t Terminal) Result
	// Complete returns what Tab does at the end of a line, on a terminal of some width.
	Complete(line string, columns int) Completion
	// Recall gives "history" and "redo" the lines of earlier sessions.
	Recall(lines []string)
}

// Stream says what kind of text a session prints.
type Stream uint8

// Streams.
const (
	// Output is what was asked for. With JSON it is records and nothing else.
	Output Stream = iota
	// Message is notices, warnings and jobs' outcomes.
	Message
	// Failure is an error.
	Failure
)

// QuestionKind says what sort of answer a question wants.
type QuestionKind uint8

// Kinds of question.
const (
	// Confirm wants y or n before a change.
	Confirm QuestionKind = iota
	// Caution wants y or n before raising the privilege, which changes nothing.
	Caution
	// Passphrase and Password want a line that is not shown.
	Passphrase
	Password
	// Page wants one key: space, Enter or q.
	Page
)

// Question is something that a command asks.
type Question struct {
	Kind   QuestionKind
	Prompt string
}

// IsSecret reports whether the answer must not be shown or kept.
func (q Question) IsSecret() bool { return q.Kind == Passphrase || q.Kind == Password }

// ErrNoAnswer is what a Terminal returns when nobody can answer.
var ErrNoAnswer = errors.New("no answer")

// Terminal is the other end of a session, for the length of one line.
type Terminal interface {
	// Print gets whole lines, free of control characters.
	Print(stream Stream, text string)
	// Progress shows text until the next thing is shown. A script ignores it.
	Progress(text string)
	// Ask shows the prompt and returns the answer.
	Ask(q Question) (string, error)
	// Size is zero unless a person is watching.
	Size() (columns, rows int)
}

// Result is the outcome of a line, and the session's state after it.
type Result struct {
	Failed bool
	// Stop says that a script should go no further, and Exit that the session is over.
	Stop, Exit bool
	// Remembered is the line as it may be kept: without secrets.
	Remembered string

	Prompt string
	// ActiveHelp says that "?" should act as soon as it is typed.
	ActiveHelp bool
}

// Completion is what Tab does at the end of a line.
type Completion struct {
	// Text replaces the line from Start on.
	Start int
	Text  string
	// Listing, if Text adds nothing, shows the candidates.
	Listing string
}
