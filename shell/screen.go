package shell

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"flexsh/commands"
	"flexsh/internal/cmdline"
)

// progressDelay keeps quick commands from flashing a progress line.
const progressDelay = 300 * time.Millisecond

// screen is a person's terminal while one line runs. It implements commands.Terminal.
type screen struct {
	ctx  context.Context
	out  io.Writer
	keys *keyboard
	size func() (columns, rows int)

	mu sync.Mutex
	// progress is the text to show, shown how wide the text on the screen is, and due whether the delay is over.
	progress string
	shown    int
	due      bool
	printed  bool
}

// run runs a line, which Ctrl-C interrupts, and reports whether it printed anything.
func (s *screen) run(session commands.Session, line string) (commands.Result, bool) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	s.ctx = ctx
	s.keys.onInterrupt(cancel)
	defer s.keys.onInterrupt(nil)
	timer := time.AfterFunc(progressDelay, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.due = true
		s.draw(s.progress)
	})
	defer timer.Stop()
	result := session.Run(ctx, line, s)
	s.write("")
	return result, s.printed
}

// draw replaces the line in progress. The caller holds mu.
func (s *screen) draw(text string) {
	if text == "" && s.shown == 0 {
		return
	}
	columns, _ := s.size()
	runes := []rune(text)
	runes = runes[:min(len(runes), columns-1)]
	fmt.Fprint(s.out, "\r"+strings.Repeat(" ", s.shown)+"\r"+string(runes))
	s.shown = len(runes)
}

func (s *screen) write(text string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.draw("")
	s.progress, s.printed = "", s.printed || text != ""
	fmt.Fprint(s.out, text)
}

func (s *screen) Print(_ commands.Stream, text string) { s.write(text) }

func (s *screen) Progress(text string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.progress = text; s.due {
		s.draw(text)
	}
}

func (s *screen) Size() (columns, rows int) { return s.size() }

func (s *screen) Ask(q commands.Question) (string, error) {
	line, pasted := s.keys.pasted()
	switch {
	case q.Kind == commands.Page && len(strings.Trim(line, " qQ")) > 1: // a command is waiting, and its text is not for the pager
		return " ", nil
	case q.Kind == commands.Page:
		return s.askKey(q.Prompt)
	}
	s.write(q.Prompt)
	defer s.write("\n")
	if pasted && line != "" && !isAnswer(q, line) {
		return "", commands.ErrNoAnswer // the next line of a paste is a command
	}
	var answer string
	for {
		key, err := s.keys.next(s.ctx)
		switch {
		case err != nil && s.ctx.Err() != nil:
			return "", err
		case err != nil, key == ctrlD:
			return "", commands.ErrNoAnswer
		case key == enter:
			return answer, nil
		case (key == "\x7f" || key == "\b") && answer != "":
			_, size := utf8.DecodeLastRuneInString(answer)
			answer, key = answer[:len(answer)-size], "\b \b"
		case key == ctrlU:
			answer, key = "", strings.Repeat("\b \b", utf8.RuneCountInString(answer))
		case key[0] < ' ' || key == "\x7f" || len(answer) > cmdline.MaxLine:
			continue
		default:
			answer += key
		}
		if !q.IsSecret() {
			s.write(key)
		}
	}
}

func (s *screen) askKey(prompt string) (string, error) {
	s.mu.Lock()
	s.progress = prompt
	s.draw(prompt)
	s.mu.Unlock()
	defer s.write("")
	for {
		key, err := s.keys.next(s.ctx)
		if err != nil {
			return "", err
		}
		if strings.ContainsAny(key[:1], " qQ\r") {
			return key[:1], nil
		}
	}
}
