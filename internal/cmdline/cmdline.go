// Package cmdline reads what can be told of a line of input without the command table.
package cmdline

import (
	"regexp"
	"strings"
	"unicode"
)

// The most bytes in a command line, and in a file of them.
const (
	MaxLine = 64 << 10
	MaxFile = 16 << 20
)

// PlainRune returns what a character means outside quotes. Word processors and web
// pages put these look-alikes into commands; -1 drops the character.
func PlainRune(r rune) rune {
	switch {
	case strings.ContainsRune("\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63\uff0d", r):
		return '-'
	case strings.ContainsRune("\u201c\u201d\u201e\u201f\u2033\uff02", r):
		return '"'
	case strings.ContainsRune("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", r):
		return -1
	case unicode.IsSpace(r):
		return ' '
	}
	return r
}

// Plain returns text with the look-alikes of dashes, quotes and spaces replaced.
func Plain(text string) string { return strings.Map(PlainRune, text) }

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

// ParseAnswer reads a line as yes or no.
func ParseAnswer(line string) (yes, ok bool) {
	line, _, _ = strings.Cut(line, "#")
	word := strings.ToLower(strings.TrimSpace(Plain(line)))
	yes = word == "y" || word == "yes"
	return yes, yes || word == "n" || word == "no"
}
