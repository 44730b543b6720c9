package commands

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/controlplane"
	"flexsh/internal/safe"
)

var (
	// errDeclined ends a command whose question was answered no. That is no failure.
	errDeclined = errors.New("declined")
	errExit     = errors.New("exit")
)

// call is one command being run.
type call struct {
	ctx context.Context
	*session
	*grammar.Invocation
	terminal Terminal
	// failure is the first error that was printed.
	failure error

	// queries and wanted are what a show selects on and prints.
	queries []grammar.Arg
	wanted  []string
	// silent names the nodes whose records a show lacks.
	silent []string
	// shown counts the lines on the present page, and quit says that the reader wants no more.
	shown int
	quit  bool
}

func (c *call) view() (controlplane.View, error) { return c.Client.View(c.ctx) }

// act runs a command once or, given queries, once for each record that they select.
func (c *call) act(cmd *command) error {
	if c.Extended == nil && !slices.ContainsFunc(c.Args, func(a grammar.Arg) bool { return a.Query != nil }) {
		return c.actOnce(cmd, c.Args)
	}
	l := c.table.byPath[cmd.selector].listing
	c.queries, c.wanted = slices.Clone(c.Extended), nil
	var others []grammar.Arg
	for _, a := range c.Args {
		if !a.Selects {
			others = append(others, a)
			continue
		}
		if a.Query == nil {
			q, err := grammar.ParseQuery(a.Syntax, grammar.Literal(a.Word.Text))
			if a.Query = &q; err != nil {
				return err
			}
		}
		c.queries = append(c.queries, a)
	}
	records, err := c.selected(l)
	if err != nil {
		return err
	}
	done, failures := 0, 0
	// One action covers the records that share their keys.
	records = slices.CompactFunc(records, func(a, b record) bool {
		return slices.EqualFunc(a[:l.keys], b[:l.keys], func(x, y grammar.Value) bool { return x.Format("raw") == y.Format("raw") })
	})
	for _, r := range records {
		args := slices.Clone(others)
		for i, key := range l.fields[:l.keys] {
			if p := cmd.Param(key.Name); p != nil {
				args = append(args, grammar.Arg{Param: p, Word: grammar.Literal(r[i].Format("raw"))})
			}
		}
		switch err := c.actOnce(cmd, args); {
		case err == nil:
			done++
		case c.ctx.Err() != nil || errors.Is(err, ErrNoAnswer):
			return err
		case !errors.Is(err, errDeclined):
			failures++
			c.fail(Result{}, nil, err)
		}
	}
	if c.message(entries(done, cmd.verb)); failures > 0 {
		return fmt.Errorf("%d of the %d entries could not be %s", failures, len(records), cmd.verb)
	}
	return nil
}

func entries(n int, verb string) string {
	if n == 1 {
		return "1 entry was " + verb + "."
	}
	return fmt.Sprintf("%d entries were %s.", n, verb)
}

func (c *call) actOnce(cmd *command, args []grammar.Arg) error {
	if p := cmd.Param("node"); p != nil && c.node != "" && !slices.ContainsFunc(args, func(a grammar.Arg) bool { return a.Param == p }) {
		args = append(slices.Clip(args), grammar.Arg{Param: p, Word: grammar.Literal(c.node)})
	}
	var bound params
	run := cmd.declare(&bound)
	if err := bound.fill(c, args); err != nil {
		return err
	}
	return run(c)
}

// print shows output a page at a time.
func (c *call) print(text string) {
	stream := Output
	if c.JSON {
		stream = Message
	}
	columns, rows := c.terminal.Size()
	if c.rows != nil {
		rows = *c.rows
	}
	if columns == 0 || rows < 3 {
		c.terminal.Print(stream, text)
		return
	}
	for line := range strings.Lines(text) {
		if c.shown >= rows-1 && !c.quit {
			key, err := c.terminal.Ask(Question{Page, "Press <space> to page down, <return> for next line, or 'q' to quit..."})
			if c.quit = err != nil || strings.EqualFold(key, "q"); key == " " {
				c.shown = 0
			}
		}
		if c.quit {
			return
		}
		c.terminal.Print(stream, line)
		c.shown += 1 + (render.Width(line)-1)/columns
	}
}

// message prints a line that is not a record.
func (c *call) message(text string) { c.terminal.Print(Message, safe.Lines(text)+"\n") }

func (c *call) messagef(format string, args ...any) { c.message(fmt.Sprintf(format, args...)) }

// notice prints a paragraph after a lead such as "Warning: ".
func (c *call) notice(lead, text string) {
	columns, _ := c.terminal.Size()
	c.terminal.Print(Message, "\n"+render.Wrap(lead, safe.Lines(text), columns))
}
