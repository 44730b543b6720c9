// Package render lays records and messages out as ONTAP's shell does.
package render

import (
	"fmt"
	"strings"

	"github.com/mattn/go-runewidth"
)

// Width returns the columns that text takes on a terminal.
func Width(text string) int { return runewidth.StringWidth(text) }

func spaces(n int) string { return strings.Repeat(" ", max(n, 0)) }

// Wrap returns lead and then text, broken at a width with later lines indented
// to match. A width of zero leaves each line whole, for scripts to match.
func Wrap(lead, text string, width int) string {
	var out strings.Builder
	indent := spaces(Width(lead))
	for line := range strings.SplitSeq(text, "\n") {
		if line != "" || lead != indent {
			out.WriteString(lead)
		}
		column := len(indent)
		for i, word := range strings.Split(line, " ") {
			if i > 0 && width > 0 && column+1+Width(word) >= width {
				out.WriteString("\n" + indent)
				column = len(indent)
			} else if i > 0 {
				out.WriteByte(' ')
				column++
			}
			out.WriteString(word)
			column += Width(word)
		}
		out.WriteByte('\n')
		lead = indent
	}
	return out.String()
}

// Pair is a name and what goes beside it.
type Pair struct {
	Name, Text string
}

// Labelled returns an instance view: one pair a line, with the colons aligned.
func Labelled(pairs []Pair) string {
	widest := 0
	for _, p := range pairs {
		widest = max(widest, Width(p.Name))
	}
	var out strings.Builder
	for _, p := range pairs {
		fmt.Fprintf(&out, "%s%s: %s\n", spaces(widest-Width(p.Name)), p.Name, p.Text)
	}
	return out.String()
}

// Described returns a help listing: names, and beside them their descriptions.
func Described(pairs []Pair, width int) string {
	const least, most = 26, 44
	column := least
	for _, p := range pairs {
		if w := Width(p.Name); w <= most {
			column = max(column, w)
		}
	}
	var out strings.Builder
	for _, p := range pairs {
		lead := "  " + p.Name + spaces(column-Width(p.Name)) + "  "
		switch {
		case p.Text == "":
			out.WriteString("  " + p.Name + "\n")
			continue
		case Width(p.Name) > column:
			out.WriteString("  " + p.Name + "\n")
			lead = spaces(column + 4)
		}
		out.WriteString(Wrap(lead, p.Text, width))
	}
	return out.String()
}

// Separated returns cells as one line for "set -showseparator".
func Separated(cells []string, separator string) string {
	var out strings.Builder
	for _, cell := range cells {
		if strings.Contains(cell, separator) {
			cell = `"` + strings.ReplaceAll(cell, `"`, `""`) + `"`
		}
		out.WriteString(cell + separator)
	}
	return out.String() + "\n"
}
