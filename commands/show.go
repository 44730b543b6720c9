package commands

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane"
)

// column is a column of a default table. A width of zero fits the content.
type column struct {
	field, heading string
	width          int
}

// layout is how a show command's records look when no fields are named.
type layout struct {
	// columns is empty for a command that always uses the instance view.
	columns []column
	// views are other tables, each chosen by a flag of its name.
	views map[string][]column
	// group names the first column's field if it goes on a line of its own, above its records.
	group string
	// section returns a heading for a record. Each new one begins a table.
	section func(get func(field string) string) string
	// detail returns lines to go under a record.
	detail func(get func(field string) string) string
	// positional names a field whose query needs no name.
	positional string
}

// listing is a show command with its record type erased.
type listing struct {
	layout
	fields []*grammar.Param
	keys   int
	// list may return an error together with the records it could get.
	list func(*call) ([]record, error)
	// summary, if set, returns a line for a record. The distinct ones follow the default table.
	summary func(get func(field string) string) string
}

// show declares a show command. List returns records and never prints, and describe takes each one down.
func show[R any](path, help string, l layout, list func(*call) ([]R, error), describe func(*recorder, R)) *command {
	first := recorder{declare: true}
	var zero R
	describe(&first, zero)
	c := &command{Command: grammar.Command{Path: path, Help: help}}
	c.listing = &listing{layout: l, fields: first.fields, keys: first.keys, list: func(c *call) ([]record, error) {
		rows, err := list(c)
		records := make([]record, len(rows))
		for i, row := range rows {
			r := recorder{values: make(record, 0, len(first.fields))}
			describe(&r, row)
			records[i] = r.values
		}
		return records, err
	}}

	var options params
	arg(&options, new([]string), "fields", c.FieldNames(first.fields), "Show the Keys and These Fields")
	if indexOf(first.fields, "instance") < 0 {
		arg(&options, new(bool), "instance", boolean, "Show Every Field, a Line Each").Flag = true
	}
	for _, name := range slices.Sorted(maps.Keys(l.views)) {
		arg(&options, new(bool), name, boolean, "Show the "+name+" Table").Flag = true
	}
	for _, p := range options {
		c.Params = append(c.Params, &p.Param)
	}
	for _, f := range first.fields {
		f.Positional = f.Name == l.positional
	}
	c.Params = append(c.Params, first.fields...)
	return c
}

// inquiry declares a show command that also has parameters which are not queries.
func inquiry[R any](path, help string, l layout, declare func(*params) func(*call) ([]R, error), describe func(*recorder, R)) *command {
	c := show(path, help, l, func(c *call) ([]R, error) {
		var bound params
		list := declare(&bound)
		if err := bound.fill(c, c.Args); err != nil {
			return nil, err
		}
		return list(c)
	}, describe)
	var own params
	declare(&own)
	for i, p := range own {
		c.Params = slices.Insert(c.Params, i, &p.Param)
	}
	return c
}

func (c *command) summarized(summary func(get func(field string) string) string) *command {
	c.listing.summary = summary
	return c
}

// fromView makes a list function of a method of the configuration's view.
func fromView[R any](get func(view) []R) func(*call) ([]R, error) {
	return func(c *call) ([]R, error) {
		v, err := c.view()
		if err != nil {
			return nil, err
		}
		return get(v), nil
	}
}

// fromNodes makes a list function of an operation that asks each node for its own records.
func fromNodes[R any](ask func(*controlplane.Client, context.Context) ([]R, []string, error)) func(*call) ([]R, error) {
	return func(c *call) (records []R, err error) {
		records, c.silent, err = ask(c.Client, c.ctx)
		return records, err
	}
}

// needs reports whether the show prints or selects on any of some costly fields.
func (c *call) needs(fields ...string) bool {
	return slices.ContainsFunc(fields, func(name string) bool {
		return slices.Contains(c.wanted, name) || slices.ContainsFunc(c.queries, func(a grammar.Arg) bool { return a.Name == name })
	})
}

// selects reports whether the queries on a field let a name through, so that a
// list function need not ask about what would not be shown.
func (c *call) selects(field, name string) bool {
	return !slices.ContainsFunc(c.queries, func(a grammar.Arg) bool {
		return a.Name == field && !a.Query.Matches(grammar.TextValue(name), time.Time{})
	})
}

// sole returns the one name that the queries on a field can let through, so that a list function may look it up.
func (c *call) sole(field string) (name string, ok bool) {
	if i := slices.IndexFunc(c.queries, func(a grammar.Arg) bool { return a.Name == field }); i >= 0 {
		return c.queries[i].Query.Exactly()
	}
	return "", false
}

// selected returns the records that the queries select.
func (c *call) selected(l *listing) ([]record, error) {
	if standing := map[string]string{"vserver": c.vserver, "node": c.node}[l.fields[0].Name]; standing != "" && !c.needsQuery(l.fields[0].Name) {
		q, err := grammar.ParseQuery(l.fields[0].Syntax, grammar.Literal(standing))
		if err != nil {
			return nil, err
		}
		c.queries = append(c.queries, grammar.Arg{Param: l.fields[0], Query: &q})
	}
	records, err := l.list(c)
	now := time.Now()
	if c.Client != nil {
		now = c.Client.Now()
	}
	for _, a := range c.queries {
		i := indexOf(l.fields, a.Name)
		records = slices.DeleteFunc(records, func(r record) bool { return !a.Query.Matches(r[i], now) })
	}
	return records, err
}

func (c *call) needsQuery(field string) bool {
	return slices.ContainsFunc(c.queries, func(a grammar.Arg) bool { return a.Name == field })
}

// shape is the form that a show's output takes: the first of these that is set.
type shape struct {
	instance bool
	named    []int // fields, keys first
	columns  []column
}

func (c *call) shapeOf(l *listing) (s shape, err error) {
	flagged := func(name string) bool { return c.Arg(name) != nil && c.Arg(name).Flag }
	exact := !slices.ContainsFunc(l.fields[:l.keys], func(key *grammar.Param) bool {
		a := c.Arg(key.Name)
		return a == nil || grammar.IsQuery(a.Word) || strings.Contains(a.Word.Text, ",")
	})
	for name, columns := range l.views {
		if flagged(name) {
			s.columns = columns
		}
	}
	switch fields := c.Arg("fields"); {
	case fields != nil && (flagged("instance") || s.columns != nil):
		return s, &grammar.Error{Text: "-fields cannot be combined with -instance or another view. Leave one out."}
	case fields != nil:
		names, err := c.Node.Command.FieldNames(l.fields).Parse(fields.Word)
		s.named = slices.DeleteFunc(everyField(l.fields), func(i int) bool { return i >= l.keys && !slices.Contains(names, l.fields[i].Name) })
		return s, err
	case flagged("instance"):
		s.instance = true
	case c.allFields || c.JSON:
		s.named = everyField(l.fields)
	case s.columns == nil:
		s.instance, s.columns = l.columns == nil || exact && l.keys > 0, l.columns
	}
	return s, nil
}

func (c *call) show(l *listing) error {
	s, err := c.shapeOf(l)
	if err != nil {
		return err
	}
	c.queries = slices.DeleteFunc(slices.Clone(c.Args), func(a grammar.Arg) bool { return a.Query == nil })
	c.wanted = nil
	for i, f := range l.fields {
		if s.instance || slices.Contains(s.named, i) || slices.ContainsFunc(s.columns, func(col column) bool { return col.field == f.Name }) {
			c.wanted = append(c.wanted, f.Name)
		}
	}
	records, listErr := c.selected(l)
	var out strings.Builder
	switch {
	case len(records) == 0 && listErr != nil:
	case len(records) == 0 && len(c.queries) > 0:
		c.message("There are no entries matching your query." + c.nearestName(c.Invocation))
	case len(records) == 0:
		c.message("This table is currently empty.")
	case c.JSON:
		if s.instance {
			s.named = everyField(l.fields)
		}
		for _, r := range records {
			out.WriteString(jsonLine(l.fields, r, s.named))
		}
		c.terminal.Print(Output, out.String())
	default:
		err = c.layOut(&out, l, s, records)
		c.print(out.String())
	}
	return errors.Join(listErr, err)
}
