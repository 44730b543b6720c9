package commands

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	// errDeclined ends a command whose question was answered no. That is no failure.
	errDeclined = errors.New("declined")
	errExit     = errors.New("exit")
)

// call is one command being run.
type call struct {
	ctx context.Context
	*Session
	*grammar.Invocation
	terminal Terminal
	// failure is the first error that was printed.
	failure error

	// queries and wanted are what a show selects on and prints.
	queries []grammar.Arg
	wanted  []string
	// shown counts the lines on the present page, and quit says that the reader wants no more.
	shown int
	quit  bool
}

func (c *call) view() (controlplane.View, error) { return c.Client.View(c.ctx) }

// act runs a command once or, given queries, once for each record that they select.
func (c *call) act(cmd *command) error {
	if c.Extended == nil && !slices.ContainsFunc(c.Args, func(a grammar.Arg) bool { return a.Query != nil }) {
		return c.actOnce(cmd, c.Args)
	}
	l := c.table.byPath[cmd.selector].listing
	c.queries, c.wanted = slices.Clone(c.Extended), nil
	var others []grammar.Arg
	for _, a := range c.Args {
		if !a.Selects {
			others = append(others, a)
			continue
		}
		if a.Query == nil {
			q, err := grammar.ParseQuery(a.Syntax, grammar.Literal(a.Word.Text))
			if a.Query = &q; err != nil {
				return err
			}
		}
		c.queries = append(c.queries, a)
	}
	records, err := c.selected(l)
	if err != nil {
		return err
	}
	done, failures := 0, 0
	// One action covers the records that share their keys.
	records = slices.CompactFunc(records, func(a, b record) bool {
		return slices.EqualFunc(a[:l.keys], b[:l.keys], func(x, y grammar.Value) bool { return x.Format("raw") == y.Format("raw") })
	})
	for _, r := range records {
		args := slices.Clone(others)
		for i, key := range l.fields[:l.keys] {
			if p := cmd.Param(key.Name); p != nil {
				args = append(args, grammar.Arg{Param: p, Word: grammar.Literal(r[i].Format("raw"))})
			}
		}
		switch err := c.actOnce(cmd, args); {
		case err == nil:
			done++
		case c.ctx.Err() != nil || errors.Is(err, ErrNoAnswer):
			return err
		case !errors.Is(err, errDeclined):
			failures++
			c.fail(Result{}, nil, err)
		}
	}
	if c.message(entries(done, cmd.verb)); failures > 0 {
		return fmt.Errorf("%d of the %d entries could not be %s", failures, len(records), cmd.verb)
	}
	return nil
}

func entries(n int, verb string) string {
	if n == 1 {
		return "1 entry was " + verb + "."
	}
	return fmt.Sprintf("%d entries were %s.", n, verb)
}

func (c *call) actOnce(cmd *command, args []grammar.Arg) error {
	if p := cmd.Param("node"); p != nil && c.node != "" && !slices.ContainsFunc(args, func(a grammar.Arg) bool { return a.Param == p }) {
		args = append(slices.Clip(args), grammar.Arg{Param: p, Word: grammar.Literal(c.node)})
	}
	var bound params
	run := cmd.declare(&bound)
	if err := bound.fill(c, args); err != nil {
		return err
	}
	return run(c)
}

// print shows output a page at a time.
func (c *call) print(text string) {
	stream := Output
	if c.JSON {
		stream = Message
	}
	columns, rows := c.terminal.Size()
	if c.rows != nil {
		rows = *c.rows
	}
	if columns == 0 || rows < 3 {
		c.terminal.Print(stream, text)
		return
	}
	for line := range strings.Lines(text) {
		if c.shown >= rows-1 && !c.quit {
			key, err := c.terminal.Ask(Question{Page, "Press <space> to page down, <return> for next line, or 'q' to quit..."})
			if c.quit = err != nil || strings.EqualFold(key, "q"); key == " " {
				c.shown = 0
			}
		}
		if c.quit {
			return
		}
		c.terminal.Print(stream, line)
		c.shown += 1 + (render.Width(line)-1)/columns
	}
}

// message prints a line that is not a record.
func (c *call) message(text string) { c.terminal.Print(Message, render.SafeLines(text)+"\n") }

func (c *call) messagef(format string, args ...any) { c.message(fmt.Sprintf(format, args...)) }

// notice prints a paragraph after a lead such as "Warning: ".
func (c *call) notice(lead, text string) {
	columns, _ := c.terminal.Size()
	c.terminal.Print(Message, "\n"+render.Wrap(lead, render.SafeLines(text), columns))
}

// confirm warns, and returns errDeclined unless the user wants to go on.
func (c *call) confirm(warning string) error {
	return c.askYes(Confirm, warning, "Do you want to continue?")
}

// askYes puts a question that follows a warning, or else ends one.
func (c *call) askYes(kind QuestionKind, warning, question string) error {
	if !c.confirmations {
		return nil
	}
	if warning == "" {
		c.message("")
		question = "Warning: " + question
	} else {
		c.notice("Warning: ", warning)
	}
	for {
		answer, err := c.terminal.Ask(Question{kind, render.Safe(question) + " {y|n}: "})
		if errors.Is(err, ErrNoAnswer) {
			return fmt.Errorf(`the question got %w. Put "y" on the next line, or run "set -confirmations off" first`, err)
		}
		if err != nil {
			return err
		}
		if yes, ok := ParseAnswer(answer); ok && yes {
			return nil
		} else if ok {
			return errDeclined
		}
	}
}

// ParseAnswer reads a line as yes or no.
func ParseAnswer(line string) (yes, ok bool) {
	line, _, _ = strings.Cut(line, "#")
	word := strings.ToLower(strings.TrimSpace(grammar.Plain(line)))
	yes = word == "y" || word == "yes"
	return yes, yes || word == "n" || word == "no"
}

// askHidden asks for a secret. Instead says how a script can avoid the question.
func (c *call) askHidden(kind QuestionKind, prompt, instead string) (string, error) {
	c.unasked = 0
	answer, err := c.terminal.Ask(Question{kind, prompt})
	if errors.Is(err, ErrNoAnswer) {
		err = fmt.Errorf("%q got %w. %s", strings.TrimSpace(prompt), err, instead)
	}
	return answer, err
}

// askSecret asks for a secret twice.
func (c *call) askSecret(kind QuestionKind, prompt, again, instead string) (string, error) {
	var answers [2]string
	for i, text := range []string{prompt, again} {
		var err error
		if answers[i], err = c.askHidden(kind, text, instead); err != nil {
			return "", err
		}
	}
	if answers[0] != answers[1] {
		return "", errors.New("the two entries differ; run the command again")
	}
	return answers[0], nil
}

// await follows a job that an operation started, and prints how it ended.
func (c *call) await(job model.Job, err error) error { return c.awaitSaying("Successful", job, err) }

func (c *call) awaitSaying(success string, job model.Job, err error) error {
	if job, err = c.watch(job, err); err == nil {
		c.succeeded(job, success)
	}
	return err
}

// watch shows a job's progress until it ends.
func (c *call) watch(job model.Job, err error) (model.Job, error) {
	if err != nil {
		return job, err
	}
	id, running := job.ID, render.Safe(fmt.Sprintf("[Job %d] Job is running: %s", job.ID, job.Description))
	c.terminal.Progress(running)
	job, err = c.Client.Wait(c.ctx, id, func(p spec.Progress) {
		if p != (spec.Progress{}) {
			c.terminal.Progress(fmt.Sprintf("[Job %d] Job is running: %s", id, progressText(p)))
		}
	})
	switch {
	case err != nil && c.ctx.Err() != nil:
		err = fmt.Errorf(`the wait was interrupted, and job %d goes on. Follow it with "job watch-progress -id %[1]d"`, id)
	case err != nil && job.State == model.JobFailure:
		err = fmt.Errorf("[Job %d] Job failed: %w", id, err)
	}
	return job, err
}

func (c *call) succeeded(job model.Job, text string) {
	if c.messagef("[Job %d] Job succeeded: %s", job.ID, text); job.Note != "" {
		c.notice("Warning: ", job.Note)
	}
}

func filesAndBytes(files, bytes uint64) string {
	if files == 1 {
		return "1 file, " + grammar.FormatSize(bytes)
	}
	return fmt.Sprintf("%d files, %s", files, grammar.FormatSize(bytes))
}

func progressText(p spec.Progress) string {
	switch {
	case p == spec.Progress{}:
		return ""
	case p.TotalFiles == 0:
		return filesAndBytes(p.Files, p.Bytes)
	}
	return filesAndBytes(p.Files, p.Bytes) + " of " + filesAndBytes(p.TotalFiles, p.TotalBytes)
}

// foreground declares -foreground, and returns await or its stand-in that does not wait.
func foreground(p *params) func(*call, model.Job, error) error {
	return foregroundWith(p, (*call).await)
}

func foregroundWith(p *params, await func(*call, model.Job, error) error) func(*call, model.Job, error) error {
	wait := true
	arg(p, &wait, "foreground", boolean, "Wait for the Job").byDefault("true").bare()
	return func(c *call, job model.Job, err error) error {
		if wait || err != nil {
			return await(c, job, err)
		}
		c.notice("Info: ", fmt.Sprintf("[Job %d] '%s' job queued", job.ID, c.Node.Path))
		return nil
	}
}
