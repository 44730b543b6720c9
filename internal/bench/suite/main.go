// Command suite is "make bench": it measures flexsh beside NFS-Ganesha and rclone,
// and prints the tables of docs/performance.md with each target as met or missed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"flexsh/internal/bench"
	"flexsh/internal/build"
)

type benchCase struct {
	name, title string
	run         func(*suite)
}

var cases = []benchCase{
	{"modes", "Write-back against write-around", (*suite).modes},
	{"stable", "One writer, stable writes of 256 KiB", (*suite).stable},
	{"buffered", "A buffered writer", (*suite).buffered},
	{"small-writes", "Stable writes of 4 KiB", (*suite).smallWrites},
	{"warm", "Reading what is cached", (*suite).warm},
	{"link", "Filling a link of 400 Mbit/s", (*suite).link},
	{"recall", "Reading a file that is dirty at another cache", (*suite).recall},
	{"small-files", "Creating 1,000 files of 8 KiB", (*suite).smallFiles},
	{"scale", "Ten times the size", (*suite).scale},
	{"fan-out", "100 caches of one origin", (*suite).fanOut},
	{"lab", "The writeback lab", (*suite).lab},
	{"go", "Go benchmarks", (*suite).goBenchmarks},
}

// suite is one run of the cases. Like a test, a case gives up at its first error: see ok.
type suite struct {
	ctx        context.Context
	host       bench.Host
	out        string // where the plot and the profiles go
	profile    bool
	current    string
	labs       int // started by the current case
	cleanups   []func()
	met, total int
}

// failure is the panic that ends a case.
type failure struct{ error }

func ok(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	ok(err)
	return value
}

// scope runs work, and then what it has left for later, in reverse.
func (s *suite) scope(work func()) {
	outer := s.cleanups
	s.cleanups = nil
	defer func() {
		inner := s.cleanups
		s.cleanups = outer
		for _, cleanup := range inner {
			defer cleanup()
		}
	}()
	work()
}

func (s *suite) later(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

func (s *suite) run(c benchCase) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = fmt.Errorf("case %s: %w", c.name, r.error)
		default:
			panic(r)
		}
	}()
	s.current, s.labs = c.name, 0
	fmt.Printf("\n## %s (%s)\n", c.title, c.name)
	start := time.Now()
	s.scope(func() { c.run(s) })
	s.progress(fmt.Sprintf("took %.0f s", time.Since(start).Seconds()))
	return nil
}

func (s *suite) progress(text string) { fmt.Fprintf(os.Stderr, "%s: %s\n", s.current, text) }

func choose(names []string) (chosen []benchCase, err error) {
	var known []string
	for _, c := range cases {
		if known = append(known, c.name); len(names) == 0 || slices.Contains(names, c.name) {
			chosen = append(chosen, c)
		}
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("there is no case %q; choose among %s", name, strings.Join(known, " "))
		}
	}
	return chosen, nil
}

func run(ctx context.Context) (err error) {
	s := &suite{ctx: ctx}
	flag.StringVar(&s.host.Program, "flexsh", "bin/flexsh", "the program to measure")
	flag.StringVar(&s.out, "dir", "bin/bench", "the directory for every server's files, the plot and the profiles")
	flag.BoolVar(&s.profile, "profile", false, "write a CPU profile of each lab")
	flag.Parse()
	chosen, err := choose(flag.Args())
	if err != nil {
		return err
	}
	if runtime.GOOS != "linux" {
		return errors.New(`the suite needs Linux; "flexsh bench" runs anywhere`)
	}
	if s.out, err = filepath.Abs(s.out); err == nil {
		err = os.MkdirAll(s.out, 0o755)
	}
	if err == nil {
		s.host.Dir, err = os.MkdirTemp(s.out, "run-")
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(s.host.Dir)) }()
	fmt.Printf("%s, %s. Figures are medians (lowest-highest).\n", machine(), build.Toolchain())
	for _, p := range []peer{ganesha, rclone, fuse} {
		if why := p.missing(); why != "" {
			fmt.Printf("%s is NOT MEASURED: %s.\n", p.name, why)
		}
	}
	for _, c := range chosen {
		if failed := s.run(c); ctx.Err() != nil {
			return errors.New("interrupted")
		} else if failed != nil {
			fmt.Printf("\nFAILED: %v\n", failed)
			err = errors.Join(err, failed)
		}
	}
	fmt.Printf("\n%d of the %d targets judged were met.\n", s.met, s.total)
	return err
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if err := run(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}
