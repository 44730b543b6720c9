package shell

import (
	"fmt"
	"os"
	"strings"

	"flexsh/shell/internal/source"
)

const (
	maxHistory = 1000
	// maxRecalled is how many lines of earlier sessions "history" begins with.
	maxRecalled = 100
)

// history is the lines that the arrow keys recall. It gets only lines without secrets.
// Keeping it in a file is a convenience, so a file that cannot be used is done without.
type history struct {
	path  string // empty keeps it in memory
	lines []string
}

func loadHistory(path string) *history {
	h := &history{path: path}
	if path == "" {
		return h
	}
	h.lines, _ = source.ReadFile(path)
	if len(h.lines) > 2*maxHistory {
		h.lines = h.lines[len(h.lines)-maxHistory:]
		_ = os.WriteFile(path, []byte(strings.Join(h.lines, "\n")+"\n"), 0o600)
	}
	return h
}

func (h *history) add(line string) {
	if line == "" || len(h.lines) > 0 && h.lines[len(h.lines)-1] == line {
		return
	}
	if h.lines = append(h.lines, line); len(h.lines) > 2*maxHistory {
		h.lines = h.lines[maxHistory:]
	}
	if h.path == "" {
		return
	}
	if f, err := os.OpenFile(h.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err == nil {
		fmt.Fprintln(f, line)
		f.Close()
	}
}

// The next three make it a term.History, which must not add lines as they are typed.

func (*history) Add(string)        {}
func (h *history) Len() int        { return len(h.lines) }
func (h *history) At(i int) string { return h.lines[len(h.lines)-1-i] }
