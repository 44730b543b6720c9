package render

import (
	"strings"

	"github.com/olekukonko/tablewriter"
	"github.com/olekukonko/tablewriter/renderer"
	"github.com/olekukonko/tablewriter/tw"
)

// Column is a column of a table.
type Column struct {
	Heading string // may have several lines
	// Width is fixed, or with zero fits the content.
	Width int
	Right bool
}

// Row is one record. Each cell's lines stack.
type Row struct {
	// Before and After are whole lines that go above and below it.
	Before, After string
	Cells         [][]string
}

// line is one line of the table's body. What tablewriter cannot lay out in
// fixed columns, it leaves blank for text to fill.
type line struct {
	cells []string
	text  string
}

// Table lays rows out under their headings. A cell that is too wide for its
// column ends the line and the row goes on below, unless the terminal is
// wider than usual and the whole row fits it.
func Table(columns []Column, rows []Row, terminal int) (string, error) {
	widths := widthsOf(columns, rows)
	var lines []line
	whole := func(text string) {
		for each := range strings.Lines(text) {
			lines = append(lines, line{cells: make([]string, len(columns)), text: strings.TrimSuffix(each, "\n")})
		}
	}
	for _, row := range rows {
		whole(row.Before)
		for depth, more := 0, true; more; depth++ {
			cells := make([]string, len(columns))
			more = false
			for i, cell := range row.Cells {
				if depth < len(cell) {
					cells[i], more = cell[depth], more || depth+1 < len(cell)
				}
			}
			lines = append(lines, fit(columns, widths, cells, terminal)...)
		}
		whole(row.After)
	}
	return draw(columns, widths, lines)
}

func widthsOf(columns []Column, rows []Row) []int {
	widths := make([]int, len(columns))
	for i, c := range columns {
		widths[i] = c.Width
		for heading := range strings.SplitSeq(c.Heading, "\n") {
			widths[i] = max(widths[i], Width(heading))
		}
		for _, row := range rows {
			for _, text := range row.Cells[i] {
				if c.Width == 0 {
					widths[i] = max(widths[i], Width(text))
				}
			}
		}
	}
	return widths
}

// squeeze returns cells on one line, each as near its column as those before it allow.
func squeeze(columns []Column, widths []int, cells []string) string {
	var out strings.Builder
	column, start := -1, 0
	for i, cell := range cells {
		at := start
		if columns[i].Right {
			at += max(widths[i]-Width(cell), 0)
		}
		if start += widths[i] + 1; cell != "" {
			at = max(at, column+1)
			out.WriteString(spaces(at-max(column, 0)) + cell)
			column = at + Width(cell)
		}
	}
	return out.String()
}

func fit(columns []Column, widths []int, cells []string, terminal int) (lines []line) {
	const usual = 80
	blank := func() []string { return make([]string, len(cells)) }
	part := blank()
	for i, cell := range cells {
		if part[i] = cell; Width(cell) <= widths[i] {
			continue
		}
		if text := squeeze(columns, widths, cells); terminal > usual && Width(text) < terminal {
			return []line{{cells: blank(), text: text}}
		}
		lines = append(lines, line{cells: blank(), text: squeeze(columns, widths, part)})
		if part = blank(); strings.Join(cells[i+1:], "") == "" {
			return lines
		}
	}
	return append(lines, line{cells: part})
}

func draw(columns []Column, widths []int, lines []line) (string, error) {
	height := 1
	for _, c := range columns {
		height = max(height, 1+strings.Count(c.Heading, "\n"))
	}
	headings, alignment := make([]string, len(columns)), make([]tw.Align, len(columns))
	for i, c := range columns {
		// Padding the heading is what gives the column its fixed width.
		parts := strings.Split(strings.Repeat("\n", height-1-strings.Count(c.Heading, "\n"))+c.Heading, "\n")
		alignment[i] = tw.AlignLeft
		for j, part := range parts {
			if parts[j] = part + spaces(widths[i]-Width(part)); c.Right {
				parts[j], alignment[i] = spaces(widths[i]-Width(part))+part, tw.AlignRight
			}
		}
		headings[i] = strings.Join(parts, "\n")
	}
	var out strings.Builder
	table := tablewriter.NewTable(&out,
		tablewriter.WithRenderer(renderer.NewBlueprint(tw.Rendition{
			Borders: tw.BorderNone,
			Symbols: tw.NewSymbolCustom("ontap").WithRow("-").WithColumn(" ").WithCenter(" ").WithHeaderMid(" "),
			Settings: tw.Settings{
				Lines:      tw.Lines{ShowHeaderLine: tw.On},
				Separators: tw.Separators{BetweenColumns: tw.On},
			},
		})),
		tablewriter.WithPadding(tw.PaddingNone), tablewriter.WithTrimSpace(tw.Off), tablewriter.WithTrimLine(tw.Off),
		tablewriter.WithHeaderAutoFormat(tw.Off), tablewriter.WithHeaderAutoWrap(tw.WrapNone), tablewriter.WithRowAutoWrap(tw.WrapNone),
		tablewriter.WithHeaderAlignment(tw.AlignLeft), tablewriter.WithRowAlignmentConfig(tw.CellAlignment{PerColumn: alignment}),
	)
	table.Header(headings)
	for _, l := range lines {
		if err := table.Append(l.cells); err != nil {
			return "", err
		}
	}
	if err := table.Render(); err != nil {
		return "", err
	}
	drawn := strings.Split(strings.TrimSuffix(out.String(), "\n"), "\n")
	for i := range drawn {
		if body := i - (len(drawn) - len(lines)); body >= 0 && lines[body].text != "" {
			drawn[i] = lines[body].text
		}
		drawn[i] = strings.TrimRight(drawn[i], " ")
	}
	return strings.Join(drawn, "\n") + "\n", nil
}
