package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"flexsh/fixtures"
	"flexsh/shell"
)

type replayFlags struct {
	labFlags
	compare, step, prose bool
}

func (f *replayFlags) declare(flags *flag.FlagSet) {
	f.labFlags.declare(flags)
	flags.BoolVar(&f.compare, "compare", false, "")
	flags.BoolVar(&f.step, "step", false, "")
}

// pause waits for Enter on standard input.
func pause(ctx context.Context) func() error {
	in := bufio.NewReader(os.Stdin)
	return func() error {
		entered := make(chan error, 1)
		go func() {
			_, err := in.ReadString('\n')
			entered <- err
		}()
		select {
		case err := <-entered:
			if !onTerminal() || err != nil {
				fmt.Println()
			}
			if err != nil {
				return errors.New("--step needs Enter before each command, and standard input has ended")
			}
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (f *replayFlags) replay(ctx context.Context, transcripts []*shell.Transcript) (err error) {
	if f.dir == "" {
		// A transcript assumes the lab as it was built, so by default it gets its own.
		if f.dir, err = os.MkdirTemp("", "flexsh-replay-"); err != nil {
			return err
		}
		defer func() { err = cmp.Or(err, os.RemoveAll(f.dir)) }()
	}
	f.name = cmp.Or(f.name, transcripts[0].Lab())
	l, err := f.open(ctx, false)
	if err != nil {
		return err
	}
	r := shell.Replayer{Session: l.session, Out: os.Stdout, Errors: os.Stderr, Compare: f.compare, Prose: f.prose || f.step}
	if f.step {
		fmt.Print("Press Enter to run each command.\n\n")
		r.Pause = pause(ctx)
	}
	for _, t := range transcripts {
		if err = r.Replay(ctx, t); err != nil {
			break
		}
	}
	return cmp.Or(l.close(ctx), err)
}

func runReplay(ctx context.Context, args []string) error {
	var f replayFlags
	files, err := parse(args, f.declare)
	if err != nil {
		return err
	}
	if len(files) == 0 {
		return usageError("replay needs a transcript")
	}
	transcripts := make([]*shell.Transcript, len(files))
	for i, name := range files {
		if transcripts[i], err = shell.ReadTranscript(name, nil); err != nil {
			return err
		}
	}
	return f.replay(ctx, transcripts)
}

func runLesson(ctx context.Context, args []string) error {
	f := replayFlags{prose: true}
	names, err := parse(args, f.declare)
	if err != nil {
		return err
	}
	if len(names) == 0 {
		return listLessons()
	}
	text, err := fs.ReadFile(fixtures.Files, "lessons/"+names[0]+".md")
	if err != nil || len(names) > 1 {
		return usageError(fmt.Sprintf(`there is no lesson %q; "flexsh lesson" lists them`, strings.Join(names, " ")))
	}
	t, err := shell.ReadTranscript(names[0], bytes.NewReader(text))
	if err != nil {
		return err
	}
	return f.replay(ctx, []*shell.Transcript{t})
}

func listLessons() error {
	files, err := fs.Glob(fixtures.Files, "lessons/*.md")
	for _, file := range files {
		text, err := fs.ReadFile(fixtures.Files, file)
		if err != nil {
			return err
		}
		title, _, _ := strings.Cut(string(text), "\n")
		fmt.Printf("  %-15s %s\n", strings.TrimSuffix(path.Base(file), ".md"), strings.TrimPrefix(title, "# "))
	}
	fmt.Println("\nRun one with \"flexsh lesson NAME\", or a command at a time with --step.")
	return err
}
