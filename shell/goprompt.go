package shell

import (
	"context"
	"errors"
	"slices"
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
	options := []prompt.Option{
		prompt.OptionParser(g), prompt.OptionPrefixTextColor(prompt.DefaultColor),
		key(prompt.Tab, g.onTab), key(prompt.ControlD, func(*prompt.Buffer) { g.resume(entered) }),
		code("?", g.onQuestionMark), code("\x1b?", func(b *prompt.Buffer) { b.InsertText("?", false, true) }),
	}
	for _, r := range editKeys {
		options = append(options, code(string(r), func(b *prompt.Buffer) { g.onEdit(r, b) }))
	}
	g.prompt = prompt.New(func(string) {}, func(prompt.Document) []prompt.Suggest { return nil }, options...)
	return g
}

func (g *goPrompt) read(ctx context.Context, prefix, initial string) (string, ending) {
	g.mu.Lock()
	g.ctx, g.how, g.held, g.inject = ctx, entered, false, initial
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

func (g *goPrompt) onEdit(key rune, b *prompt.Buffer) {
	before, after := g.edit(key, b.Document().TextBeforeCursor(), b.Document().TextAfterCursor())
	*b = *prompt.NewBuffer()
	b.InsertText(before+after, false, true)
	b.CursorLeft(utf8.RuneCountInString(after))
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
	switch known := prompt.GetKey([]byte(key)) != prompt.NotDefined || key == "\x1b?"; {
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
