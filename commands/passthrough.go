package commands

import (
	"context"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/internal/cmdline"
)

// maxPassthroughBytes bounds what one request may print.
const maxPassthroughBytes = 64 << 20

// Passthrough runs commands for the REST API, each request in a session of its own that asks for no confirmation.
type Passthrough struct{}

// capture is the terminal of such a session.
type capture struct {
	// records takes the Output if it is JSON, and text takes the rest.
	records, text strings.Builder
	asJSON, full  bool
	// lines are the script's, which also answer its hidden prompts.
	lines []string
}

func (t *capture) Print(stream Stream, text string) {
	if t.full = t.full || t.records.Len()+t.text.Len()+len(text) > maxPassthroughBytes; t.full || stream == Failure {
		return
	}
	map[bool]*strings.Builder{true: &t.records, false: &t.text}[t.asJSON && stream == Output].WriteString(text)
}

func (*capture) Progress(string)           {}
func (*capture) Size() (columns, rows int) { return 0, 0 }

func (t *capture) next() (line string) {
	line, t.lines = strings.TrimSuffix(t.lines[0], "\r"), t.lines[1:]
	return line
}

func (t *capture) Ask(q Question) (string, error) {
	if !q.IsSecret() || len(t.lines) == 0 || !CanBeSecret(t.lines[0]) {
		return "", ErrNoAnswer
	}
	return t.next(), nil
}

func newCapturedCall(ctx context.Context, as *controlplane.Client, t *capture) *call {
	s := newSession(as, t.asJSON)
	s.confirmations = false
	return &call{ctx: ctx, session: s, terminal: t}
}

// outcome returns a failure with the kind that gives it its code.
func (t *capture) outcome(err error) error {
	mistake, isSyntax := errors.AsType[*grammar.Error](err)
	switch {
	case isSyntax && mistake.Unsupported:
		return model.Errorf(model.Unsupported, "%v", err)
	case isSyntax || err != nil && model.KindOf(err) == model.Failed:
		return model.Errorf(model.Invalid, "%s", grammar.Sentence(err.Error()))
	case err == nil && t.full:
		return model.Errorf(model.Limit, "The commands ran, but printed more than 64MB. Ask for less.")
	}
	return err
}

// RunScript runs lines until one fails, and returns what they printed.
func (Passthrough) RunScript(ctx context.Context, as *controlplane.Client, script string) (string, error) {
	t := &capture{lines: strings.Split(script, "\n")}
	c := newCapturedCall(ctx, as, t)
	for exit := false; len(t.lines) > 0 && c.failure == nil && !exit && !t.full; {
		line := t.next()
		// As in any script, a yes that nothing asked for is harmless, and a secret that nothing asked for is not repeated.
		if c.unasked > 0 && CanBeSecret(line) {
			c.failure = &grammar.Error{Text: "A line is not a command. It may be a secret that the command before it did not ask for."}
		} else if yes, _ := cmdline.ParseAnswer(line); !yes {
			exit = c.runLine(line, Result{}).Exit
		}
	}
	return t.text.String(), t.outcome(c.failure)
}

var plainName = regexp.MustCompile(`^[A-Za-z][\w.-]{0,63}$`)

// nameWord returns a word of a command's path or, after a dash, a parameter.
func nameWord(dash, name string) (grammar.Word, error) {
	text := dash + strings.ReplaceAll(name, "_", "-")
	if !plainName.MatchString(name) {
		return grammar.Word{}, model.Errorf(model.Invalid, "%.70q cannot name a command or a parameter.", name)
	}
	return grammar.Word{Text: text, Pattern: text}, nil
}

// argumentWords returns arguments as words. A query's operators work unless
// they are within double quotes, and a value's never do.
func argumentWords(arguments []model.Argument, queries bool) (words []grammar.Word, err error) {
	for _, a := range arguments {
		name, err := nameWord("-", a.Name)
		value := grammar.Word{Text: strings.Join(a.Values, ","), Quoted: true}
		if err == nil && (strings.ContainsRune(value.Text, 0) || len(value.Text) > cmdline.MaxLine) {
			err = model.Errorf(model.Invalid, "The value of %q holds a NUL, or is longer than %d bytes.", a.Name, cmdline.MaxLine)
		}
		if err != nil {
			return nil, err
		}
		var patterns []string
		if queries {
			patterns = strings.Split(value.Text, `"`)
			value.Text = strings.Join(patterns, "")
			for i := 1; i < len(patterns); i += 2 {
				patterns[i] = grammar.Literal(patterns[i]).Pattern
			}
			value.Pattern = strings.Join(patterns, "")
		} else {
			for _, item := range a.Values {
				patterns = append(patterns, grammar.Literal(item).Pattern)
			}
			value.Pattern = strings.Join(patterns, ",")
		}
		words = append(words, name, value)
	}
	return words, nil
}

// commandAt returns the command that a path and a verb name, and the words of its name.
func (c *call) commandAt(r model.Command) (*command, []grammar.Word, error) {
	var words []grammar.Word
	for _, name := range append(slices.Clip(r.Path), string(r.Verb)) {
		w, err := nameWord("", name)
		if words = append(words, w); err != nil {
			return nil, nil, err
		}
	}
	node, rest, err := c.table.Resolve(c.Place, words)
	if err != nil {
		return nil, nil, model.Errorf(model.Unsupported, "%v", err)
	}
	cmd := c.table.byPath[node.Path]
	switch reads := cmd != nil && (cmd.listing != nil || cmd.harmless || cmd.Path == "version"); {
	case cmd == nil || len(rest) > 1 || cmd.scope == onSession && !reads:
		return nil, nil, model.Errorf(model.Unsupported, "There is no command %q here.", strings.Join(r.Path, " "))
	case reads != (r.Verb == model.ShowVerb):
		return nil, nil, model.Errorf(model.Unsupported, "Run %q with %s.", cmd.Path, map[bool]string{true: "GET", false: "POST"}[reads])
	case len(rest) == 1 && r.Verb == model.DeleteVerb && node.Name() != "delete":
		return nil, nil, model.Errorf(model.Unsupported, "Run %q with POST.", cmd.Path)
	}
	return cmd, words[:len(words)-len(rest)], nil
}

// selection returns the words that choose a command's records, and its fields.
func selection(cmd *command, r model.Command) ([]grammar.Word, error) {
	words, err := argumentWords(r.Queries, true)
	if err != nil {
		return nil, err
	}
	if l := cmd.listing; l != nil {
		if slices.Contains(r.Fields, "*") || slices.Contains(r.Fields, "**") || len(r.Fields) == 0 && l.keys == 0 {
			return words, nil
		}
		names := map[bool][]string{true: {l.fields[0].Name}, false: r.Fields}[len(r.Fields) == 0]
		fields, err := argumentWords([]model.Argument{{Name: "fields", Values: strings.Split(strings.ReplaceAll(strings.Join(names, ","), "_", "-"), ",")}}, false)
		return append(words, fields...), err
	}
	if len(r.Fields) > 0 && r.Verb != model.ShowVerb {
		return nil, model.Errorf(model.Invalid, "Only a show command takes fields.")
	}
	// A query on anything but a key must select, and never set.
	for pair := range slices.Chunk(words, 2) {
		switch p := cmd.Param(pair[0].Text[1:]); {
		case p != nil && (p.Selects || cmd.Fields == nil && (r.Verb != model.ModifyVerb || p.Required || p.Name == "vserver")):
		case cmd.Fields != nil:
			return slices.Concat([]grammar.Word{{Text: "{", Pattern: "{"}}, words, []grammar.Word{{Text: "}", Pattern: "}"}}), nil
		case r.Verb == model.ModifyVerb:
			return nil, model.Errorf(model.Invalid, "%q cannot select by %s. Put new values in the body.", cmd.Path, pair[0].Text[1:])
		}
	}
	return words, nil
}

// Run runs one command.
func (Passthrough) Run(ctx context.Context, as *controlplane.Client, r model.Command) (out model.CommandOutput, err error) {
	t := &capture{asJSON: true}
	c := newCapturedCall(ctx, as, t)
	if c.Privilege = grammar.Diagnostic; r.Privilege != "" {
		name, err := privilegeName.Parse(grammar.Literal(r.Privilege))
		if err != nil {
			return out, model.Errorf(model.Invalid, "The privilege_level must be admin, advanced or diagnostic.")
		}
		c.Privilege = privilegeNamed(name)
	}
	cmd, name, err := c.commandAt(r)
	if err != nil {
		return out, err
	}
	chosen, chosenErr := selection(cmd, r)
	values, err := argumentWords(r.Values, false)
	if err := errors.Join(chosenErr, err); err != nil {
		return out, err
	}
	inv, err := c.table.Parse(c.Place, slices.Concat(name, chosen, values))
	if err == nil {
		err = c.invoke(inv, spelled(slices.Concat(chosen, values)), grammar.Word{Text: cmd.Path})
	}
	if c.failure != nil && err != nil { // one of several records failed
		err = model.Errorf(model.KindOf(c.failure), "%s The first failure: %v", grammar.Sentence(err.Error()), c.failure)
	}
	for line := range strings.Lines(t.records.String()) {
		out.Records = append(out.Records, underscored(line))
	}
	if cmd.listing == nil {
		out.Text = t.text.String()
	}
	return out, t.outcome(err)
}

var plainValue = regexp.MustCompile(`^([\w*/.,:|!<>][\w*/.,:|!<>-]*)$`)

// spelled returns words as a line for the audit log, in which each stays one word.
func spelled(words []grammar.Word) (line string) {
	for _, w := range words {
		if w.Quoted && !plainValue.MatchString(w.Text) {
			w.Text = strconv.Quote(strings.ReplaceAll(w.Text, `"`, "'"))
		}
		line += " " + w.Text
	}
	return line
}

// underscored returns a record with the names that the API gives its fields, and without those that are unset.
func underscored(record string) json.RawMessage {
	var fields map[string]json.RawMessage
	_ = json.Unmarshal([]byte(record), &fields) // jsonLine wrote it
	renamed := map[string]json.RawMessage{}
	for name, value := range fields {
		if string(value) != "null" {
			renamed[strings.ReplaceAll(name, "-", "_")] = value
		}
	}
	encoded, _ := json.Marshal(renamed) // its values were JSON
	return encoded
}
