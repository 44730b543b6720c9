package main

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flexsh/internal/bench"
)

const (
	kib, mib = 1 << 10, 1 << 20
	request  = 256 * kib
	rtt      = 64 * time.Millisecond
)

// Sites of a lab besides the origin's.
const (
	nearSite = bench.OriginSite + 1 + iota
	farSite
)

// labHost returns where the case's next lab runs.
func (s *suite) labHost() bench.Host {
	host := s.host
	if s.labs++; s.profile {
		host.Profile = filepath.Join(s.out, fmt.Sprintf("%s-%d.prof", s.current, s.labs))
	}
	return host
}

func (s *suite) startLab(sites int) *bench.Lab {
	l := must(s.labHost().Start(s.ctx, sites))
	s.later(func() { ok(l.Close()) })
	return l
}

// trial makes one run and returns its figure. A nil trial is one that cannot be made here.
type trial func() float64

// interleave has the trials take turns, so that whatever else slows the machine slows each alike.
// Before each, it waits for what the last has left to be written. A nil trial has a nil sample.
func (s *suite) interleave(what string, runs int, trials ...trial) []bench.Sample {
	samples := make([]bench.Sample, len(trials))
	s.progress(what)
	for range runs {
		for i, t := range trials {
			if t != nil {
				s.settle()
				samples[i] = append(samples[i], t())
			}
		}
	}
	return samples
}

func (s *suite) settle() {
	ok(s.ctx.Err())
	unix.Sync()
}

func seconds(work func()) float64 {
	return must(bench.Seconds(func() error { work(); return nil }))
}

func cell(sample bench.Sample) string {
	if sample == nil {
		return "not run"
	}
	return sample.String()
}

func row(label string, samples ...bench.Sample) []string {
	cells := []string{label}
	for _, sample := range samples {
		cells = append(cells, cell(sample))
	}
	return cells
}

// table prints Markdown. The first row is the headings.
func table(rows ...[]string) {
	fmt.Println()
	for i, cells := range rows {
		if fmt.Printf("| %s |\n", strings.Join(cells, " | ")); i == 0 {
			fmt.Printf("%s|\n", strings.Repeat("|---", len(cells)))
		}
	}
	fmt.Println()
}

func (s *suite) judge(met bool, target, format string, args ...any) {
	verdict := "MISSED"
	if s.total++; met {
		verdict, s.met = "met", s.met+1
	}
	fmt.Printf("- %s: %s. %s.\n", verdict, target, fmt.Sprintf(format, args...))
}

// judgeRate holds a rate to that of local Ganesha.
func (s *suite) judgeRate(what string, ours, theirs bench.Sample) {
	target := what + " at local Ganesha's rate or more"
	if theirs == nil {
		notJudged(target)
		return
	}
	ratio := ours.Median() / theirs.Median()
	s.judge(ratio >= 1, target, "%s times its rate", bench.Figure(ratio))
}

func notJudged(target string) { fmt.Printf("- not judged, for want of Ganesha: %s.\n", target) }

// procField returns the rest of the line that starts with a label, in a file under /proc.
func procField(path, label string) string {
	text, _ := os.ReadFile(path) // the field is then empty
	_, rest, _ := strings.Cut("\n"+string(text), "\n"+label)
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Trim(line, " \t:")
}

// megabytes returns one of a process's measures of memory.
func megabytes(pid int, label string) float64 {
	text := strings.TrimSuffix(procField(fmt.Sprintf("/proc/%d/status", pid), label), " kB")
	return must(strconv.ParseFloat(text, 64)) * kib / 1e6
}

// mappedMegabytes returns how much a process has resident of the files whose paths hold some text.
func mappedMegabytes(pid int, text string) (total float64) {
	chosen := false
	for line := range strings.Lines(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/smaps", pid))))) {
		if fields := strings.Fields(line); !strings.HasSuffix(fields[0], ":") {
			chosen = strings.Contains(line, text)
		} else if chosen && fields[0] == "Rss:" {
			total += must(strconv.ParseFloat(fields[1], 64)) * kib / 1e6
		}
	}
	return total
}

// cpuSeconds returns the time that a process has run.
func cpuSeconds(pid int) float64 {
	const userField, ticksPerSecond = 11, 100
	stat := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
	fields := strings.Fields(stat[strings.LastIndex(stat, ")")+1:])
	return float64(must(strconv.Atoi(fields[userField]))+must(strconv.Atoi(fields[userField+1]))) / ticksPerSecond
}

func machine() string {
	return fmt.Sprintf("%d cores of %s, %s of memory, Linux %s, load %.4s", runtime.NumCPU(), procField("/proc/cpuinfo", "model name"),
		procField("/proc/meminfo", "MemTotal"), procField("/proc/sys/kernel/osrelease", ""), procField("/proc/loadavg", ""))
}
