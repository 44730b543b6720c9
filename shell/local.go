package shell

import (
	"context"
	"fmt"
	"os"

	"github.com/pkg/term/termios"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"flexsh/commands"
)

// usable returns a terminal's size, or a common one if it reports none.
func usable(columns, rows int) (int, int) {
	if columns < 20 {
		columns = 80
	}
	if rows < 1 {
		rows = 24
	}
	return min(columns, 10000), min(rows, 10000)
}

// takeTerminal makes standard input deliver each key, unechoed, until the result
// is called. Ctrl-C becomes a key too.
func takeTerminal() (restore func(), err error) {
	found, err := termios.Tcgetattr(os.Stdin.Fd())
	if err != nil {
		return nil, fmt.Errorf("read the terminal's settings: %w", err)
	}
	raw := *found
	raw.Iflag &^= unix.ICRNL | unix.INLCR | unix.IGNCR | unix.IXON | unix.ISTRIP
	raw.Lflag &^= unix.ECHO | unix.ECHONL | unix.ICANON | unix.IEXTEN | unix.ISIG
	raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 1, 0
	if err := termios.Tcsetattr(os.Stdin.Fd(), termios.TCSANOW, &raw); err != nil {
		return nil, fmt.Errorf("set up the terminal: %w", err)
	}
	// A terminal that refuses its old settings has gone away.
	return func() { _ = termios.Tcsetattr(os.Stdin.Fd(), termios.TCSANOW, found) }, nil
}

// Interact runs a session at the prompt of this process's terminal, until the
// user leaves or ctx ends. The history file may be "" for none.
func Interact(ctx context.Context, session commands.Session, historyFile string) error {
	restore, err := takeTerminal()
	if err != nil {
		return err
	}
	defer restore()
	c := &conversation{session: session, keys: newKeyboard(os.Stdin), out: os.Stdout, history: loadHistory(historyFile), size: func() (int, int) {
		columns, rows, _ := term.GetSize(int(os.Stdin.Fd())) // zeros on failure
		return usable(columns, rows)
	}}
	if tty, err := os.Open("/dev/tty"); err == nil && tty.Close() == nil && term.IsTerminal(int(os.Stdout.Fd())) {
		return c.run(ctx, newGoPrompt(c))
	}
	return c.run(ctx, &termEditor{conversation: c, raw: os.Stdout})
}
