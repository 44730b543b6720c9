// Package transcript reads shell sessions as manuals print them: in plain text,
// Markdown or AsciiDoc, with wrapped lines, output and prose.
package transcript

import (
	"html"
	"regexp"
	"slices"
	"strings"

	"flexsh/commands"
	"flexsh/internal/cmdline"
)

// Step is one command of a transcript.
type Step struct {
	Line int // from 1
	// Prose is the text since the last command's block.
	Prose []string
	// Prompt is as printed, with its space, and Command has its wrapped lines rejoined.
	Prompt, Command string
	// Output is what the transcript shows after the command. Unless Fenced, prose may follow in it.
	Output []string
	Fenced bool
}

// maxWraps is the most lines that one command may be wrapped over.
const maxWraps = 10

var (
	backtickFence = regexp.MustCompile("^(```+|~~~+)")
	blockFence    = regexp.MustCompile(`^(-{4,}|\.{4,})$`)
	blockLead     = regexp.MustCompile(`^(\[.*\]|\.\w.*|\+|)$`)
	// markup is what Markdown and AsciiDoc put around a one-line example.
	markup  = regexp.MustCompile("^\\s*(?:(?:[>*+-]|\\d+\\.|\\.+)\\s+)?(?:\\*{0,2}`+\\+?(.*?)\\+?`+\\*{0,2}|(.*?))\\s*$")
	bold    = regexp.MustCompile(`^\*{1,2}([a-z].*[^\s*])\*{1,2}$`)
	callout = regexp.MustCompile(`(\s+<\d{1,2}>)+$`)
	// outputLead is what may stand between a command's block and another that holds its output.
	outputLead = regexp.MustCompile(`(?i)^(\[.*\]|\+|.{0,30}(output|result|response).{0,30}|)$`)
	// numbered is the end of a name such as "cluster1-01", which could also pass for a value.
	numbered  = regexp.MustCompile(`^-\d+\b`)
	parameter = regexp.MustCompile(`^-[A-Za-z0-9]`)
)

// cutPrompt finds a prompt under a line's markup.
func cutPrompt(line string) (p cmdline.Prompt, printed, rest string, found bool) {
	if !strings.Contains(line, "::") {
		return p, "", "", false
	}
	if strings.Contains(line, "&gt;") {
		line = html.UnescapeString(line)
	}
	m := markup.FindStringSubmatch(line)
	line = m[1] + m[2]
	if p, rest, found = cmdline.CutPrompt(line); found {
		printed = strings.TrimSpace(cmdline.Plain(line[:len(line)-len(rest)])) + " "
	}
	return p, printed, bold.ReplaceAllString(callout.ReplaceAllString(rest, ""), "$1"), found
}

type parser struct {
	lines []string
	at    int
	fence string // what closes the block we are in, or ""
}

// crosses reports whether a line opens or closes a block.
func (p *parser) crosses(at int) (fence string, ok bool) {
	line := strings.TrimSpace(p.lines[at])
	switch {
	case p.fence != "":
		return "", line == p.fence
	case backtickFence.MatchString(line):
		return backtickFence.FindString(line), true
	}
	// Dashes under a heading or a column's name open nothing.
	return line, blockFence.MatchString(line) && (at == 0 || blockLead.MatchString(strings.TrimSpace(p.lines[at-1])))
}

// Parse returns a transcript's commands, and the prose after the last.
func Parse(lines []string) (steps []Step, rest []string) {
	p := &parser{lines: lines}
	collecting := false // whether lines belong to the last step's output
	for p.at < len(lines) {
		line := lines[p.at]
		fence, crossing := p.crosses(p.at)
		prompt, printed, command, prompted := cutPrompt(line)
		switch p.at++; {
		case crossing:
			p.fence = fence
			if collecting = fence != "" && len(steps) > 0 && p.holdsOutputOf(steps[len(steps)-1], rest); collecting {
				steps[len(steps)-1].Fenced = true
			}
		case prompted && strings.TrimSpace(command) == "":
			collecting = false
		case prompted:
			step := Step{Line: p.at, Prose: rest, Prompt: printed, Fenced: p.fence != ""}
			step.Command = p.rejoin(prompt, strings.TrimSpace(command))
			steps, rest, collecting = append(steps, step), nil, true
		case collecting:
			steps[len(steps)-1].Output = append(steps[len(steps)-1].Output, line)
		default:
			rest = append(rest, line)
		}
	}
	return steps, rest
}

// holdsOutputOf reports whether the block that has just opened shows the output
// of a step, given the prose between them.
func (p *parser) holdsOutputOf(step Step, between []string) bool {
	const mostBetween = 6
	return len(between) <= mostBetween && !slices.ContainsFunc(step.Output, func(line string) bool { return strings.TrimSpace(line) != "" }) &&
		!slices.ContainsFunc(between, func(line string) bool { return !outputLead.MatchString(strings.TrimSpace(line)) })
}

// rejoin adds the lines that continue a command. A line may have been wrapped at
// a space or at any hyphen, so it takes the most lines that make a whole command.
func (p *parser) rejoin(prompt cmdline.Prompt, command string) string {
	var following []string
	for at := p.at; at < len(p.lines) && len(following) < maxWraps; at++ {
		line := strings.TrimSpace(p.lines[at])
		_, crossing := p.crosses(at)
		if _, _, _, prompted := cutPrompt(line); line == "" || crossing || prompted || failure.MatchString(line) {
			break
		}
		following = append(following, callout.ReplaceAllString(line, ""))
	}
	command, used := longestWhole(prompt, command, following)
	// A parameter that does not fit must fail the command, not pass for output.
	for used < 0 || used < len(following) && parameter.MatchString(cmdline.Plain(following[used])) {
		if used >= 0 {
			command = strings.TrimSuffix(command, `\`) + " " + following[used]
		}
		used++
	}
	p.at += used
	return command
}

// longestWhole returns the whole command that uses most of the following lines, or the command as it is and -1.
func longestWhole(prompt cmdline.Prompt, command string, following []string) (best string, used int) {
	best, used = command, -1
	plain := cmdline.Plain(command)
	whole := !strings.HasSuffix(plain, `\`) && commands.IsWhole(prompt.Directory, command)
	if whole {
		used = 0
	}
	if len(following) == 0 {
		return best, used
	}
	var joins []string
	dashed := parameter.MatchString(cmdline.Plain(following[0]))
	if dashed || !whole || strings.HasSuffix(plain, ",") || strings.HasSuffix(plain, "-") {
		joins = append(joins, strings.TrimSpace(strings.TrimSuffix(command, `\`))+" "+following[0])
	}
	if strings.HasSuffix(plain, "-") || numbered.MatchString(following[0]) {
		joins = append([]string{command + following[0]}, joins...)
	} else if dashed {
		joins = append(joins, command+following[0])
	}
	for _, joined := range joins {
		if text, n := longestWhole(prompt, joined, following[1:]); n >= 0 && n+1 > used {
			best, used = text, n+1
		}
		if used == len(following) {
			break
		}
	}
	return best, used
}

var (
	placeholder = regexp.MustCompile(`<[A-Za-z](?:[\w .|/-]*\w)?>`)
	// quotedText is a quoted value, unless that is nothing but a placeholder.
	quotedText = regexp.MustCompile(`"(<[^"<>]*>)"|"[^"]*"`)
	answer     = regexp.MustCompile(`(?i)(?:\{y\|n\}|\(y or n\)|\[y/n\]):?\s*(yes|no|y|n)\b`)
	passphrase = regexp.MustCompile(`(?m)^\s*Passphrase: (\S+)\s*$`)
	password   = regexp.MustCompile(`admin\s+password\s+is\s+(\w+)`)
	// A join secret is known by its shape, since a table has no label beside it.
	joinSecret  = regexp.MustCompile(`[A-Z2-7]{26}`)
	typedSecret = regexp.MustCompile(`(?im)^.*(?:enter|confirm).*(?:passphrase|password|again).*:[ \t]*(\S*)[ \t]*$`)
	failure     = regexp.MustCompile(`(?m)^\s*Error:`)
)

// Placeholders returns the "<name>"s that are left in the command.
func (s Step) Placeholders() []string {
	return placeholder.FindAllString(quotedText.ReplaceAllString(cmdline.Plain(s.Command), "$1"), -1)
}

func captures(pattern *regexp.Regexp, lines []string) (found []string) {
	for _, m := range pattern.FindAllStringSubmatch(strings.Join(lines, "\n"), -1) {
		found = append(found, m[1])
	}
	return found
}

// Answers returns the yeses and noes that the transcript gives, in order.
func (s Step) Answers() []string { return captures(answer, s.Output) }

// Secrets returns what the transcript shows typed at each hidden prompt, which is usually nothing.
func (s Step) Secrets() []string { return captures(typedSecret, s.Output) }

// ShowsError reports whether the transcript has the command fail.
func (s Step) ShowsError() bool { return failure.MatchString(strings.Join(s.Output, "\n")) }

// Passphrase returns the generated passphrase in some output, or "".
func Passphrase(output []string) string { return append(captures(passphrase, output), "")[0] }

// hidden stands for a secret in a recording.
const hidden = "<generated>"

// HideSecrets returns output without the passphrases, passwords and join secrets that were generated for it.
func HideSecrets(output string) string {
	for _, found := range slices.Concat(captures(passphrase, []string{output}), captures(password, []string{output})) {
		output = strings.ReplaceAll(output, found, hidden)
	}
	if strings.Contains(output, "Join Secret") || strings.Contains(output, "join-secret") {
		output = joinSecret.ReplaceAllString(output, hidden)
	}
	return output
}
