package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"flexsh/internal/bench"
	"flexsh/internal/safe"
	"flexsh/internal/units"
)

// listFlag declares a flag whose value is a list, separated by commas.
func listFlag[T any](flags *flag.FlagSet, name string, list *[]T, parse func(string) (T, error)) {
	flags.Func(name, "", func(text string) error {
		*list = nil
		for item := range strings.SplitSeq(text, ",") {
			value, err := parse(strings.TrimSpace(item))
			if err != nil {
				return err
			}
			*list = append(*list, value)
		}
		return nil
	})
}

type benchFlags struct {
	sweep  bench.Sweep
	host   bench.Host
	svg    string
	asJSON bool
}

func (f *benchFlags) declare(flags *flag.FlagSet) {
	s := &f.sweep
	s.Sizes, s.RequestBytes = []uint64{1 << 20, 4 << 20, 16 << 20}, 256<<10
	listFlag(flags, "sizes", &s.Sizes, units.ParseSize)
	listFlag(flags, "rtts", &s.RTTs, units.ParseDuration)
	flags.Func("request", "", func(text string) (err error) {
		s.RequestBytes, err = units.ParseSize(text)
		return err
	})
	flags.Func("export", "", func(text string) error {
		e, err := bench.ParseExport(text)
		s.Exports = append(s.Exports, e)
		return err
	})
	flags.IntVar(&s.Writers, "writers", 1, "")
	flags.IntVar(&s.InFlight, "buffered", 0, "")
	flags.IntVar(&s.Runs, "runs", 3, "")
	flags.UintVar(&s.Megabits, "mbps", 0, "")
	flags.StringVar(&f.host.Dir, "dir", "", "")
	flags.StringVar(&f.svg, "svg", "", "")
	flags.BoolVar(&f.asJSON, "json", false, "")
}

func parseBench(args []string) (f benchFlags, err error) {
	rest, err := parse(args, f.declare)
	switch s := &f.sweep; {
	case err != nil:
		return f, err
	case len(rest) > 0:
		return f, usageError(fmt.Sprintf("bench takes no argument such as %q; name a server with --export", rest[0]))
	case len(s.Exports) > 0 && (s.RTTs != nil || s.Megabits != 0 || f.host.Dir != ""):
		return f, usageError("--rtts, --mbps and --dir describe a lab; leave them out with --export, which is measured as it is")
	case len(s.Exports) == 0 && s.RTTs == nil:
		s.RTTs = []time.Duration{0, time.Millisecond, 8 * time.Millisecond, 64 * time.Millisecond}
	}
	if err := f.sweep.Check(); err != nil {
		return f, usageError(err.Error())
	}
	return f, nil
}

// showProgress shows one line at a time on a terminal, and otherwise all of them. An empty text clears the line.
func showProgress(text string) {
	if columns, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && columns > 1 {
		fmt.Fprintf(os.Stderr, "\r\x1b[K%.*s", columns-1, safe.Lines(text))
	} else if text != "" {
		fmt.Fprintln(os.Stderr, safe.Lines(text))
	}
}

func runBench(ctx context.Context, args []string) error {
	f, err := parseBench(args)
	if err == nil && f.svg != "" {
		err = checkWritable(f.svg)
	}
	if err == nil && f.host.Dir == "" && len(f.sweep.Exports) == 0 {
		f.host.Dir, err = stateDir() // the temporary directory may be in memory, where a sync costs nothing
	}
	if err == nil {
		f.host.Program, err = os.Executable()
	}
	if err != nil {
		return err
	}
	f.sweep.Progress = showProgress
	report, err := f.sweep.Run(ctx, f.host)
	switch showProgress(""); {
	case err != nil:
		return err
	case f.asJSON:
		err = report.WriteJSON(os.Stdout)
	default:
		_, err = fmt.Print(safe.Lines(report.Table()))
	}
	if f.svg != "" {
		err = errors.Join(err, os.WriteFile(f.svg, []byte(report.SVG()), 0o644))
	}
	return err
}

// checkWritable finds out before a long run whether its result can be saved. It changes nothing.
func checkWritable(path string) error {
	_, absent := os.Lstat(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return fmt.Errorf("%w; give --svg a file that can be written", err)
	}
	if file.Close(); absent != nil {
		return os.Remove(path)
	}
	return nil
}
