package grammar

import (
	"fmt"
	"slices"
	"strings"
)

// Names returns the live names of a kind, given the arguments typed so far.
type Names func(kind string, args []Arg) []Choice

// cursor is what could come next after some words.
type cursor struct {
	nodes  []*Node // in a directory
	reader *argReader
}

func (t *Tree) cursorAfter(at Place, words []Word) (cursor, error) {
	if len(words) == 0 {
		return cursor{nodes: at.Dir.Children(at.Privilege)}, nil
	}
	node, rest, err := t.Resolve(at, words)
	switch {
	case err != nil:
		return cursor{}, err
	case node.privilege > at.Privilege:
		return cursor{}, needsPrivilege(`"`+node.Path+`"`, node.privilege)
	case node.Command == nil:
		return cursor{nodes: node.Children(at.Privilege)}, nil
	}
	r := &argReader{command: node.Command, params: node.Command.Params, privilege: at.Privilege}
	if end := slices.IndexFunc(rest, func(w Word) bool { return w.is("}") }); end >= 0 {
		rest = rest[end+1:]
	} else if len(rest) > 0 && rest[0].is("{") {
		r.params, r.queries, rest = node.Command.Fields, true, rest[1:]
	}
	r.read(rest)
	return cursor{reader: r}, nil
}

// open returns the parameters that may still be given.
func (r *argReader) open() (params []*Param) {
	for _, p := range r.params {
		if !r.given(p) && p.Privilege <= r.privilege {
			params = append(params, p)
		}
	}
	return params
}

func hasPrefix(name, prefix string) bool {
	return len(prefix) <= len(name) && strings.EqualFold(name[:len(prefix)], prefix)
}

// values returns the values of a parameter that continue partial.
func (r *argReader) values(p *Param, partial string, live Names) (choices []Choice) {
	done := ""
	if p.List {
		done = partial[:strings.LastIndexByte(partial, ',')+1]
	}
	var all []Choice
	for _, text := range p.Choices {
		choice := Choice{Text: text}
		if field := named(r.params, text); field != nil && p.Name == "fields" {
			choice.Help = field.Label
		}
		all = append(all, choice)
	}
	if p.Names != "" {
		all = live(p.Names, r.args)
	}
	for _, choice := range all {
		if hasPrefix(choice.Text, partial[len(done):]) {
			choices = append(choices, Choice{done + choice.Text, choice.Help})
		}
	}
	return choices
}

// Complete returns what could replace the end of a line, from start on.
func (t *Tree) Complete(at Place, line string, live Names) (start int, choices []Choice) {
	commands, err := Split(line)
	if err != nil {
		return len(line), nil
	}
	words, partial := commands[len(commands)-1], Word{Start: len(line)}
	if n := len(words); n > 0 && words[n-1].End == len(line) && !words[n-1].is("{") {
		words, partial = words[:n-1], words[n-1]
	}
	cur, _ := t.cursorAfter(at, words) // a line that makes no sense has no completions
	if len(words) == 0 && partial.Text != "" {
		for _, others := range [][]*Node{t.Root.Children(at.Privilege), t.shortcuts} {
			if !slices.ContainsFunc(cur.nodes, func(n *Node) bool { return hasPrefix(n.Name(), partial.Text) }) {
				cur.nodes = others
			}
		}
	}
	for _, n := range cur.nodes {
		if hasPrefix(n.Name(), partial.Text) && !n.Unsupported {
			choices = append(choices, Choice{n.Name(), n.Help})
		}
	}
	switch r := cur.reader; {
	case r == nil:
	case r.pending != nil && !partial.isParameter():
		choices = r.values(r.pending, partial.Text, live)
		if len(choices) == 0 && partial.Text == "" && r.pending.Default != "" && r.pending.Check(Word{Text: r.pending.Default, Pattern: r.pending.Default}) == nil {
			choices = []Choice{{r.pending.Default, "the default"}}
		}
	case partial.Text != "" && partial.Text[0] != '-' && r.nextPositional() != nil:
		choices = r.values(r.nextPositional(), partial.Text, live)
	default:
		for _, p := range r.open() {
			if hasPrefix("-"+p.Name, partial.Text) {
				choices = append(choices, Choice{"-" + p.Name, p.Label})
			}
		}
	}
	return partial.Start, choices
}

// AsksHelp reports whether a command ends with "?".
func AsksHelp(words []Word) bool { return len(words) > 0 && words[len(words)-1].endsWith("?") }

// Help returns what "?" shows after some words, the last of which ends with it.
func (t *Tree) Help(at Place, words []Word, live Names) ([]Choice, error) {
	partial := strings.TrimSuffix(words[len(words)-1].Text, "?")
	cur, err := t.cursorAfter(at, words[:len(words)-1])
	if err != nil {
		return nil, err
	}
	var lines []Choice
	for _, n := range cur.nodes {
		if name := n.Name(); hasPrefix(name, partial) {
			if n.Command == nil {
				name += ">"
			}
			lines = append(lines, Choice{name, star(n.privilege) + n.Help})
		}
	}
	switch r := cur.reader; {
	case r == nil:
	case r.pending != nil:
		if r.pending.Name != "fields" {
			lines = []Choice{{r.pending.Notation, r.pending.Description()}}
		}
		if r.pending.Name == "fields" || r.pending.Names != "" {
			lines = append(lines, r.values(r.pending, partial, live)...)
		}
	default:
		for _, p := range r.open() {
			if hasPrefix("-"+p.Name, partial) {
				lines = append(lines, Choice{p.Usage(), p.Description()})
			}
		}
		if lines == nil && partial == "" {
			lines = []Choice{{"<Enter>", r.command.Help}}
		}
	}
	if lines == nil {
		return nil, mistake("Nothing here begins with %q.", partial)
	}
	return lines, nil
}

func star(p Privilege) string {
	if p > Admin {
		return "*"
	}
	return ""
}

// Usage returns the parameter in ONTAP's notation.
func (p *Param) Usage() string {
	name, value := "-"+p.Name, " "+p.Notation
	switch {
	case p.Flag:
		value = ""
	case p.Bare:
		value = " [true]"
	}
	switch {
	case p.Positional && p.Required:
		return "[" + name + "]" + value
	case p.Positional:
		return "[[" + name + "]" + value + "]"
	case p.Required:
		return name + value
	}
	return "[ " + name + value + " ]"
}

// Description returns the parameter's label and default.
func (p *Param) Description() string {
	if p.Default == "" {
		return star(p.Privilege) + p.Label
	}
	return fmt.Sprintf("%s%s (default: %s)", star(p.Privilege), p.Label, p.Default)
}
