package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"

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
		_, err := unlessInterrupted(ctx, func() (string, error) { return in.ReadString('\n') })
		if !onTerminal() || err != nil {
			fmt.Println()
		}
		if errors.Is(err, io.EOF) {
			return errors.New("--step needs Enter before each command, and standard input has ended")
		}
		return err
	}
}

func (f *replayFlags) replay(ctx context.Context, transcripts []*shell.Transcript) (err error) {
	kept := f.dir != ""
	if !kept {
		// A transcript assumes the lab as it was built, so by default it gets its own.
		if f.dir, err = os.MkdirTemp("", "flexsh-replay-"); err != nil {
			return err
		}
		defer func() { err = cmp.Or(err, os.RemoveAll(f.dir)) }()
	}
	l, err := f.open(ctx, false)
	if err != nil {
		return err
	}
	if kept {
		l.showPassword(os.Stderr)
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
	transcripts, named := make([]*shell.Transcript, len(files)), ""
	for i, name := range files {
		if transcripts[i], err = shell.ReadTranscript(name, nil); err != nil {
			return err
		}
		own := transcripts[i].Lab()
		if named = cmp.Or(named, own); own != "" && own != named && f.name == "" {
			return usageError(fmt.Sprintf("%s is for the lab %q and an earlier file for %q; replay them apart, or choose one lab with --lab", name, own, named))
		}
	}
	f.name = cmp.Or(f.name, named)
	return f.replay(ctx, transcripts)
}
