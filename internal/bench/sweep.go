package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flexsh/internal/lab"
)

// Limits of a sweep.
const (
	MaxRequest = 1 << 20

	maxFile     = 1 << 40
	maxWriters  = 256
	maxInFlight = 256
	maxBuffers  = 1 << 30
	maxRuns     = 100
	maxPoints   = 32
	maxExports  = 4
	maxMegabits = 100_000
)

// Names of the two modes in a report.
const (
	WriteBack   = "write-back"
	WriteAround = "write-around"
)

// Sweep times one way of writing at several file sizes: in both modes of a lab at several round trips, or at some exports.
type Sweep struct {
	Sizes        []uint64
	RequestBytes uint64
	Writers      int
	InFlight     int // as in Workload
	Runs         int

	RTTs     []time.Duration
	Megabits uint
	Exports  []Export

	// Progress is told what is being measured next.
	Progress func(text string)
}

// Check says what is wrong with a sweep, in terms of the flags that describe it.
func (s Sweep) Check() error {
	switch {
	case len(s.Sizes) == 0 || len(s.Sizes) > maxPoints || slices.Min(s.Sizes) == 0 || slices.Max(s.Sizes) > maxFile:
		return fmt.Errorf("--sizes takes 1 to %d sizes, each from 1 byte to %s", maxPoints, Size(maxFile))
	case s.RequestBytes == 0 || s.RequestBytes > MaxRequest:
		return fmt.Errorf("--request is from 1 byte to %s", Size(MaxRequest))
	case s.Writers < 1 || s.Writers > maxWriters:
		return fmt.Errorf("--writers is from 1 to %d", maxWriters)
	case s.InFlight < 0 || s.InFlight > maxInFlight:
		return fmt.Errorf("--buffered is from 1 to %d requests in flight, or 0 for stable writes", maxInFlight)
	case uint64(s.Writers*s.InFlight)*s.RequestBytes > maxBuffers:
		return fmt.Errorf("the writers would have more than %s in flight; lower --writers, --buffered or --request", Size(maxBuffers))
	case s.Runs < 1 || s.Runs > maxRuns:
		return fmt.Errorf("--runs is from 1 to %d", maxRuns)
	case len(s.Exports) > maxExports:
		return fmt.Errorf("--export can be given at most %d times", maxExports)
	case len(s.Exports) == 0 && (len(s.RTTs) == 0 || len(s.RTTs) > maxPoints || slices.Max(s.RTTs) > lab.MaxRTT):
		return fmt.Errorf("--rtts takes 1 to %d round trips, each of at most %v", maxPoints, lab.MaxRTT)
	case s.Megabits > maxMegabits:
		return fmt.Errorf("--mbps is from 1 to %d, or 0 for no limit", maxMegabits)
	}
	for i, e := range s.Exports {
		if slices.Contains(s.Exports[:i], e) {
			return fmt.Errorf("--export names %s twice", e)
		}
	}
	return nil
}

// target is one of the things that a sweep compares.
type target struct {
	name    string
	writers Clients
	// flush is set if the target acknowledges writes that have not reached the origin.
	flush func(context.Context) error
	// witness is where the files are read back.
	witness NFSFolder
}

// Run makes the measurements. It leaves nothing behind, in the host's directory or on an export.
func (s Sweep) Run(ctx context.Context, host Host) (*Report, error) {
	s.Sizes, s.RTTs = slices.Compact(slices.Sorted(slices.Values(s.Sizes))), slices.Compact(slices.Sorted(slices.Values(s.RTTs)))
	report := &Report{RequestBytes: s.RequestBytes, Writers: s.Writers, InFlight: s.InFlight, Runs: s.Runs, Megabits: s.Megabits}
	if len(s.Exports) > 0 {
		return report, s.onExports(ctx, report, nil)
	}
	err := s.inLab(ctx, host, report)
	report.findBreakEven()
	return report, err
}

func (s Sweep) inLab(ctx context.Context, host Host, report *Report) (err error) {
	s.Progress("building a lab")
	l, err := host.Start(ctx, 3)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	// The origin and both caches each come to hold the largest files.
	var space unix.Statfs_t
	if need := 3 * slices.Max(s.Sizes) * uint64(s.Writers); unix.Statfs(l.Dir, &space) == nil && need/uint64(space.Bsize) > space.Bavail {
		return fmt.Errorf("the lab needs %s, which %s does not have free; lower --sizes or --writers, or choose another --dir", Size(need), host.Dir)
	}
	origin, err := l.Origin(ctx, 1)
	if err != nil {
		return err
	}
	var targets []target
	for i, mode := range []string{WriteBack, WriteAround} {
		cache, err := l.NewCache(ctx, OriginSite+1+i, "cache", mode == WriteBack, s.Writers)
		if err != nil {
			return err
		}
		// With a folder each, neither mode's creations wait for the other's delegation.
		dir, err := cache.Clients[0].Subfolder(ctx, mode)
		if err != nil {
			return err
		}
		seen, err := origin.Clients[0].Stat(ctx, mode)
		if err != nil {
			return err
		}
		targets = append(targets, target{name: mode, writers: cache.At(dir), witness: origin.Clients[0].At(seen.Handle)})
		if mode == WriteBack {
			targets[i].flush = cache.Flush
		}
	}
	for _, rtt := range s.RTTs {
		if err := l.SetLinks(ctx, rtt, s.Megabits); err != nil {
			return err
		}
		if err := s.compare(ctx, report, new(milliseconds(rtt)), targets); err != nil {
			return err
		}
	}
	return nil
}

// tidyPatience bounds the removal of files from a server that may have just failed.
const tidyPatience = 30 * time.Second

// onExports adds a target in a new folder on each export that has none yet, and then compares them.
func (s Sweep) onExports(ctx context.Context, report *Report, targets []target) (err error) {
	if len(targets) == len(s.Exports) {
		return s.compare(ctx, report, nil, targets)
	}
	e, name := s.Exports[len(targets)], "flexsh-bench-"+strings.ToLower(rand.Text()[:8])
	s.Progress("mounting " + e.String())
	clients, err := e.Mount(ctx, s.Writers)
	if err != nil {
		return err
	}
	defer clients.Close()
	dir, err := clients[0].Subfolder(ctx, name)
	if err != nil {
		return fmt.Errorf("cannot make a folder in %s (%w); name one that this user may write to", e, err)
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyPatience)
		defer cancel()
		if RemoveFiles(ctx, stem, clients.At(dir).Folders()...) != nil || clients[0].Remove(ctx, name) != nil {
			// Wrapped, an interruption would be all that the user hears of.
			err = errors.New(errors.Join(err, fmt.Errorf("the folder %s is left in %s; remove it", name, e)).Error())
		}
	}()
	return s.onExports(ctx, report, append(targets, target{name: e.String(), writers: clients.At(dir), witness: dir}))
}

const stem = "file"

// compare measures every size. The targets take turns, so that whatever else slows the machine slows each alike.
func (s Sweep) compare(ctx context.Context, report *Report, rtt *float64, targets []target) error {
	// A first small file, which is not counted, pays for the connections and the credit.
	for _, t := range targets {
		if err := s.once(ctx, t, &Result{FileBytes: min(s.Sizes[0], s.RequestBytes)}); err != nil {
			return err
		}
	}
	for _, size := range s.Sizes {
		results := make([]Result, len(targets))
		for run := range s.Runs {
			for i, t := range targets {
				r := &results[i]
				r.Target, r.RTT, r.FileBytes = t.name, rtt, size
				s.Progress(fmt.Sprintf("%s, run %d of %d", r.label(), run+1, s.Runs))
				if err := s.once(ctx, t, r); err != nil {
					return err
				}
			}
		}
		report.Results = append(report.Results, results...)
	}
	return nil
}

// once adds a run to a result. The first is read back.
func (s Sweep) once(ctx context.Context, t target, r *Result) error {
	w := Workload{FileBytes: r.FileBytes, RequestBytes: int(s.RequestBytes), InFlight: s.InFlight}
	took, err := w.Write(ctx, stem, t.writers.Folders()...)
	if r.Seconds = append(r.Seconds, took); err == nil && t.flush != nil {
		took, err = Seconds(func() error { return t.flush(ctx) })
		r.FlushSeconds = append(r.FlushSeconds, took)
	}
	if err == nil && len(r.Seconds) == 1 {
		err = Together(ctx, s.Writers, func(ctx context.Context, i int) error { return w.Verify(ctx, t.witness, FileName(stem, i)) })
	}
	if err == nil {
		err = RemoveFiles(ctx, stem, t.writers.Folders()...)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", t.name, err)
	}
	return nil
}
