package commands

import (
	"fmt"
	"regexp"
	"strings"

	"flexsh/commands/internal/grammar"
)

// Prompt is a prompt at the start of a line, as in "cluster1::volume*> ".
type Prompt struct {
	Name      string // of a cluster or a Vserver; it may be empty
	Directory string
	Advanced  bool
}

var promptPattern = regexp.MustCompile(`^[\s\p{Zs}\x{feff}]*([\w.-]*)::([a-z -]*)(\*?)>[\s\p{Zs}]*`)

// CutPrompt splits a line into its prompt, if it has one, and the rest.
func CutPrompt(line string) (p Prompt, rest string, found bool) {
	m := promptPattern.FindStringSubmatch(line)
	if m == nil {
		return Prompt{}, line, false
	}
	return Prompt{Name: m[1], Directory: strings.TrimSpace(m[2]), Advanced: m[3] != ""}, line[len(m[0]):], true
}

// position is a session's directory and privilege.
type position struct {
	grammar.Place
	// prompted says that a prompt raised the privilege, rather than "set".
	prompted bool
}

// follow takes the directory and privilege from a prompt. Guides often leave the
// star out after "set -privilege advanced", so on the same cluster a plain
// prompt undoes only what a starred one did.
func (at *position) follow(t *table, p Prompt, moved bool) error {
	switch {
	case p.Advanced && at.Privilege == grammar.Admin:
		at.Privilege, at.prompted = grammar.Advanced, true
	case !p.Advanced && (moved || at.prompted):
		at.Privilege, at.prompted = grammar.Admin, false
	}
	dir := t.Find(p.Directory)
	if dir == nil || dir.Command != nil {
		return &grammar.Error{Text: fmt.Sprintf("The prompt names %q, which is not a directory.", p.Directory)}
	}
	at.Dir = dir
	return nil
}
