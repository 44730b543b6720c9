package commands

import (
	"fmt"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
)

// maxPathWords is the most words in a command's name.
const maxPathWords = 5

func manCommand() *command {
	return action("man", "Display the manual of a command, or an index", func(p *params) handler {
		words := make([]string, maxPathWords)
		for i := range words {
			arg(p, &words[i], fmt.Sprint("word", i+1), text, "A Word of the Command").positional()
		}
		return func(c *call) error {
			node := c.table.Root
			if commands, _ := grammar.Split(strings.Join(words, " ")); len(commands) > 0 && len(commands[0]) > 0 {
				var err error
				if node, _, err = c.table.Resolve(grammar.Place{Dir: c.Dir, Privilege: grammar.Diagnostic}, commands[0]); err != nil {
					return err
				}
			}
			columns, _ := c.terminal.Size()
			if node.Command != nil {
				c.print(c.table.byPath[node.Path].manual(columns))
				return nil
			}
			var index []grammar.Choice
			for _, each := range node.Commands() {
				index = append(index, grammar.Choice{Text: each.Path, Help: each.Help})
			}
			c.print(described(index, columns))
			return nil
		}
	})
}

func (c *command) description() string {
	text := c.Help + "."
	if c.More != "" {
		text += " " + c.More
	}
	if c.Privilege > grammar.Admin {
		text += " It needs " + c.Privilege.String() + " privilege."
	}
	if c.selector != "" {
		text += fmt.Sprintf(" It takes queries in its keys, and extended queries on the fields of %q.", c.selector)
	}
	return text
}

func (c *command) manual(columns int) string {
	page := "NAME\n  " + c.Path + "\n\nDESCRIPTION\n" + render.Wrap("  ", c.description(), columns)
	if len(c.Params) == 0 {
		return page
	}
	var lines []grammar.Choice
	for _, p := range c.Params {
		lines = append(lines, grammar.Choice{Text: p.Usage(), Help: p.Description()})
	}
	return page + "\nPARAMETERS\n" + described(lines, columns)
}

// reference returns the manual of every command, as Markdown.
func reference() string {
	var out strings.Builder
	out.WriteString("# Command reference\n\nThis page is generated from the commands' declarations; `man` shows the same at the prompt.\n" +
		"A star marks an advanced parameter. Every show command also takes `-fields`, `-instance` and a query on any\n" +
		"field: see [shell.md](shell.md).\n")
	t := theTable()
	for _, each := range t.Root.Commands() {
		c := t.byPath[each.Path]
		fmt.Fprintf(&out, "\n## %s\n\n%s\n", c.Path, c.description())
		if c.listing != nil {
			var names []string
			for _, f := range c.listing.fields {
				names = append(names, "`"+f.Name+"`")
			}
			fmt.Fprintf(&out, "\nFields: %s.\n", strings.Join(names, ", "))
		} else if len(c.Params) > 0 {
			out.WriteString("\n| Parameter | Meaning |\n|---|---|\n")
			escape := strings.NewReplacer("|", `\|`, "*", `\*`).Replace
			for _, p := range c.Params {
				fmt.Fprintf(&out, "| `%s` | %s |\n", strings.ReplaceAll(p.Usage(), "|", `\|`), escape(p.Description()))
			}
		}
	}
	return out.String()
}
