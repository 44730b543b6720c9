package grammar

import (
	"errors"
	"regexp"
	"slices"
	"strings"
)

// Arg is a parameter with its value.
type Arg struct {
	*Param
	Word Word
	// Query is set if the value selects records.
	Query *Query
	// Start is where the argument begins in the line, its name included.
	Start int
}

// Invocation is one command of a line, checked against its declaration.
type Invocation struct {
	// Node is a directory if no command was named.
	Node *Node
	Args []Arg
	// Named is how many of the words name the command.
	Named int
	// Extended holds the terms of an extended query, and is nil without one.
	Extended []Arg
}

// Arg returns the argument with a name, or nil.
func (inv *Invocation) Arg(name string) *Arg {
	if i := slices.IndexFunc(inv.Args, func(a Arg) bool { return a.Name == name }); i >= 0 {
		return &inv.Args[i]
	}
	return nil
}

// Parse checks one command's words. The error may join several mistakes.
func (t *Tree) Parse(at Place, words []Word) (*Invocation, error) {
	node, rest, err := t.Resolve(at, words)
	if err != nil {
		return nil, err
	}
	inv, c := &Invocation{Node: node, Named: len(words) - len(rest)}, node.Command
	if node.privilege > at.Privilege {
		return inv, needsPrivilege(`"`+node.Path+`"`, node.privilege)
	}
	if c == nil {
		return inv, nil
	}
	var problems []error
	if len(rest) > 0 && rest[0].is("{") {
		end := slices.IndexFunc(rest, func(w Word) bool { return w.is("}") })
		switch {
		case c.Fields == nil:
			return inv, mistake("%q takes no extended query; only commands that modify or delete do.", c.Path)
		case end < 2:
			return inv, mistake(`An extended query is fields and patterns in braces, such as {-volume *tmp*}.`)
		}
		r := argReader{command: c, params: c.Fields, privilege: at.Privilege, queries: true}
		r.read(rest[1:end])
		inv.Extended, problems, rest = r.args, r.problems, rest[end+1:]
	}
	r := argReader{command: c, params: c.Params, privilege: at.Privilege}
	r.read(rest)
	inv.Args, problems = r.args, append(problems, r.problems...)
	byQuery := inv.Extended != nil || c.Fields != nil && slices.ContainsFunc(inv.Args, func(a Arg) bool { return a.Query != nil })
	sound := problems == nil // a mistake may well be the missing parameter
	for _, p := range c.Params {
		if p.Required && sound && inv.Arg(p.Name) == nil && (!byQuery || !p.Selects) {
			problems = append(problems, mistake(`Missing required parameter "-%s %s" (%s).`, p.Name, p.Notation, p.Label))
		}
	}
	return inv, errors.Join(problems...)
}

// argReader reads arguments, going on after a mistake so as to report them all.
type argReader struct {
	command   *Command
	params    []*Param
	privilege Privilege
	queries   bool // every value is a query

	args     []Arg
	problems []error
	// pending is a last parameter that still lacks its value.
	pending *Param
}

func (r *argReader) given(p *Param) bool {
	return slices.ContainsFunc(r.args, func(a Arg) bool { return a.Param == p })
}

func (r *argReader) nextPositional() *Param {
	if i := slices.IndexFunc(r.params, func(p *Param) bool { return p.Positional && !r.given(p) }); i >= 0 {
		return r.params[i]
	}
	return nil
}

func (r *argReader) read(words []Word) {
	for len(words) > 0 {
		w := words[0]
		words = words[1:]
		if !w.isParameter() {
			if p := r.nextPositional(); p != nil && !w.is("{") && !w.is("}") {
				r.add(p, w, w.Start)
			} else if r.problems == nil {
				r.problems = append(r.problems, r.stray(w))
			}
			continue
		}
		p, err := r.command.find(r.params, w.Text[1:], "-", r.privilege)
		hasValue := len(words) > 0 && (!words[0].isParameter() || p != nil && p.Secret)
		switch {
		case err != nil:
			if r.problems = append(r.problems, err); hasValue {
				words = words[1:]
			}
		case p.Flag, p.Bare && (!hasValue || p.Check(words[0]) != nil && r.nextPositional() != nil):
			r.add(p, Word{Text: "true", Pattern: "true", End: w.End}, w.Start)
		case hasValue:
			r.add(p, words[0], w.Start)
			words = words[1:]
		default:
			if r.problems = append(r.problems, mistake("Missing value for -%s.", p.Name)); len(words) == 0 {
				r.pending = p
			}
		}
	}
}

func (r *argReader) stray(w Word) error {
	if w.is("{") {
		return mistake("An extended query must come straight after the command.")
	}
	if n := len(r.args); n > 0 && r.args[n-1].Secret {
		return mistake("The value of -%s is followed by another word. Put it in double quotes.", r.args[n-1].Name)
	}
	return mistake("invalid argument %q. Name its parameter, or put a value with spaces in double quotes.", w.Text)
}

// find returns the parameter or field that a name abbreviates.
func (c *Command) find(params []*Param, name, dash string, privilege Privilege) (*Param, error) {
	var all []string
	for _, p := range params {
		if all = append(all, p.Name); slices.Contains(p.Aliases, strings.ToLower(name)) {
			return p, nil
		}
	}
	found := abbreviated(name, all)
	lacking := abbreviated(name, c.Unsupported)
	exact := len(found) == 1 && strings.EqualFold(found[0], name)
	if visible := slices.DeleteFunc(slices.Clone(found), func(n string) bool { return named(params, n).Privilege > privilege }); len(visible) > 0 {
		found = visible
	}
	found = likeliest(found)
	switch {
	case !exact && len(lacking) > 0 && (len(found) == 0 || strings.EqualFold(lacking[0], name)):
		return nil, unsupported("%q is not supported by %q.", dash+lacking[0], c.Path)
	case len(found) > 1:
		return nil, mistake("Ambiguous argument %q.  Possible matches include: %s", dash+name, dash+strings.Join(found, ", "+dash))
	case len(found) == 0:
		if hint := Suggest(dash, strings.ToLower(name), append(all, c.Unsupported...)); hint != "" {
			return nil, mistake("invalid argument %q.%s", dash+name, hint)
		}
		return nil, mistake("invalid argument %q. \"%s ?\" lists the parameters.", dash+name, c.Path)
	}
	p := named(params, found[0])
	if p.Privilege > privilege {
		return nil, needsPrivilege(`"`+dash+p.Name+`"`, p.Privilege)
	}
	return p, nil
}

// likeliest settles an abbreviation that fits several parameters, where habit leaves no doubt:
// "-vs" is -vserver beside -vsroot, and "-si" is -size beside -size-used.
func likeliest(found []string) []string {
	everyday := slices.DeleteFunc(slices.Clone(found), func(name string) bool {
		return !slices.Contains([]string{"vserver", "volume", "aggregate", "fields", "instance"}, name)
	})
	if len(everyday) == 1 {
		return everyday
	}
	for _, stem := range found {
		if !slices.ContainsFunc(found, func(name string) bool { return !strings.HasPrefix(name, stem) }) {
			return []string{stem}
		}
	}
	return found
}

// FieldNames is the type of a show command's -fields: names of fields, abbreviated.
func (c *Command) FieldNames(fields []*Param) Type[[]string] {
	name := NewType("<fieldname>", func(text string) (string, error) {
		p, err := c.find(fields, text, "", Diagnostic)
		if err != nil {
			return "", &verbatimError{err}
		}
		return p.Name, nil
	}, TextValue)
	for _, p := range fields {
		name.Choices = append(name.Choices, p.Name)
	}
	return ListOf(name)
}

// verbatimError is a value's error that needs no introduction.
type verbatimError struct{ error }

var placeholder = regexp.MustCompile(`<[A-Za-z][\w./-]*>`)

func (r *argReader) add(p *Param, w Word, start int) {
	if r.given(p) {
		r.problems = append(r.problems, mistake("-%s is given twice.", p.Name))
		return
	}
	arg := Arg{Param: p, Word: w, Start: start}
	var err error
	if name := placeholder.FindString(w.Pattern); name != "" && !p.Secret {
		// As a query, "<name>" would select everything that sorts before it.
		err = &verbatimError{mistake("Replace the placeholder %s with a real value.", name)}
	} else if p.Selects && (r.queries || r.command.Fields == nil || IsQuery(w)) {
		arg.Query = new(Query)
		*arg.Query, err = ParseQuery(p.Syntax, w)
	} else {
		err = p.Check(w)
	}
	if r.args = append(r.args, arg); err != nil {
		r.problems = append(r.problems, badValue(p, w, err))
	}
}

func badValue(p *Param, w Word, err error) error {
	if v, ok := errors.AsType[*verbatimError](err); ok {
		return v.error
	}
	if e, ok := errors.AsType[*Error](err); ok && e.Unsupported {
		return unsupported(`"-%s %s" is not supported; %s.`, p.Name, w.Text, e.Text)
	}
	hint := Suggest("", strings.ToLower(w.Text), p.Choices)
	if !errors.Is(err, ErrInvalid) {
		hint = " " + Sentence(err.Error())
	}
	return mistake(`%q is an invalid value for field "-%s %s".%s`, w.Text, p.Name, p.Notation, hint)
}

// Sentence gives text a capital and a full stop, if it lacks them.
func Sentence(text string) string {
	if text == "" {
		return text
	}
	if !strings.ContainsAny(text[len(text)-1:], ".?!") {
		text += "."
	}
	if c := text[0]; 'a' <= c && c <= 'z' {
		return strings.ToUpper(text[:1]) + text[1:]
	}
	return text
}
