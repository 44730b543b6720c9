package main

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"flexsh/fixtures"
	"flexsh/shell"
)

// lesson is a file lessons/NUMBER-NAME.md, whose first line is its title.
type lesson struct {
	number, name, title, text string
}

func lessons() (all []lesson, err error) {
	files, err := fs.Glob(fixtures.Files, "lessons/*.md")
	for _, file := range files {
		text, err := fs.ReadFile(fixtures.Files, file)
		if err != nil {
			return nil, err
		}
		l := lesson{text: string(text)}
		l.number, l.name, _ = strings.Cut(strings.TrimSuffix(path.Base(file), ".md"), "-")
		l.title, _, _ = strings.Cut(strings.TrimPrefix(l.text, "# "), "\n")
		all = append(all, l)
	}
	return all, err
}

func runLesson(ctx context.Context, args []string) error {
	f := replayFlags{prose: true}
	names, err := parse(args, f.declare)
	if err != nil {
		return err
	}
	all, err := lessons()
	if err != nil {
		return err
	}
	if len(names) == 0 {
		for _, l := range all {
			fmt.Printf("  %s  %-15s %s\n", l.number, l.name, l.title)
		}
		fmt.Println("\nRun one with \"flexsh lesson NAME\", or a command at a time with --step.")
		return nil
	}
	name := strings.Join(names, " ")
	for _, l := range all {
		if name == l.name || name == l.number {
			t, err := shell.ReadTranscript(l.name, strings.NewReader(l.text))
			if err != nil {
				return err
			}
			f.name = cmp.Or(f.name, t.Lab())
			return f.replay(ctx, []*shell.Transcript{t})
		}
	}
	return usageError(fmt.Sprintf(`there is no lesson %q; "flexsh lesson" lists them`, name))
}
