package shell

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	prompt "github.com/c-bata/go-prompt"
)

// goPrompt is the editor on a local terminal. It is also go-prompt's input,
// because go-prompt takes each read for one key, and would otherwise run a
// paste as one line and lose what follows Enter.
type goPrompt struct {
	*conversation
	prompt *prompt.Prompt
	// text is the buffer after the last key, and killed what Ctrl-Y puts back.
	text, killed string

	mu  sync.Mutex
	ctx context.Context
	how ending
	// held withholds input: after Enter, and until a key that may end the line has been dealt with.
	held bool
	// inject goes to go-prompt before any more input.
	inject string
}

var errNoKey = errors.New("no key yet")

// newGoPrompt needs /dev/tty, and leaks a descriptor of it, so one serves a whole session.
func newGoPrompt(c *conversation) *goPrompt {
	g := &goPrompt{conversation: c}
	key := func(k prompt.Key, fn prompt.KeyBindFunc) prompt.Option {
		return prompt.OptionAddKeyBind(prompt.KeyBind{Key: k, Fn: fn})
	}
	code := func(sequence string, fn prompt.KeyBindFunc) prompt.Option {
		return prompt.OptionAddASCIICodeBind(prompt.ASCIICodeBind{ASCIICode: []byte(sequence), Fn: fn})
	}
	g.prompt = prompt.New(func(string) {}, func(d prompt.Document) []prompt.Suggest { g.text = d.Text; return nil },
		prompt.OptionParser(g), prompt.OptionPrefixTextColor(prompt.DefaultColor),
		key(prompt.Tab, g.onTab), key(prompt.ControlD, func(*prompt.Buffer) { g.resume(entered) }),
		key(prompt.ControlK, g.onKill), key(prompt.ControlU, g.onKill), key(prompt.ControlW, g.onKill),
		key(prompt.ControlY, func(b *prompt.Buffer) { b.InsertText(g.killed, false, true) }),
		code("?", g.onQuestionMark), code("\x1b?", func(b *prompt.Buffer) { b.InsertText("?", false, true) }),
		code("\x1bb", prompt.GoLeftWord), code("\x1bf", prompt.GoRightWord),
		code("\x1bd", func(b *prompt.Buffer) {
			b.Delete(utf8.RuneCountInString(b.Document().GetWordAfterCursorWithSpace()))
			g.onKill(b)
		}),
	)
	return g
}

func (g *goPrompt) read(ctx context.Context, prefix, initial string) (string, ending) {
	g.mu.Lock()
	g.ctx, g.how, g.held, g.inject, g.text = ctx, entered, false, initial, ""
	g.mu.Unlock()
	// These options only set fields. The history is replaced because go-prompt adds each line as typed, secrets and all.
	_ = prompt.OptionPrefix(prefix)(g.prompt)
	_ = prompt.OptionHistory(slices.Clone(g.history.lines))(g.prompt)
	line := g.prompt.Input()
	g.mu.Lock()
	defer g.mu.Unlock()
	return line, g.how
}

// resume lets input go on, or if how is not entered ends the line.
func (g *goPrompt) resume(how ending) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.how, g.held = how, false; how != entered {
		g.inject = enter
	}
}

func (g *goPrompt) onTab(b *prompt.Buffer) {
	before := b.Document().TextBeforeCursor()
	completed, listing := g.complete(before)
	b.DeleteBeforeCursor(utf8.RuneCountInString(before))
	if b.InsertText(completed, false, true); listing {
		g.resume(wantsList)
	} else {
		g.resume(entered)
	}
}

func (g *goPrompt) onQuestionMark(b *prompt.Buffer) {
	asks := g.asksHelp(b.Document().TextBeforeCursor(), b.Document().TextAfterCursor())
	if b.InsertText("?", false, true); asks {
		g.resume(wantsHelp)
	} else {
		g.resume(entered)
	}
}

// onKill runs after go-prompt has deleted something at the cursor, and works out what.
func (g *goPrompt) onKill(b *prompt.Buffer) {
	if gone := strings.TrimSuffix(strings.TrimPrefix(g.text, b.Document().TextBeforeCursor()), b.Document().TextAfterCursor()); gone != "" {
		g.killed = gone
	}
}

// Read blocks only while go-prompt cannot be waiting to stop it.
func (g *goPrompt) Read() ([]byte, error) {
	g.mu.Lock()
	key, held, ctx := g.inject, g.held, g.ctx
	g.inject, g.held = "", held || key == enter
	g.mu.Unlock()
	if held {
		return nil, errNoKey
	}
	if key != "" {
		return []byte(key), nil
	}
	key, err := g.keys.next(ctx)
	key = g.translate(key)
	g.mu.Lock()
	defer g.mu.Unlock()
	switch known := prompt.GetKey([]byte(key)) != prompt.NotDefined || slices.Contains([]string{"\x1b?", "\x1bb", "\x1bf", "\x1bd"}, key); {
	case err != nil:
		g.how, key = closed, enter
	case key == ctrlC:
		g.how, key = abandoned, enter
	case key == ctrlD:
		g.how = closed // unless the line has text, in which case its binding runs
	case key == "" || key[0] < ' ' && !known:
		return nil, errNoKey
	}
	g.held = key == enter || key == ctrlD || key == "\t" || key == "?"
	return []byte(key), nil
}

// The terminal's mode is set for the whole session, not by go-prompt.

func (*goPrompt) Setup() error    { return nil }
func (*goPrompt) TearDown() error { return nil }

// GetWinSize keeps the rows above the least at which go-prompt draws anything.
func (g *goPrompt) GetWinSize() *prompt.WinSize {
	columns, rows := g.size()
	return &prompt.WinSize{Col: uint16(columns), Row: uint16(max(rows, 24))}
}
