package commands

import (
	"fmt"

	"flexsh/commands/internal/grammar"
	"flexsh/internal/cmdline"
)

// position is a session's directory and privilege.
type position struct {
	grammar.Place
	// prompted says that a prompt raised the privilege, rather than "set".
	prompted bool
}

func (t *table) start() position { return position{Place: grammar.Place{Dir: t.Root}} }

// follow takes the directory and privilege from a prompt. Guides often leave the
// star out after "set -privilege advanced", so on the same cluster a plain
// prompt undoes only what a starred one did.
func (at *position) follow(t *table, p cmdline.Prompt, moved bool) error {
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
