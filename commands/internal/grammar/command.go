package grammar

import (
	"fmt"
	"slices"

	"github.com/hbollon/go-edlib"
)

// Privilege is a session's level, and the least that a command or parameter needs.
type Privilege int

// Privilege levels.
const (
	Admin Privilege = iota
	Advanced
	Diagnostic
)

func (p Privilege) String() string { return [...]string{"admin", "advanced", "diagnostic"}[p] }

// Command is what the grammar knows of a command.
type Command struct {
	Path      string
	Help      string // one line
	More      string // further paragraphs, for "man"
	Privilege Privilege
	Params    []*Param
	// Fields are what an extended query may select on; nil allows none.
	Fields []*Param
	// Unsupported lists ONTAP's parameters and fields for this command that flexsh lacks.
	Unsupported []string
}

// Param is a parameter of a command.
type Param struct {
	Name    string
	Label   string
	Aliases []string
	Syntax
	Privilege Privilege
	Default   string // for help only

	Required   bool
	Positional bool
	// Bare lets it stand without a value, meaning true, and Flag takes none at all.
	Bare, Flag bool
	Secret     bool
	// Selects makes its value a query: always for a show command's field, and for
	// a key of a command with Fields when it has an operator.
	Selects bool
	// Check validates a value that is not a query.
	Check func(Word) error
}

// Param returns the parameter with a name, or nil.
func (c *Command) Param(name string) *Param { return named(c.Params, name) }

func named(params []*Param, name string) *Param {
	if i := slices.IndexFunc(params, func(p *Param) bool { return p.Name == name }); i >= 0 {
		return params[i]
	}
	return nil
}

// Error is a line that cannot be run as written.
type Error struct {
	Text string
	// Unsupported tells something real in ONTAP that flexsh lacks from a mistake.
	Unsupported bool
}

func (e *Error) Error() string { return e.Text }

func mistake(format string, args ...any) error { return &Error{Text: fmt.Sprintf(format, args...)} }

func unsupported(format string, args ...any) error {
	return &Error{Text: fmt.Sprintf(format, args...), Unsupported: true}
}

func needsPrivilege(what string, p Privilege) error {
	return mistake(`%s needs %s privilege. Enter it with "set -privilege %[2]s".`, what, p)
}

// Nearest returns the name that text most likely misspells, or "".
func Nearest(text string, names []string) (best string) {
	const longest = 64 // beyond any name, and keeps the comparison cheap
	least := min(3, 1+len(text)/5) + 1
	for _, name := range names {
		if len(text) <= longest && name != text {
			if d := edlib.OSADamerauLevenshteinDistance(text, name); d < least {
				best, least = name, d
			}
		}
	}
	return best
}

// Suggest returns a sentence that offers the nearest name after a prefix, or "".
func Suggest(prefix, text string, names []string) string {
	if best := Nearest(text, names); best != "" {
		return fmt.Sprintf(" Did you mean %q?", prefix+best)
	}
	return ""
}
