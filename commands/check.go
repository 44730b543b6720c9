package commands

import (
	"errors"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/internal/cmdline"
	"flexsh/internal/safe"
)

// checker reads a script's lines as a session would, and runs none. It follows
// prompts, directories and privilege.
type checker struct {
	table *table
	position
	cluster string
	// secrets is how many of the next lines may answer hidden prompts.
	secrets int
}

// Check returns the mistakes in each line of a script, each as one line of text.
func Check(lines []string) [][]string {
	k := &checker{table: theTable(), position: theTable().start()}
	mistakes := make([][]string, len(lines))
	for i, line := range lines {
		mistakes[i] = k.check(line)
	}
	return mistakes
}

func (k *checker) check(line string) (mistakes []string) {
	if _, answer := cmdline.ParseAnswer(line); answer {
		return nil
	}
	if k.secrets > 0 && CanBeSecret(line) {
		k.secrets--
		return nil
	}
	k.secrets = 0
	note := func(err error) {
		problems := []error{err}
		if joined, ok := errors.AsType[interface {
			error
			Unwrap() []error
		}](err); ok {
			problems = joined.Unwrap()
		}
		for _, p := range problems {
			if p != nil {
				mistakes = append(mistakes, safe.Line(strings.NewReplacer(":\n  ", ": ", "\n  ", ", ").Replace(p.Error())))
			}
		}
	}
	if p, rest, found := cmdline.CutPrompt(line); found {
		note(k.follow(k.table, p, k.cluster != "" && p.Name != k.cluster))
		k.cluster, line = p.Name, rest
	}
	commands, err := grammar.Split(line)
	if err != nil {
		return append(mistakes, grammar.Sentence(err.Error()))
	}
	for _, words := range commands {
		if grammar.AsksHelp(words) {
			_, err := k.table.Help(k.Place, words, func(string, []grammar.Arg) []grammar.Choice { return []grammar.Choice{{}} })
			note(err)
		} else if len(words) > 0 {
			inv, err := k.table.Parse(k.Place, words)
			if note(err); inv != nil {
				k.apply(inv)
			}
		}
	}
	return mistakes
}

// apply follows a command's effect on how later lines are read.
func (k *checker) apply(inv *grammar.Invocation) {
	switch path := inv.Node.Path; {
	case inv.Node.Command == nil:
		k.Dir = inv.Node
	case path == "top":
		k.Dir = k.table.Root
	case path == "up" || path == "..":
		k.Dir = parentOf(k.Dir)
	case path == "set" && inv.Arg("privilege") != nil:
		if name, err := privilegeName.Parse(inv.Arg("privilege").Word); err == nil {
			k.Privilege, k.prompted = privilegeNamed(name), false
		}
	default:
		k.secrets += k.table.secretsOf(inv)
	}
}

// secretsOf returns the most hidden prompts that a command may put. It takes nil for one that was not recognized.
func (t *table) secretsOf(inv *grammar.Invocation) int {
	if inv == nil || inv.Node.Command == nil || inv.Arg("generate-passphrase") != nil || slices.ContainsFunc(inv.Args, func(a grammar.Arg) bool { return a.Secret }) {
		return 0
	}
	return t.byPath[inv.Node.Path].secrets
}

// CanBeSecret reports whether a script's line may be taken as a passphrase or a
// password: it is not empty, a comment or a command, even one that is
// unsupported, mistyped or meant for some directory.
func CanBeSecret(line string) bool {
	if _, _, prompted := cmdline.CutPrompt(line); prompted {
		return false
	}
	commands, _ := grammar.Split(line) // a secret may well have a lone quote
	if len(commands) == 0 || len(commands[0]) == 0 {
		return len(commands) > 1
	}
	t, words := theTable(), commands[0]
	if grammar.HasParameter(words[1:]) || t.Root.Has(words[0].Text) || len(words) > 1 && words[len(words)-1].Text == "show" {
		return false
	}
	// One or two letters abbreviate so much that they say nothing by themselves.
	if len(words[0].Text) > 2 {
		words = words[:1]
	}
	_, _, err := t.Resolve(grammar.Place{Dir: t.Root}, words)
	e, failed := errors.AsType[*grammar.Error](err)
	return failed && !e.Unsupported && !strings.HasPrefix(e.Text, "Ambiguous")
}

// IsWhole reports whether a line typed in a directory is one or more complete commands without mistakes.
func IsWhole(directory, line string) bool {
	t := theTable()
	at := grammar.Place{Dir: t.Find(directory), Privilege: grammar.Diagnostic}
	commands, err := grammar.Split(line)
	for _, words := range commands {
		if err == nil && at.Dir != nil && len(words) > 0 && !grammar.AsksHelp(words) {
			var inv *grammar.Invocation
			if inv, err = t.Parse(at, words); err == nil && inv.Node.Command == nil {
				return false
			}
		}
	}
	return err == nil && at.Dir != nil
}

// LastCommand returns the part of a line after its last unquoted semicolon.
func LastCommand(line string) string {
	if commands, _ := grammar.Split(line); len(commands) > 0 && len(commands[len(commands)-1]) > 0 {
		return line[commands[len(commands)-1][0].Start:]
	}
	return ""
}
