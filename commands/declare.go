package commands

import (
	"slices"

	"flexsh/commands/internal/grammar"
)

// scope says what a command acts on.
type scope uint8

const (
	onCluster scope = iota
	onSession
	onHost
	onLab
)

// command is a declared command.
type command struct {
	grammar.Command
	scope scope
	// declare makes fresh variables for one run, and the handler that reads them. A show has none.
	declare func(*params) handler
	listing *listing
	// selector is the show command through which this one acts on many records,
	// and verb says what it did to them.
	selector, verb string
	// secrets is the most hidden prompts it may put.
	secrets  int
	harmless bool
}

type handler func(*call) error

// action declares a command that is not a show.
func action(path, help string, declare func(*params) handler) *command {
	c := &command{Command: grammar.Command{Path: path, Help: help}, declare: declare}
	var p params
	declare(&p)
	for _, each := range p {
		c.Params = append(c.Params, &each.Param)
	}
	return c
}

func (c *command) advanced() *command        { c.Privilege = grammar.Advanced; return c }
func (c *command) acts(on scope) *command    { c.scope = on; return c }
func (c *command) more(text string) *command { c.More = text; return c }
func (c *command) asks(secrets int) *command { c.secrets = secrets; return c }

// reads keeps an action that changes nothing out of the audit log.
func (c *command) reads() *command { c.harmless = true; return c }

// The next three let a command take queries in its keys, and extended queries
// on the fields of a show command.

func (c *command) modifies(show string) *command { c.selector, c.verb = show, "modified"; return c }
func (c *command) deletes(show string) *command  { c.selector, c.verb = show, "deleted"; return c }
func (c *command) actsOn(show string) *command   { c.selector, c.verb = show, "acted on"; return c }

// params are a command's parameters, each bound to a variable.
type params []*param

type param struct {
	grammar.Param
	set func(grammar.Word) error
	// imply, if set, supplies the value when none is given, once all the others are set.
	imply func(*call) error
}

func bind[T any](p *params, name string, t grammar.Type[T], label string, store func(T)) *param {
	bound := &param{
		Param: grammar.Param{Name: name, Label: label, Syntax: t.Syntax, Check: func(w grammar.Word) error {
			_, err := t.Parse(w)
			return err
		}},
		set: func(w grammar.Word) error {
			v, err := t.Parse(w)
			store(v)
			return err
		},
	}
	*p = append(*p, bound)
	return bound
}

// fill sets the variables from a command's arguments.
func (p *params) fill(c *call, args []grammar.Arg) error {
	var implied []*param
	for _, each := range *p {
		if i := slices.IndexFunc(args, func(a grammar.Arg) bool { return a.Name == each.Name }); i >= 0 {
			if err := each.set(args[i].Word); err != nil {
				return err
			}
		} else if each.imply != nil {
			implied = append(implied, each)
		}
	}
	for _, each := range implied {
		if err := each.imply(c); err != nil {
			return err
		}
	}
	return nil
}

// arg declares a parameter that sets a variable.
func arg[T any](p *params, to *T, name string, t grammar.Type[T], label string) *param {
	return bind(p, name, t, label, func(v T) { *to = v })
}

// opt declares a parameter whose variable stays nil unless it is given.
func opt[T any](p *params, to **T, name string, t grammar.Type[T], label string) *param {
	return bind(p, name, t, label, func(v T) { *to = &v })
}

// fixed declares one of ONTAP's settings for which flexsh has a single behaviour. Any other value is refused.
func fixed[T comparable](p *params, name string, t grammar.Type[T], label string, value T) *param {
	only := t.Value(value).Format("auto")
	return bind(p, name, grammar.Only(t, value), label+"; only "+only+" is supported", func(T) {})
}

func (p *param) required() *param             { p.Required = true; return p }
func (p *param) positional() *param           { p.Positional = true; return p }
func (p *param) bare() *param                 { p.Bare = true; return p }
func (p *param) secret() *param               { p.Secret = true; return p }
func (p *param) advanced() *param             { p.Privilege = grammar.Advanced; return p }
func (p *param) byDefault(text string) *param { p.Default = text; return p }
func (p *param) alias(name string) *param     { p.Aliases = append(p.Aliases, name); return p }

// key is required and positional, as the name of what a command acts on usually is.
func (p *param) key() *param { return p.required().positional() }

// hardware marks a setting that has no meaning here.
func (p *param) hardware() *param { p.Label += " (only stored and shown)"; return p }

// edits are the changes that a command's parameters make to a value that it reads when it runs.
type edits[S any] []func(*S)

// edit declares a parameter that sets one field of such a value.
func edit[S, T any](p *params, e *edits[S], name string, t grammar.Type[T], label string, field func(*S) *T) *param {
	return bind(p, name, t, label, func(v T) { *e = append(*e, func(s *S) { *field(s) = v }) })
}

func (e edits[S]) appliedTo(s S) S {
	for _, apply := range e {
		apply(&s)
	}
	return s
}
