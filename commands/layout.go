package commands

import (
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/internal/safe"
)

// layOut writes records in the shape that was asked for, with their footer.
func (c *call) layOut(out *strings.Builder, l *listing, s shape, records []record) (err error) {
	switch {
	case s.instance:
		for _, r := range records {
			out.WriteString(c.instanceView(l.fields, r))
		}
	case s.named != nil:
		err = c.namedTable(out, l, s.named, records)
	default:
		err = c.defaultTable(out, l, s.columns, records)
	}
	if len(records) > 1 {
		out.WriteString(entries(len(records), "displayed") + "\n")
	}
	if l.summary != nil && s.named == nil && !s.instance {
		var lines []string
		for _, r := range records {
			lines = append(lines, l.summary(c.getter(l, r)))
		}
		out.WriteString("\n" + strings.Join(slices.Compact(lines), "\n") + "\n")
	}
	return err
}

// getter returns a function that gives a record's fields as they are shown.
func (c *call) getter(l *listing, r record) func(field string) string {
	return func(field string) string { return safe.Line(r[indexOf(l.fields, field)].Format(c.units)) }
}

func (c *call) namedTable(out *strings.Builder, l *listing, named []int, records []record) error {
	line := func(text func(field int) string) []string {
		cells := make([]string, len(named))
		for n, i := range named {
			cells[n] = safe.Line(text(i))
		}
		return cells
	}
	names := line(func(i int) string { return l.fields[i].Name })
	if c.separator != "" {
		out.WriteString(render.Separated(names, c.separator))
		out.WriteString(render.Separated(line(func(i int) string { return l.fields[i].Label }), c.separator))
		for _, r := range records {
			out.WriteString(render.Separated(line(func(i int) string { return r[i].Format(c.units) }), c.separator))
		}
		return nil
	}
	columns, rows := make([]render.Column, len(named)), make([]render.Row, len(records))
	for n, name := range names {
		columns[n].Heading = name
	}
	for n, r := range records {
		for _, cell := range line(func(i int) string { return r[i].Format(c.units) }) {
			rows[n].Cells = append(rows[n].Cells, []string{cell})
		}
	}
	text, err := render.Table(columns, rows, 0)
	out.WriteString(text)
	return err
}

func (c *call) defaultTable(out *strings.Builder, l *listing, declared []column, records []record) error {
	columns, at := make([]render.Column, len(declared)), make([]int, len(declared))
	for n, col := range declared {
		at[n] = indexOf(l.fields, col.field)
		columns[n] = render.Column{Heading: col.heading, Width: col.width, Right: slices.ContainsFunc(records, func(r record) bool {
			return r[at[n]].Kind == grammar.SizeKind || r[at[n]].Kind == grammar.PercentKind
		})}
	}
	width, _ := c.terminal.Size()
	var rows []render.Row
	flush := func() error {
		if rows == nil {
			return nil
		}
		text, err := render.Table(columns, rows, width)
		out.WriteString(text)
		rows = nil
		return err
	}
	var section, group string
	for _, r := range records {
		get := c.getter(l, r)
		if l.section != nil && l.section(get) != section {
			if err := flush(); err != nil {
				return err
			}
			section = l.section(get)
			out.WriteString("\n" + section + "\n")
		}
		var row render.Row
		for _, i := range at {
			lines := r[i].FormatEach(c.units)
			for n := range lines {
				lines[n] = safe.Line(lines[n])
			}
			row.Cells = append(row.Cells, lines)
		}
		if l.group != "" {
			if row.Cells[0] = nil; get(l.group) != group {
				group = get(l.group)
				row.Before = group
			}
		}
		if l.detail != nil {
			row.After = l.detail(get)
		}
		rows = append(rows, row)
	}
	return flush()
}
