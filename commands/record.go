package commands

import (
	"encoding/json"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/internal/safe"
)

// record is the values of one record, in the order of its fields.
type record []grammar.Value

// recorder takes down a record. Run once over a zero value, the function that
// describes a record also declares its fields, so it must put the same ones every time.
type recorder struct {
	values  record
	declare bool
	fields  []*grammar.Param
	keys    int
}

// put adds a field.
func put[T any](r *recorder, name string, t grammar.Type[T], label string, v T) *recorder {
	r.values = append(r.values, t.Value(v))
	if r.declare {
		r.fields = append(r.fields, &grammar.Param{Name: name, Label: label, Syntax: t.Syntax, Selects: true})
	}
	return r
}

// key marks the last field, and so all before it, as the record's key.
func (r *recorder) key() { r.keys = len(r.values) }

// when unsets the last field unless it is known.
func (r *recorder) when(known bool) *recorder {
	if !known {
		r.values[len(r.values)-1] = grammar.Value{}
	}
	return r
}

// alias gives the last field another name.
func (r *recorder) alias(name string) {
	if r.declare {
		last := r.fields[len(r.fields)-1]
		last.Aliases = append(last.Aliases, name)
	}
}

func indexOf(fields []*grammar.Param, name string) int {
	return slices.IndexFunc(fields, func(p *grammar.Param) bool { return p.Name == name })
}

// jsonLine returns some of a record's fields as one object, in their order.
func jsonLine(fields []*grammar.Param, r record, which []int) string {
	members := make([]string, len(which))
	for n, i := range which {
		name, _ := json.Marshal(fields[i].Name) // text and values always encode
		value, _ := r[i].MarshalJSON()
		members[n] = string(name) + ":" + string(value)
	}
	return "{" + strings.Join(members, ",") + "}\n"
}

func everyField(fields []*grammar.Param) []int {
	all := make([]int, len(fields))
	for i := range all {
		all[i] = i
	}
	return all
}

func (c *call) instanceView(fields []*grammar.Param, r record) string {
	pairs := make([]render.Pair, len(fields))
	for i, f := range fields {
		pairs[i] = render.Pair{Name: f.Label, Text: safe.Line(strings.Join(r[i].FormatEach(c.units), ", "))}
	}
	return "\n" + render.Labelled(pairs)
}

// report prints the outcome of an action: as a record with JSON, and otherwise
// as text or, if that is empty, as an instance view.
func (c *call) report(text string, describe func(*recorder)) {
	r := recorder{declare: true}
	switch describe(&r); {
	case c.JSON:
		c.terminal.Print(Output, jsonLine(r.fields, r.values, everyField(r.fields)))
	case text == "":
		c.print(c.instanceView(r.fields, r.values))
	default:
		c.print(safe.Lines(text) + "\n")
	}
}
