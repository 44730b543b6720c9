package render

import (
	"fmt"
	"strings"

	"flexsh/internal/safe"
)

// Arrow is one message of a sequence diagram, between two lanes.
type Arrow struct {
	From, To int
	// Label goes on the arrow and must be ASCII; Time goes to the left and Note to the right.
	Label, Time, Note string
}

// Sequence draws a sequence diagram.
func Sequence(lanes []string, arrows []Arrow) string {
	const margin = 9
	gap := 0
	for _, name := range lanes {
		gap = max(gap, Width(name)+2)
	}
	for _, a := range arrows {
		gap = max(gap, len(a.Label)+7)
	}
	head := spaces(margin)
	for _, name := range lanes {
		head += name + spaces(gap-Width(name))
	}
	var out strings.Builder
	out.WriteString(safe.Line(strings.TrimRight(head, " ")) + "\n")
	for _, a := range arrows {
		line := []byte(strings.Repeat("|"+spaces(gap-1), len(lanes)-1) + "|")
		left, right := min(a.From, a.To)*gap+1, max(a.From, a.To)*gap
		copy(line[left:right], strings.Repeat("-", right-left))
		if a.From < a.To {
			line[right-1] = '>'
		} else {
			line[left] = '<'
		}
		copy(line[left+2:right], " "+a.Label+" ")
		out.WriteString(strings.TrimRight(fmt.Sprintf("%*s %s %s", margin-1, a.Time, line, safe.Line(a.Note)), " ") + "\n")
	}
	return out.String()
}
