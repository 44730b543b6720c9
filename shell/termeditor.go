package shell

import (
	"context"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"
)

// maxTermLine is where x/term stops taking characters.
const maxTermLine = 4096

// termEditor is the editor over SSH, where go-prompt's global state rules it
// out, and on a terminal that go-prompt cannot open.
type termEditor struct {
	*conversation
	raw io.Writer // takes CRLF as it is

	ctx     context.Context
	how     ending
	pending string
	// literal marks the next "?" as one to insert.
	literal bool
}

func (e *termEditor) read(ctx context.Context, prompt, initial string) (string, ending) {
	e.ctx, e.how, e.pending, e.literal = ctx, entered, initial, initial != ""
	t := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{e, e.raw}, prompt)
	_ = t.SetSize(e.size()) // nothing is drawn yet, so nothing can fail
	t.History, t.AutoCompleteCallback = e.history, e.onKey
	line, err := t.ReadLine()
	switch {
	case err != nil:
		fmt.Fprint(e.out, "\n")
		return "", closed
	case utf8.RuneCountInString(line) >= maxTermLine:
		fmt.Fprintf(e.out, "\nError: The line is longer than the %d characters that this prompt takes. Send it as a script.\n\n", maxTermLine-1)
		return "", abandoned
	}
	return line, e.how
}

// Read hands over one key at a time, so that x/term never reads past Enter.
func (e *termEditor) Read(buf []byte) (int, error) {
	for e.pending == "" {
		key, err := e.keys.next(e.ctx)
		if err != nil {
			return 0, err
		}
		e.literal = false
		switch e.pending = e.translate(key); e.pending {
		case ctrlC:
			e.how, e.pending = abandoned, enter
		case "\x1b?":
			e.literal, e.pending = true, "?"
		default:
			if len(key) <= 2 && strings.HasPrefix(key, "\x1b") && e.pending == key {
				e.pending = "" // x/term would swallow text while waiting for its end
			}
		}
	}
	n := copy(buf, e.pending)
	e.pending = e.pending[n:]
	return n, nil
}

func (e *termEditor) onKey(line string, pos int, key rune) (string, int, bool) {
	before, after := line[:pos], line[pos:]
	switch {
	case wordLeft <= key && key <= yank:
		before, after = e.edit(key, before, after)
		return before + after, len(before), true
	case key == '\t':
		completed, listing := e.complete(before)
		if listing {
			e.how, e.pending = wantsList, enter
		}
		return completed + after, len(completed), true
	case key == '?' && !e.literal && e.asksHelp(before, after):
		e.how, e.pending = wantsHelp, enter
	}
	return "", 0, false
}
