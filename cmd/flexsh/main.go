// Command flexsh is a write-back caching file system, run from an ONTAP-style shell.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"strings"
	"syscall"

	"flexsh/internal/build"
	"flexsh/internal/safe"
	"flexsh/shell"
)

const usage = `Usage:
  flexsh [--lab NAME|FILE] [--dir DIR] [--reset] [--json] [--record FILE] [-c COMMANDS | FILE...]
      The shell: a prompt on a terminal, otherwise it runs -c, the files or standard input.
      It attaches to the lab that is running in DIR, or else starts it.
  flexsh lab [--lab NAME|FILE] [--dir DIR] [--reset] [--cpu-profile FILE]
      Runs a lab without a shell, until it gets a signal.
  flexsh node --dir DIR [--address IP] [--nfs-port N] [--portmap-port N] [--smb-port N] [--ssh-port N] [--https-port N] [--log-format text|json] [--log-level LEVEL]
      Runs one node of a real cluster, until it gets a signal. "flexsh --dir DIR" opens its console.
  flexsh replay [--lab NAME|FILE] [--dir DIR] [--reset] [--compare] [--step] FILE...
      Runs transcripts as a manual prints them, in a fresh lab unless DIR is given.
  flexsh lesson [[--lab NAME|FILE] [--dir DIR] [--reset] [--compare] [--step] NAME]
      Lists the lessons, or runs one.
  flexsh check FILE...
      Finds the mistakes in command files without running them.
  flexsh connect [--identity KEYFILE] [--fingerprint SHA256:...] [--json] [--record FILE] [USER@]HOST[:PORT] [-c COMMANDS | FILE...]
      The shell of a cluster, over SSH.
  flexsh mount [--lab NAME] [--dir DIR] [--node NODE] [--read-only] [--allow-other] VSERVER:/PATH FOLDER
      Presents a volume of the lab or node that is running in DIR as a local folder, until it gets a signal.
  flexsh bench [--sizes 1MB,4MB,16MB] [--request 256KB] [--writers 1] [--buffered N] [--runs 3] [--json] [--svg FILE] [[--rtts 0,1ms,8ms,64ms] [--mbps N] [--dir DIR] | --export nfs://HOST[:PORT]/PATH...]
      Times writes in both modes on a lab of its own, and finds where they break even. Or it times your exports.
  flexsh version

Labs: default (three clusters, not peered), writeback (with two caches), docs, empty.
DIR defaults to one for each lab under your state directory. --reset deletes the lab's data and builds it again.
FLEXSH_PASSWORD sets the admin password of a new lab, and is the password that connect uses.
`

// usageError is a mistake on the command line.
type usageError string

func (e usageError) Error() string { return string(e) }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(exitCode(run(ctx, os.Args[1:])))
}

func run(ctx context.Context, args []string) error {
	subcommands := map[string]func(context.Context, []string) error{
		"lab": runLab, "node": runNode, "replay": runReplay, "lesson": runLesson, "check": runCheck, "connect": runConnect, "mount": runMount, "bench": runBench, "version": runVersion,
		"--version": runVersion, "help": func(context.Context, []string) error { return flag.ErrHelp },
	}
	name, command := "", runShell
	if len(args) > 0 && subcommands[args[0]] != nil {
		name, command, args = args[0], subcommands[args[0]], args[1:]
	}
	err := command(ctx, args)
	if errors.Is(err, flag.ErrHelp) {
		_, err = fmt.Print(usageOf(name))
	}
	return err
}

// usageOf returns the usage without the other subcommands, or whole for a name that it lacks.
func usageOf(name string) string {
	if own := regexp.MustCompile(`(?m)^  flexsh ` + name + ` .*\n.*\n`).FindString(usage); own != "" {
		_, notes, _ := strings.Cut(usage, "\n\n")
		return "Usage:\n" + own + "\n" + notes
	}
	return usage
}

func exitCode(err error) int {
	_, misuse := errors.AsType[usageError](err)
	switch {
	case err == nil:
		return 0
	case misuse:
		fmt.Fprintf(os.Stderr, "flexsh: %s\nRun \"flexsh --help\" for usage.\n", safe.Lines(err.Error()))
		return 2
	case errors.Is(err, context.Canceled):
		fmt.Fprintln(os.Stderr, "flexsh: interrupted")
	case !errors.Is(err, shell.ErrFailed):
		fmt.Fprintf(os.Stderr, "flexsh: %s\n", safe.Lines(err.Error()))
	}
	return 1
}

// parse reads flags wherever they stand, and returns the other arguments.
func parse(args []string, declare ...func(*flag.FlagSet)) (rest []string, err error) {
	flags := flag.NewFlagSet("flexsh", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	for _, d := range declare {
		d(flags)
	}
	for {
		if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
			return nil, err
		} else if err != nil {
			return nil, usageError(reworded(err))
		}
		if used := len(args) - flags.NArg(); flags.NArg() == 0 || used > 0 && args[used-1] == "--" {
			return append(rest, flags.Args()...), nil
		}
		rest, args = append(rest, flags.Arg(0)), flags.Args()[1:]
	}
}

// reworded returns an error of package flag with the flag spelled as the usage spells it.
func reworded(err error) string {
	if name, ok := strings.CutPrefix(err.Error(), "flag provided but not defined: -"); ok {
		return "there is no flag --" + name + " here"
	}
	if name, ok := strings.CutPrefix(err.Error(), "flag needs an argument: -"); ok && name != "c" {
		return "--" + name + " needs a value"
	}
	return strings.Replace(err.Error(), " for flag -", " for --", 1)
}

func runVersion(_ context.Context, args []string) error {
	if len(args) > 0 {
		return usageError("version takes no arguments")
	}
	fmt.Printf("flexsh %s (%s)\n", build.Version(), build.Toolchain())
	return nil
}

func runCheck(_ context.Context, args []string) error {
	files, err := parse(args)
	if err == nil && len(files) == 0 {
		err = usageError(`check needs a file, or "-" for standard input`)
	}
	for _, name := range files {
		if checkErr := shell.Check(name, os.Stdout); checkErr != nil {
			if err = shell.ErrFailed; !errors.Is(checkErr, shell.ErrFailed) {
				fmt.Fprintf(os.Stderr, "flexsh: %s\n", safe.Lines(checkErr.Error()))
			}
		}
	}
	return err
}
