package grammar

import (
	"slices"
	"strings"
)

// looksSecret catches the misspellings of a secret parameter too, since a line
// with a typo is remembered like any other.
func looksSecret(w Word, c *Command) bool {
	if !w.isParameter() {
		return false
	}
	name := strings.ToLower(w.Text[1:])
	if c != nil {
		if p, err := c.find(c.Params, name, "-", Diagnostic); err == nil {
			return p.Secret
		}
	}
	name = strings.TrimPrefix(name, "-")
	return strings.HasPrefix(name, "pas") || strings.HasPrefix(name, "join") || Nearest(name, []string{"passphrase", "password", "join-secrets"}) != ""
}

// Redact returns a line without its secret parameters and their values. Run
// again, such a line asks for them.
func (t *Tree) Redact(at Place, line string) string {
	commands, _ := Split(line) // a line that cannot be split is not kept
	if commands == nil {
		return ""
	}
	for n, words := range slices.Backward(commands) {
		var c *Command
		if HasParameter(words) {
			if node, _, err := t.Resolve(at, words); err == nil {
				c = node.Command
			}
		}
		for i, w := range slices.Backward(words) {
			if !looksSecret(w, c) {
				continue
			}
			if i == len(words)-1 && n == len(commands)-1 { // a value that begins with "#" reads as a comment
				line = line[:w.End]
			}
			last := min(i+1, len(words)-1)
			for last+1 < len(words) && !words[last+1].isParameter() {
				last++
			}
			line = strings.TrimRight(line[:w.Start], " ") + line[min(words[last].End, len(line)):]
		}
	}
	return line
}
