package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/term"

	"flexsh/internal/cmdline"
	"flexsh/shell"
)

func runConnect(ctx context.Context, args []string) error {
	var input inputFlags
	remote := shell.Remote{
		Password: func() (string, error) { return askPassword(ctx) },
		Trust:    func(fingerprint string) bool { return askTrust(ctx, fingerprint) },
	}
	rest, err := parse(args, input.declare, func(flags *flag.FlagSet) {
		flags.StringVar(&remote.KeyFile, "identity", "", "")
		flags.StringVar(&remote.Fingerprint, "fingerprint", "", "")
	})
	if err != nil {
		return err
	}
	if len(rest) == 0 {
		return usageError("connect needs [USER@]HOST[:PORT]")
	}
	remote.User, remote.Address = parseDestination(rest[0])
	state, err := stateDir()
	if err == nil {
		err = errors.Join(os.MkdirAll(state, 0o700), input.load(ctx, rest[1:]))
	}
	if err != nil {
		return err
	}
	remote.KnownHosts = filepath.Join(state, "known_hosts")
	session, conn, err := shell.Connect(ctx, remote, input.json)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	defer conn.Close()
	return input.drive(ctx, session, "", filepath.Join(state, "history"))
}

// parseDestination reads [USER@]HOST[:PORT].
func parseDestination(text string) (user, address string) {
	at := strings.LastIndexByte(text, '@')
	if user, address = "admin", text[at+1:]; at >= 0 {
		user = text[:at]
	}
	if _, _, err := net.SplitHostPort(address); err != nil {
		address = net.JoinHostPort(strings.Trim(address, "[]"), "22")
	}
	return user, address
}

func askPassword(ctx context.Context) (string, error) {
	if password := os.Getenv("FLEXSH_PASSWORD"); password != "" {
		return password, nil
	}
	fd := int(os.Stdin.Fd())
	found, err := term.MakeRaw(fd) // the echo must be off before the prompt shows
	if err != nil {
		return "", errors.New("there is no terminal to ask for the password on; set FLEXSH_PASSWORD, or use --identity")
	}
	defer func() { _ = term.Restore(fd, found) }()
	password, err := unlessInterrupted(ctx, func() (string, error) { return term.NewTerminal(keys{}, "").ReadPassword("Password: ") })
	if errors.Is(err, io.EOF) { // Ctrl-C or Ctrl-D
		fmt.Fprint(os.Stderr, "\r\n")
		err = context.Canceled
	}
	return password, err
}

// keys is the terminal, read a byte at a time so that what is typed ahead stays for the prompt.
type keys struct{}

func (keys) Read(p []byte) (int, error)  { return os.Stdin.Read(p[:min(len(p), 1)]) }
func (keys) Write(p []byte) (int, error) { return os.Stderr.Write(p) }

// unlessInterrupted abandons a read of standard input when ctx ends, after which the process must end too.
func unlessInterrupted(ctx context.Context, read func() (string, error)) (string, error) {
	var (
		text string
		err  error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		text, err = read()
	}()
	select {
	case <-done:
		return text, err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

func askTrust(ctx context.Context, fingerprint string) bool {
	if !onTerminal() {
		return false
	}
	fmt.Fprintf(os.Stderr, "This cluster is not known yet. Its host key is %s.\nIs that the key its administrator gave you? {y|n}: ", fingerprint)
	answer, _ := unlessInterrupted(ctx, func() (answer string, err error) { // no answer is no
		_, err = fmt.Scanln(&answer)
		return answer, err
	})
	yes, _ := cmdline.ParseAnswer(answer)
	return yes
}
