package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/term"

	"flexsh/commands"
	"flexsh/internal/lab"
	"flexsh/shell"
)

// inputFlags say what a shell is to run, and how.
type inputFlags struct {
	texts  []string
	json   bool
	record string

	scripts []*shell.Script
}

func (f *inputFlags) declare(flags *flag.FlagSet) {
	flags.Func("c", "", func(text string) error { f.texts = append(f.texts, text); return nil })
	flags.BoolVar(&f.json, "json", false, "")
	flags.StringVar(&f.record, "record", "", "")
}

func onTerminal() bool { return term.IsTerminal(int(os.Stdin.Fd())) }

// load reads the scripts before anything is started. With none, the shell is interactive.
func (f *inputFlags) load(ctx context.Context, files []string) error {
	add := func(s *shell.Script, err error) error {
		f.scripts = append(f.scripts, s)
		return err
	}
	switch info, err := os.Stdin.Stat(); {
	case f.json && f.record != "":
		return usageError("a recording is a transcript of tables and messages; give --record or --json, not both")
	case f.texts != nil && len(files) > 0:
		return usageError(fmt.Sprintf("give -c or files, not both; if %q belongs to the commands, quote them all", files[0]))
	case f.texts != nil:
		return add(shell.Text("-c", strings.Join(f.texts, "\n")))
	case len(files) > 0 || onTerminal():
	case err == nil && info.Mode().IsRegular():
		files = []string{"-"}
	default:
		return add(shell.Stream(ctx, "stdin", os.Stdin), nil)
	}
	for _, name := range files {
		if err := add(shell.File(name)); errors.Is(err, os.ErrNotExist) {
			return fmt.Errorf(`there is no file %q; to run a command, use -c, or see "flexsh --help"`, name)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// drive runs the scripts in a session, or the prompt. A new recording names the built-in lab, unless that is "".
func (f *inputFlags) drive(ctx context.Context, session commands.Session, builtIn, historyFile string) error {
	if f.record != "" {
		file, err := os.OpenFile(f.record, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.Size() == 0 && builtIn != "" {
			fmt.Fprintf(file, "# lab: %s\n\n", builtIn) // a failure shows at the first command
		}
		session = shell.Record(session, file)
	}
	if f.scripts == nil {
		return shell.Interact(ctx, session, historyFile)
	}
	r := shell.Runner{Session: session, Output: os.Stdout, Messages: os.Stdout, Errors: os.Stderr}
	if f.json {
		r.Messages = os.Stderr
	}
	return r.Run(ctx, f.scripts...)
}

func runShell(ctx context.Context, args []string) error {
	var (
		which labFlags
		input inputFlags
	)
	files, err := parse(args, which.declare, input.declare)
	if err == nil {
		err = input.load(ctx, files)
	}
	if err != nil {
		return err
	}
	l, err := which.open(ctx, input.json)
	if err != nil {
		return err
	}
	if input.scripts == nil {
		welcome(l)
	} else {
		l.showPassword(os.Stderr)
	}
	name := lab.DefinitionIn(l.dir)
	if !slices.Contains(lab.BuiltIn(), name) {
		name = ""
	}
	err = input.drive(ctx, l.session, name, filepath.Join(l.dir, "history"))
	if closeErr := l.close(ctx); closeErr != nil {
		return closeErr
	}
	return err
}

// welcome says what is running and what to try.
func welcome(l *opened) {
	if l.Lab == nil {
		fmt.Printf("Attached to what is running in %s. \"?\" lists the commands.\n\n", l.dir)
		return
	}
	fmt.Printf("The lab %q is running, and keeps its state in %s.\n", l.Name(), l.dir)
	var cache, origin string
	for _, c := range l.Clusters() {
		var has []string
		if client := l.Host(c.Name).Console(); client != nil {
			for _, v := range client.LocalView().Volumes() {
				where := fmt.Sprintf("-vserver %s -path %s/hello", v.Vserver, v.Junction.Path)
				switch {
				case v.Root:
				case v.Cache == nil:
					if has = append(has, "volume "+v.Name+" in "+v.Vserver); len(v.Caches) > 0 && origin == "" && v.Junction.Path != "" {
						origin = where
					}
				default:
					if has = append(has, "cache "+v.Name+" in "+v.Vserver); cache == "" && v.Junction.Path != "" {
						cache = where
					}
				}
			}
		}
		if len(has) > 3 {
			has = append(has[:3], fmt.Sprintf("%d more volumes", len(has)-3))
		}
		nodes := map[bool]string{true: "1 node", false: fmt.Sprint(c.Nodes, " nodes")}[c.Nodes == 1]
		fmt.Printf("  %s: %s\n", c.Name, strings.Join(append([]string{nodes}, has...), ", "))
	}
	l.showPassword(os.Stdout)
	tries := []string{"volume show", "lab endpoint show", "lab connect -cluster <Tab>"}
	if cache != "" && origin != "" {
		tries = []string{"lab client write " + cache + " -text hi", "vserver locks show", "lab client read " + origin, "lab trace show", "lab endpoint show"}
	} else if len(l.Clusters()) == 0 {
		tries = []string{"lab cluster create -cluster cluster1"}
	}
	fmt.Printf("\nTry:\n  %s\n\n\"?\" lists the commands, Tab completes them and \"exit\" stops the lab.\n\"flexsh lesson\" lists guided tours.\n\n", strings.Join(tries, "\n  "))
}
