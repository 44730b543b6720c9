package main

import (
	"io"
	"os/exec"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/term"
)

const (
	ctrlC = "\x03"
	up    = "\x1b[A"
	// The window is wide enough that nothing the tests type wraps.
	columns, rows = 160, 30
)

// terminal is a person's side of a shell: a keyboard, and a screen that keeps what scrolls off.
type terminal struct {
	t    *testing.T
	keys io.Writer
	// wait returns the exit status.
	wait func() int

	mu  sync.Mutex
	raw []byte
}

func (s *terminal) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.raw = append(s.raw, p...)
	return len(p), nil
}

// onPty starts a program on a terminal, and checks at its end that the terminal is as it was.
func onPty(t *testing.T, cmd *exec.Cmd) *terminal {
	t.Helper()
	return onPtyOfSize(t, cmd, &pty.Winsize{Cols: columns, Rows: rows})
}

func onPtyOfSize(t *testing.T, cmd *exec.Cmd, size *pty.Winsize) *terminal {
	t.Helper()
	control, tty, err := pty.Open()
	ok(t, err)
	ok(t, pty.Setsize(control, size))
	found, err := term.GetState(int(tty.Fd()))
	ok(t, err)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = tty, tty, tty, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	ok(t, cmd.Start())
	tty.Close()
	s, drained := &terminal{t: t, keys: control}, make(chan struct{})
	go func() {
		defer close(drained)
		_, _ = io.Copy(s, control) // it fails once the program has gone
	}()
	s.wait = sync.OnceValue(func() int {
		_ = cmd.Wait() // the status is returned
		<-drained
		if left, err := term.GetState(int(control.Fd())); err != nil || !reflect.DeepEqual(left, found) {
			t.Errorf("the terminal was left as %v (%v), and found as %v", left, err, found)
		}
		control.Close()
		return cmd.ProcessState.ExitCode()
	})
	t.Cleanup(func() {
		if cmd.ProcessState == nil { // the test's context has killed it
			_ = cmd.Wait()
			control.Close()
		}
	})
	return s
}

var token = regexp.MustCompile(`\x1b\[\??([\d;]*)([A-Za-z])|\x1b\][^\a]*\a|(?s:.)`)

// lines plays the output on a screen, with as much of a VT100 as the two editors use.
func (s *terminal) lines() (text []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	screen, x, y := [][]rune{nil}, 0, 0
	for _, m := range token.FindAllStringSubmatch(string(s.raw), -1) {
		n, _ := strconv.Atoi(m[1]) // a count may be left out
		switch n = max(n, 1); {
		case m[0] == "\r":
			x = 0
		case m[0] == "\n":
			y++
		case m[0] == "\b", m[2] == "D":
			x = max(x-n, 0)
		case m[2] == "C":
			x += n
		case m[2] == "A":
			y = max(y-n, 0)
		case m[2] == "J":
			screen = screen[:y+1]
			fallthrough
		case m[2] == "K":
			screen[y] = screen[y][:min(x, len(screen[y]))]
		case m[0][0] >= ' ':
			for len(screen[y]) <= x {
				screen[y] = append(screen[y], ' ')
			}
			screen[y][x] = []rune(m[0])[0]
			x++
		}
		if y == len(screen) {
			screen = append(screen, nil)
		}
	}
	for _, line := range screen {
		text = append(text, strings.TrimRight(string(line), " "))
	}
	return text
}

func (s *terminal) send(keys string) {
	s.t.Helper()
	_, err := io.WriteString(s.keys, keys)
	ok(s.t, err)
}

func (s *terminal) await(what string, done func(lines []string) bool) {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(s.lines()); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("gave up waiting for %s on this screen:\n%s", what, strings.Join(s.lines(), "\n"))
		}
	}
}

// awaitLine waits until the last line of the screen is some text.
func (s *terminal) awaitLine(text string) {
	s.t.Helper()
	s.await(strconv.Quote(text), func(lines []string) bool { return lines[len(lines)-1] == text })
}

var barePrompt = regexp.MustCompile(`^\w*::[a-z *]*>$`)

// answer types keys, waits for a later line that satisfies last, and returns the lines between.
func (s *terminal) answer(keys string, last func(string) bool) string {
	s.t.Helper()
	from := len(s.lines())
	s.send(keys)
	var between []string
	s.await("the reply to "+strconv.Quote(keys), func(lines []string) bool {
		between = lines[min(from, len(lines)-1) : len(lines)-1]
		return len(lines) > from && last(lines[len(lines)-1])
	})
	return strings.Join(between, "\n")
}

// run enters one command, and returns its output.
func (s *terminal) run(line string) string {
	s.t.Helper()
	return s.answer(line+"\r", barePrompt.MatchString)
}

// shows waits for some text anywhere, however it is spaced.
func (s *terminal) shows(text string) {
	s.t.Helper()
	s.await(strconv.Quote(text), func(lines []string) bool { return strings.Contains(squeezed(strings.Join(lines, " ")), text) })
}

// hides checks that some text was never sent to the screen, even to be overwritten.
func (s *terminal) hides(text string) {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if strings.Contains(string(s.raw), text) {
		s.t.Fatalf("%q was shown in:\n%q", text, s.raw)
	}
}

func (s *terminal) ends(code int) {
	s.t.Helper()
	if got := s.wait(); got != code {
		s.t.Fatalf("the exit status is %d and should be %d, after:\n%s", got, code, strings.Join(s.lines(), "\n"))
	}
}
