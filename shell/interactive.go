package shell

import (
	"context"
	"fmt"
	"io"
	"strings"

	"flexsh/commands"
)

// ending is why an editor gave its line back.
type ending uint8

const (
	entered   ending = iota
	wantsHelp        // "?" was typed at its end
	wantsList        // Tab found several candidates
	abandoned        // Ctrl-C
	closed           // Ctrl-D, or the input ended
)

// editor reads one line at a time.
type editor interface {
	read(ctx context.Context, prompt, initial string) (string, ending)
}

// conversation is a person at a prompt. Its editors share what keys mean.
type conversation struct {
	session commands.Session
	keys    *keyboard
	out     io.Writer
	size    func() (columns, rows int)
	history *history

	activeHelp bool
	listing    string // what the last Tab has to show
	killed     string // what Ctrl-Y puts back
}

func (c *conversation) runLine(ctx context.Context, line string) commands.Result {
	result, printed := (&screen{ctx: ctx, out: c.out, keys: c.keys, size: c.size}).run(c.session, line)
	if c.activeHelp = result.ActiveHelp; printed {
		fmt.Fprint(c.out, "\n")
	}
	return result
}

// run reads and runs lines until the session or the input ends. It returns ErrFailed if the session was lost.
func (c *conversation) run(ctx context.Context, e editor) error {
	c.session.Recall(c.history.lines[max(len(c.history.lines)-maxRecalled, 0):])
	state := c.runLine(ctx, "")
	for initial := ""; !state.Exit; {
		line, how := e.read(ctx, state.Prompt, initial)
		switch initial = ""; how {
		case closed:
			return nil
		case abandoned:
		case wantsList:
			fmt.Fprint(c.out, c.listing+"\n")
			initial = line
		case wantsHelp:
			// Only the last command of the line is asked about; the others must not run.
			c.runLine(ctx, commands.LastCommand(line))
			initial = strings.TrimSuffix(line, "?")
		case entered:
			state = c.runLine(ctx, line)
			c.history.add(state.Remembered)
		}
	}
	if state.Failed {
		return ErrFailed
	}
	return nil
}

// translate returns the key that an editor should see, or "" for none.
func (c *conversation) translate(key string) string {
	if r, found := editKeys[key]; found {
		return string(r)
	}
	_, pasting := c.keys.pasted()
	switch key {
	case "\t":
		if pasting {
			return " "
		}
	case "\x1bp":
		return "\x1b[A"
	case "\x1bn":
		return "\x1b[B"
	}
	return strings.ToValidUTF8(key, "")
}

// asksHelp reports whether a "?" typed between before and after should act at once.
func (c *conversation) asksHelp(before, after string) bool {
	_, pasting := c.keys.pasted()
	return c.activeHelp && !pasting && after == "" && strings.Count(before, `"`)%2 == 0
}

// complete returns the text before the cursor as Tab leaves it, and whether there is a listing to show.
func (c *conversation) complete(before string) (string, bool) {
	columns, _ := c.size()
	done := c.session.Complete(before, columns)
	c.listing = done.Listing
	return before[:min(max(done.Start, 0), len(before))] + done.Text, done.Listing != ""
}
