package commands

import (
	"fmt"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/datapath/spec"
)

func labTraceFamily() family {
	return inLab(family{
		directories: map[string]string{"lab trace": "The messages between caches and origins"},
		commands: []*command{
			action("lab trace show", "Draw who asked whom for what, as a sequence diagram", func(p *params) handler {
				last, path := 40, ""
				arg(p, &last, "last", grammar.Integer(1, 100000), "How Many Messages").byDefault("40")
				arg(p, &path, "path", filePath, "Only About This File, from the Volume's Root")
				return func(c *call) error {
					messages := slices.DeleteFunc(c.Lab.Trace(), func(m spec.Message) bool { return path != "" && m.Path != path })
					c.showTrace(messages[max(len(messages)-last, 0):])
					return nil
				}
			}).more("Times are when the origin received or sent each message. Lease renewals are left out."),
			action("lab trace clear", "Forget the messages so far", func(*params) handler {
				return func(c *call) error { c.Lab.ClearTrace(); return nil }
			}),
		},
	})
}

func participant(e spec.Endpoint) string { return e.Cluster + ":" + e.Volume }

func (c *call) showTrace(messages []spec.Message) {
	switch {
	case len(messages) == 0:
		c.message(`There are no messages. Use a cache, for instance with "lab client write".`)
	case c.JSON:
		for _, m := range messages {
			from, to := participant(m.Origin), participant(m.Cache)
			if m.ToOrigin {
				from, to = to, from
			}
			c.report("", func(r *recorder) {
				put(r, "time", moment, "Time", m.Time)
				put(r, "from", text, "From", from)
				put(r, "to", text, "To", to)
				put(r, "kind", text, "Kind", m.Kind)
				put(r, "path", filePath, "Path", m.Path)
				put(r, "detail", text, "Detail", m.Detail)
			})
		}
	default:
		c.print(sequence(messages))
	}
}

// sequence draws the messages, with the first origin between its first two caches.
func sequence(messages []spec.Message) string {
	var lanes []string
	for _, m := range messages {
		for _, name := range []string{participant(m.Cache), participant(m.Origin)} {
			if !slices.Contains(lanes, name) {
				lanes = append(lanes, name)
			}
		}
	}
	arrows := make([]render.Arrow, len(messages))
	for i, m := range messages {
		a := render.Arrow{From: slices.Index(lanes, participant(m.Origin)), To: slices.Index(lanes, participant(m.Cache)), Label: m.Kind}
		if m.ToOrigin {
			a.From, a.To = a.To, a.From
		}
		a.Time = "+" + grammar.FormatDuration(m.Time.Sub(messages[0].Time))
		if a.Note = m.Path; m.Detail != "" {
			a.Note = strings.TrimSpace(fmt.Sprintf("%s (%s)", m.Path, m.Detail))
		}
		arrows[i] = a
	}
	return render.Sequence(lanes, arrows)
}
