package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/pprof"
	"time"

	"flexsh/commands"
	"flexsh/internal/console"
	"flexsh/internal/lab"
	"flexsh/internal/node"
	"flexsh/shell"
)

// attachPatience is how long a lab that another process is starting or stopping may take.
const attachPatience = 2 * time.Minute

// stateDir returns where flexsh keeps things by default.
func stateDir() (string, error) {
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "flexsh"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("%w; set XDG_STATE_HOME, or give --dir", err)
	}
	return filepath.Join(home, ".local", "state", "flexsh"), nil
}

// labFlags choose a lab.
type labFlags struct {
	name, dir string
	reset     bool
}

func (f *labFlags) declare(flags *flag.FlagSet) {
	flags.StringVar(&f.name, "lab", "", "")
	flags.StringVar(&f.dir, "dir", "", "")
	flags.BoolVar(&f.reset, "reset", false, "")
}

func (f *labFlags) options() (lab.Options, error) {
	o := lab.Options{Dir: f.dir, Reset: f.reset, Password: os.Getenv("FLEXSH_PASSWORD")}
	name := f.name
	if name == "" && f.dir != "" {
		name = lab.DefinitionIn(f.dir)
	}
	definition, unknown := lab.Find(cmp.Or(name, "default"))
	if o.Definition = definition; unknown != nil {
		o.Definition = lab.Definition{Name: name} // a lab that is built no longer needs its file
	}
	if o.Dir == "" {
		state, err := stateDir()
		if err != nil {
			return o, err
		}
		o.Dir = filepath.Join(state, "labs", o.Definition.Name)
	}
	switch built := lab.DefinitionIn(o.Dir); {
	case unknown != nil && built != name:
		return o, usageError(unknown.Error())
	case unknown != nil && f.reset:
		return o, usageError(fmt.Sprintf("the lab %q was built from a file; to build it again, give that file as --lab", name))
	case f.name == "" || f.reset || built == "":
	case built != o.Definition.Name:
		fmt.Fprintf(os.Stderr, "flexsh: %s holds the lab %q, so --lab is not used; add --reset to replace it\n", o.Dir, built)
	case o.Definition.DiffersFrom(o.Dir):
		fmt.Fprintf(os.Stderr, "flexsh: the lab %q was not built from %s as it is now; add --reset to build it again\n", built, f.name)
	}
	return o, nil
}

// opened is a lab that this process runs or, if Lab is nil, is attached to.
type opened struct {
	*lab.Lab
	dir      string
	session  commands.Session
	consoles *console.Consoles
	conn     io.Closer
}

func start(ctx context.Context, o lab.Options, asJSON bool) (*opened, error) {
	l, err := lab.Open(ctx, o)
	if err != nil {
		return nil, err
	}
	consoles, err := l.ServeConsoles()
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return &opened{Lab: l, dir: o.Dir, session: l.Session(asJSON), consoles: consoles}, nil
}

// open attaches to the lab if it is running, and otherwise starts it.
func (f *labFlags) open(ctx context.Context, asJSON bool) (*opened, error) {
	if f.dir != "" && node.IsDaemonDir(f.dir) {
		return attachToNode(ctx, f, asJSON)
	}
	o, err := f.options()
	if err != nil {
		return nil, err
	}
	for began, warned := time.Now(), false; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if l, err := start(ctx, o, asJSON); !errors.Is(err, lab.ErrRunning) {
			return l, err
		}
		if f.reset {
			return nil, fmt.Errorf("the lab in %s is running; stop it before resetting it", o.Dir)
		}
		session, conn, err := console.Attach(ctx, o.Dir, asJSON)
		if err == nil {
			return &opened{dir: o.Dir, session: session, conn: conn}, nil
		}
		if _, mismatch := errors.AsType[*console.VersionError](err); mismatch || time.Since(began) > attachPatience {
			return nil, fmt.Errorf("cannot attach to the lab that is running in %s: %w", o.Dir, err)
		}
		if !warned && time.Since(began) > 3*time.Second {
			warned = true
			fmt.Fprintf(os.Stderr, "flexsh: waiting for another process to start or stop the lab in %s\n", o.Dir)
		}
	}
	return nil, ctx.Err()
}

// close stops a lab that this process runs, once the sessions attached to it have ended.
func (l *opened) close(ctx context.Context) error {
	if l.Lab == nil {
		return l.conn.Close()
	}
	if l.consoles.Attached() > 0 && ctx.Err() == nil {
		fmt.Fprintln(os.Stderr, "flexsh: the lab runs on until the sessions attached to it end; Ctrl-C stops it now")
	}
	l.consoles.Finish(ctx)
	return l.Close()
}

func (l *opened) showPassword(out io.Writer) {
	if l.Lab != nil && l.GeneratedPassword() != "" {
		fmt.Fprintf(out, "The admin password is %s, for SSH and the web console. It is shown only now.\n", l.GeneratedPassword())
	}
}

// runText runs commands of this program's own, and prints their output.
func runText(ctx context.Context, session commands.Session, text string) error {
	script, err := shell.Text("", text)
	if err != nil {
		return err
	}
	return (&shell.Runner{Session: session, Output: os.Stdout, Messages: os.Stdout, Errors: os.Stderr}).Run(ctx, script)
}

func runLab(ctx context.Context, args []string) (err error) {
	var f labFlags
	var profile string
	rest, err := parse(args, f.declare, func(flags *flag.FlagSet) { flags.StringVar(&profile, "cpu-profile", "", "") })
	if err != nil {
		return err
	}
	if len(rest) > 0 {
		return usageError(fmt.Sprintf(`lab takes no argument such as %q; to run a command, use flexsh -c "lab ..."`, rest[0]))
	}
	o, err := f.options()
	if err != nil {
		return err
	}
	stopProfile, err := profileCPU(profile)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stopProfile()) }()
	l, err := start(ctx, o, false)
	if errors.Is(err, lab.ErrRunning) {
		return fmt.Errorf(`the lab in %s is running already; attach to it with "flexsh --dir %[1]s"`, o.Dir)
	} else if err != nil {
		return err
	}
	if err = runText(ctx, l.session, "lab endpoint show"); err == nil {
		l.showPassword(os.Stdout)
		fmt.Println("ready")
		<-ctx.Done()
	}
	return errors.Join(err, l.Close())
}

// profileCPU writes a profile for "go tool pprof" until the result is called. An empty path profiles nothing.
func profileCPU(path string) (stop func() error, err error) {
	if path == "" {
		return func() error { return nil }, nil
	}
	file, err := os.Create(path)
	if err != nil {
		return nil, fmt.Errorf("%w; give --cpu-profile a file that can be written", err)
	}
	return func() error {
		pprof.StopCPUProfile()
		return file.Close()
	}, pprof.StartCPUProfile(file)
}
