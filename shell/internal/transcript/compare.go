package transcript

import (
	"regexp"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"flexsh/internal/cmdline"
)

// masks replace what differs from run to run, in this order.
var masks = []struct {
	pattern *regexp.Regexp
	with    string
}{
	{regexp.MustCompile(`Passphrase: \S+`), "Passphrase: PASSPHRASE"},
	{joinSecret, hidden},
	{regexp.MustCompile(`Clus_\S{4}`), "Clus_XXXX"},
	{regexp.MustCompile(`\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b`), "UUID"},
	{regexp.MustCompile(`\b\d-\d{2}-\d{6,}\b`), "SERIAL"},
	{regexp.MustCompile(`\b\d{1,2}/\d{1,2}/\d{4} \d{2}:\d{2}:\d{2}( [A-Z]{2,4}T\b| UTC)?`), "TIME"},
	{regexp.MustCompile(`\b[A-Z][a-z]{2} [A-Z][a-z]{2} \d{1,2} \d{2}:\d{2}:\d{2}( [A-Z]{3,4})? \d{4}\b`), "TIME"},
	{regexp.MustCompile(`\b(\d+(\.\d+)?(ms|h|m|s))+\b`), "DURATION"},
	{regexp.MustCompile(`\b(Job|JobId|job) \d+`), "$1 ID"},
	{regexp.MustCompile(`(?m)^\d+( +[A-Z].* (Running|Success|Failure))$`), "ID$1"},
	{regexp.MustCompile(`(127\.0\.0\.1:|port=|-p )\d{4,5}`), "${1}PORT"},
	{regexp.MustCompile(`SHA256:\S{43}`), "FINGERPRINT"},
	{regexp.MustCompile(`(admin password is|: build) \S+`), "$1 X"},
	{regexp.MustCompile(`(\{y\|n\}:) (y|n)(es|o)\b`), "$1 $2"},
	{regexp.MustCompile(`-{2,}`), "--"},
}

func normal(lines []string) (out []string) {
	for _, line := range lines {
		line = strings.Join(strings.Fields(cmdline.Plain(line)), " ")
		for _, m := range masks {
			line = m.pattern.ReplaceAllString(line, m.with)
		}
		if line != "" {
			out = append(out, line)
		}
	}
	return out
}

// matches compares word by word, since wrapping depends on the terminal. A line of "..." stands for anything.
func matches(want, got []string) bool {
	rest := " " + strings.Join(got, " ") + " "
	for skipping := false; len(want) > 0; skipping = true {
		n := slices.Index(want, "...")
		last := n < 0
		if last {
			n = len(want)
		}
		part := strings.Join(slices.Concat([]string{""}, want[:n], []string{""}), " ")
		at := strings.Index(rest, part)
		switch {
		case last && skipping:
			return strings.HasSuffix(rest, part)
		case last:
			return rest == part
		case at < 0 || at > 0 && !skipping:
			return false
		}
		rest, want = rest[at+len(part)-1:], want[n+1:]
	}
	return true
}

// Diff compares a command's output with what the transcript shows, ignoring
// times, IDs, secrets and spacing. It returns "" if they agree, or if the
// transcript leaves the output out.
func (s Step) Diff(output string) string {
	shown := slices.DeleteFunc(slices.Clone(s.Output), func(line string) bool { return !s.Fenced && strings.HasPrefix(line, "#") })
	want, got := normal(shown), normal(strings.Split(output, "\n"))
	if len(want) == 0 || matches(want, got) {
		return ""
	}
	// Outside a block, prose may begin at any blank line.
	for end, line := range shown {
		if before := normal(shown[:end]); !s.Fenced && strings.TrimSpace(line) == "" && (len(before) > 0 && matches(before, got) || len(before)+len(got) == 0) {
			return ""
		}
	}
	text := func(lines []string) []byte { return []byte(strings.Join(append(lines, ""), "\n")) }
	_, body, _ := strings.Cut(string(diff.Diff("transcript", text(want), "this run", text(got))), "\n")
	return body
}
