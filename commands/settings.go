package commands

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/internal/safe"
)

// settings are what "set" changes, privilege aside.
type settings struct {
	confirmations, allFields, stopOnError, activeHelp bool
	separator, units, vserver, node                   string
	rows                                              *int // nil follows the terminal
}

func defaultSettings() settings {
	return settings{confirmations: true, stopOnError: true, activeHelp: true, units: "auto"}
}

var (
	privilegeName = grammar.Enum("admin", "advanced", "diagnostic")
	onOff         = grammar.Switch("on", "off")
	unitName      = grammar.Enum(append([]string{"auto", "raw"}, grammar.SizeUnits()...)...)
	rowCount      = grammar.Integer(0, 65535)
)

func privilegeNamed(name string) grammar.Privilege {
	return grammar.Privilege(slices.Index(privilegeName.Choices, name))
}

// redoError asks the session to run an earlier line.
type redoError struct{ line string }

func (redoError) Error() string { return "redo" }

func sessionFamily() family {
	plain := func(run handler) func(*params) handler { return func(*params) handler { return run } }
	exit := plain(func(c *call) error {
		// A recording may hold several sessions, and each began afresh.
		c.settings, c.position = defaultSettings(), c.table.start()
		c.message("Goodbye")
		return errExit
	})
	up := plain(func(c *call) error { c.Dir = parentOf(c.Dir); return nil })
	f := family{commands: []*command{
		action("set", "Display or change the session's settings", declareSet),
		action("rows", "Display or set the rows of a page; 0 stops paging", func(p *params) handler {
			var rows *int
			opt(p, &rows, "rows", rowCount, "Rows on a Page").positional()
			return func(c *call) error {
				if rows != nil {
					c.rows = rows
				} else {
					c.report(strconv.Itoa(c.pageRows()), func(r *recorder) { put(r, "rows", rowCount, "Rows", c.pageRows()) })
				}
				return nil
			}
		}),
		action("top", "Go to the top directory", plain(func(c *call) error { c.Dir = c.table.Root; return nil })),
		action("up", "Go up one directory", up), action("..", "Go up one directory", up),
		action("exit", "End the session", exit), action("quit", "End the session", exit),
		action("history", "Display earlier lines", plain(func(c *call) error {
			for i, line := range c.history {
				c.print(fmt.Sprintf("%4d  %s\n", c.forgotten+i+1, safe.Line(line)))
			}
			return nil
		})),
		action("redo", "Run an earlier line again", func(p *params) handler {
			which := "-1"
			arg(p, &which, "line", grammar.Verbatim("number or text"), "Its Number, a Count Back such as -2, or Text in It").positional().byDefault("-1")
			return func(c *call) error { return c.redo(which) }
		}),
		manCommand(),
	}}
	for _, c := range f.commands {
		c.acts(onSession)
	}
	return f
}

func parentOf(dir *grammar.Node) *grammar.Node {
	if dir.Parent == nil {
		return dir
	}
	return dir.Parent
}

func (c *call) pageRows() int {
	if c.rows != nil {
		return *c.rows
	}
	_, rows := c.terminal.Size()
	return rows
}

func (c *call) redo(which string) error {
	at := -1
	if n, err := strconv.Atoi(which); err != nil {
		for i, line := range c.history {
			if strings.HasPrefix(line, which) || strings.Contains(line, which) && (at < 0 || !strings.HasPrefix(c.history[at], which)) {
				at = i
			}
		}
	} else if at = n - 1 - c.forgotten; n < 0 {
		at = len(c.history) + n
	}
	if at < 0 || at >= len(c.history) {
		return fmt.Errorf(`no earlier line fits %q; "history" lists them`, which)
	}
	// A line that holds a redo of its own could repeat for ever.
	commands, _ := grammar.Split(c.history[at])
	for _, words := range commands {
		if len(words) == 0 {
			continue
		}
		if node, _, err := c.table.Resolve(grammar.Place{Dir: c.table.Root}, words); err == nil && node.Path == "redo" {
			return errors.New("that line holds a redo of its own; type its commands instead")
		}
	}
	return redoError{c.history[at]}
}

func declareSet(p *params) handler {
	var privilege string
	var e edits[settings]
	arg(p, &privilege, "privilege", privilegeName, "Privilege Level").positional()
	edit(p, &e, "confirmations", onOff, "Ask Before Risky Commands", func(s *settings) *bool { return &s.confirmations }).byDefault("on")
	edit(p, &e, "showallfields", boolean, "Show Every Field in Tables", func(s *settings) *bool { return &s.allFields }).byDefault("false")
	edit(p, &e, "showseparator", grammar.Verbatim("text"), "Separator for Tables of Named Fields", func(s *settings) *string { return &s.separator })
	edit(p, &e, "units", unitName, "Unit of Sizes", func(s *settings) *string { return &s.units }).byDefault("auto")
	edit(p, &e, "rows", rowCount, "Rows on a Page; 0 Stops Paging", func(s *settings) *int { s.rows = new(int); return s.rows })
	edit(p, &e, "stop-on-error", boolean, "End a Script at Its First Error", func(s *settings) *bool { return &s.stopOnError }).byDefault("true")
	edit(p, &e, "active-help", boolean, `Act on "?" as It Is Typed`, func(s *settings) *bool { return &s.activeHelp }).byDefault("true")
	edit(p, &e, "vserver", vserverName, `Default Vserver; "" Clears It`, func(s *settings) *string { return &s.vserver })
	edit(p, &e, "node", nodeName, `Default Node; "" Clears It`, func(s *settings) *string { return &s.node })
	return func(c *call) error {
		if len(c.Args) == 0 {
			c.report("", c.describeSettings)
			return nil
		}
		next := e.appliedTo(c.settings)
		next.separator = safe.Lines(next.separator)
		if next.vserver != "" && c.Client != nil {
			if _, err := c.Client.LocalView().Vserver(next.vserver); err != nil {
				return err
			}
		}
		if next.node != "" && c.Client != nil && !slices.ContainsFunc(c.Client.LocalView().Nodes(), func(n model.Node) bool { return n.Name == next.node }) {
			return model.Errorf(model.NotFound, `There is no node %q. "cluster show" lists the nodes.`, next.node)
		}
		if c.settings = next; privilege == "" {
			return nil
		}
		return c.setPrivilege(privilegeNamed(privilege))
	}
}

func (c *call) setPrivilege(level grammar.Privilege) error {
	if level > c.Privilege {
		warning := fmt.Sprintf("These %s commands are potentially dangerous; use them only when you know what they will do.", level)
		if err := c.askYes(Caution, warning, "Do you want to continue?"); err != nil {
			return err
		}
	}
	c.Privilege, c.prompted = level, false
	return nil
}

func (c *call) describeSettings(r *recorder) {
	put(r, "privilege", privilegeName, "Privilege Level", c.Privilege.String())
	put(r, "confirmations", onOff, "Confirmation Messages", c.confirmations)
	put(r, "showallfields", boolean, "Show All Fields", c.allFields)
	put(r, "showseparator", text, "Show Separator", c.separator)
	put(r, "units", unitName, "Data Units", c.units)
	put(r, "rows", rowCount, "Pagination Rows", c.pageRows())
	put(r, "stop-on-error", boolean, "Stop On Error", c.stopOnError)
	put(r, "active-help", boolean, "Active Help", c.activeHelp)
	put(r, "vserver", vserverName, "Default Vserver", c.vserver)
	put(r, "node", nodeName, "Default Node", c.node)
}
