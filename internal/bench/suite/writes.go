package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"flexsh/internal/bench"
)

// contender is a way to store files. One without writers cannot run here.
type contender struct {
	name    string
	writers []bench.Folder
	// flush, if set, ends what a run has left under way.
	flush func(context.Context) error
}

// field is every contender, with the origin 64 ms from the caches.
type field struct {
	lab                                        *bench.Lab
	back, local, mount, rclone, around, remote contender
}

// Rows of a table of all contenders.
const (
	backRow = iota
	localRow
)

func (f *field) all() []contender {
	return []contender{f.back, f.local, f.mount, f.rclone, f.around, f.remote}
}

func (s *suite) newField(clients int) *field {
	l := s.startLab(farSite)
	back, around := must(l.NewCache(s.ctx, nearSite, "back", true, clients)), must(l.NewCache(s.ctx, farSite, "around", false, clients))
	local, remote := s.startGanesha(clients)
	// Each has a folder of its own.
	nfs := func(name string, c bench.Clients, flush func(context.Context) error) contender {
		if c != nil {
			c = c.At(must(c[0].Subfolder(s.ctx, name)))
		}
		return contender{name, c.Folders(), flush}
	}
	f := &field{
		lab:    l,
		back:   nfs("Write-back", back.Clients, back.Flush),
		around: nfs("Write-around", around.Clients, nil),
		local:  nfs("Ganesha, local", local, nil),
		remote: nfs("Ganesha, 64 ms away", remote, nil),
		mount:  contender{"Write-back, `flexsh mount`", s.mountCache(l, back, clients), back.Flush},
		rclone: contender{"`rclone mount`", s.startRclone(clients), nil},
	}
	ok(l.SetLinks(s.ctx, rtt, 0))
	for _, c := range f.all() {
		if first := s.writing(c, bench.Workload{FileBytes: request, RequestBytes: request}); first != nil {
			first() // pays for the connections and the credit
		}
	}
	return f
}

// try returns a trial of a contender, or nil if it cannot run.
func (s *suite) try(c contender, run func() float64) trial {
	if c.writers == nil {
		return nil
	}
	return func() float64 {
		figure := run()
		if c.flush != nil {
			ok(c.flush(s.ctx))
		}
		return figure
	}
}

// writing times one file, and then removes it.
func (s *suite) writing(c contender, w bench.Workload) trial {
	write := s.try(c, func() float64 { return must(w.Write(s.ctx, "file", c.writers[0])) })
	if write == nil {
		return nil
	}
	return func() float64 {
		took := write()
		ok(bench.RemoveFiles(s.ctx, "file", c.writers[0]))
		return took
	}
}

// once limits a trial that the link alone decides, and that takes long, to a single run.
func (s *suite) once(what string, t trial) bench.Sample { return s.interleave(what, 1, t)[0] }

// columns prints a table with a row for each contender.
func columns(unit string, contenders []contender, headings []string, samples [][]bench.Sample) {
	rows := [][]string{append([]string{unit}, headings...)}
	for i, c := range contenders {
		var across []bench.Sample
		for _, column := range samples {
			across = append(across, column[i])
		}
		rows = append(rows, row(c.name, across...))
	}
	table(rows...)
}

func (s *suite) modes() {
	const breakEvenSize = 10 * mib
	sweep := bench.Sweep{
		Sizes: []uint64{mib, breakEvenSize, 100 * mib}, RequestBytes: request, Writers: 1, Runs: 3,
		RTTs: []time.Duration{0, time.Millisecond, 8 * time.Millisecond, rtt}, Progress: s.progress,
	}
	report := must(sweep.Run(s.ctx, s.labHost()))
	table(report.Rows()...)
	for _, b := range report.BreakEven {
		if b.FileBytes == breakEvenSize {
			s.judge(b.Bound != bench.Above && b.RTT <= 1, "break-even for 10 MiB at 1 ms or less", "With that file %s", b)
		}
	}
	plot := filepath.Join(s.out, "performance.svg")
	ok(os.WriteFile(plot, []byte(report.SVG()), 0o644))
	fmt.Printf("\nThe plot is %s.\n", plot)
}

// writingToNewVolumes is writing to a cache whose files, and its origin's, have yet to grow.
// With heldBack the cache keeps all of the file, and so does not share the machine with a busy origin.
func (s *suite) writingToNewVolumes(w bench.Workload, heldBack bool) trial {
	return func() (took float64) {
		s.scope(func() {
			l := s.startLab(nearSite)
			if heldBack {
				ok(l.Run(s.ctx, bench.OriginSite, nil, "volume flexcache threshold modify -credit 2GB"))
				ok(l.Run(s.ctx, nearSite, nil, "volume flexcache threshold modify -ddrs-kept 100"))
			}
			cache := must(l.NewCache(s.ctx, nearSite, "back", true, 1))
			ok(l.SetLinks(s.ctx, rtt, 0))
			must(bench.Workload{FileBytes: kib, RequestBytes: kib}.Write(s.ctx, "first", cache.Clients[0]))
			s.settle()
			took = must(w.Write(s.ctx, "file", cache.Clients[0]))
		})
		return took
	}
}

func (s *suite) stable() {
	f := s.newField(1)
	sizes, headings := []uint64{mib, 10 * mib, 100 * mib, 1024 * mib}, []string{}
	contenders := []contender{f.back, f.local, {name: "Write-back, new volumes"}, {name: "Write-back, new volumes, flush held back"}, f.mount, f.rclone, f.remote}
	const newRow, heldRow, mountRow, remoteRow = 2, 3, 4, 6
	// The volumes grow to their full size here, as those of a cache in service have.
	s.once("filling the volumes", s.writing(f.back, bench.Workload{FileBytes: 1024 * mib, RequestBytes: mib, InFlight: 16}))
	var samples [][]bench.Sample
	for _, size := range sizes {
		w, runs := bench.Workload{FileBytes: size, RequestBytes: request}, 5
		var trials []trial
		for _, c := range contenders {
			trials = append(trials, s.writing(c, w))
		}
		trials[newRow], trials[heldRow] = s.writingToNewVolumes(w, false), s.writingToNewVolumes(w, true)
		if size > 10*mib {
			trials[remoteRow] = nil // it would take a round trip for each request, as write-around does
		}
		switch {
		case size > 100*mib:
			runs, trials[mountRow] = 3, nil
		case size == mib:
			runs = 15 // a few milliseconds vary most
		}
		headings, samples = append(headings, bench.Size(size)), append(samples, s.interleave(bench.Size(size), runs, trials...))
	}
	columns("Seconds", contenders, headings, samples)
	for i, column := range samples {
		for _, ours := range []int{backRow, newRow, heldRow} {
			target := fmt.Sprintf("%s, %s, in 1.25 times local Ganesha's time plus a round trip", contenders[ours].name, headings[i])
			if column[localRow] == nil {
				notJudged(target)
				continue
			}
			ratio := (column[ours].Median() - rtt.Seconds()) / column[localRow].Median()
			s.judge(ratio <= 1.25, target, "%s times", bench.Figure(ratio))
		}
	}
}

func (s *suite) buffered() {
	f := s.newField(1)
	var trials []trial
	for _, c := range f.all() {
		trials = append(trials, s.writing(c, bench.Workload{FileBytes: 100 * mib, RequestBytes: mib, InFlight: 16}))
	}
	columns("Seconds", f.all(), []string{"100 MiB in writes of 1 MiB, 16 in flight"}, [][]bench.Sample{s.interleave("100 MiB", 5, trials...)})
}

// rateOfWrites has each of some writers make small stable writes to a file that it has open.
func (s *suite) rateOfWrites(c contender, writers, each int) trial {
	return s.try(c, func() float64 {
		w := bench.Workload{FileBytes: uint64(each) * 4 * kib, RequestBytes: 4 * kib}
		files, writings := make([]bench.File, writers), make([]*bench.Writing, writers)
		ok(bench.Together(s.ctx, writers, func(ctx context.Context, i int) (err error) {
			writings[i] = w.Prepare(bench.FileName("file", i))
			files[i], err = c.writers[i].Create(ctx, bench.FileName("file", i), true)
			return err
		}))
		took := seconds(func() {
			ok(bench.Together(s.ctx, writers, func(ctx context.Context, i int) error { return writings[i].Fill(ctx, files[i]) }))
		})
		ok(bench.RemoveFiles(s.ctx, "file", c.writers[:writers]...))
		return float64(writers*each) / took
	})
}

func (s *suite) smallWrites() {
	f := s.newField(16)
	contenders, headings := []contender{f.back, f.local, f.around, f.remote}, []string{"1 writer", "16 writers"}
	var samples [][]bench.Sample
	for i, writers := range []int{1, 16} {
		near := 1500 / (1 + 2*i)
		samples = append(samples, s.interleave(headings[i], 7, s.rateOfWrites(f.back, writers, near), s.rateOfWrites(f.local, writers, near)))
		samples[i] = append(samples[i], s.interleave(headings[i]+" over the link", 3, s.rateOfWrites(f.around, writers, 5), s.rateOfWrites(f.remote, writers, 5))...)
	}
	columns("Writes a second", contenders, headings, samples)
	for i, column := range samples {
		s.judgeRate(headings[i], column[backRow], column[localRow])
	}
}

// createFiles has some clients share the making of files with names that begin with a stem.
func (s *suite) createFiles(clients []bench.Folder, stem string, count int, size uint64) {
	w := bench.Workload{FileBytes: size, RequestBytes: int(max(size, 1))}
	ok(bench.Together(s.ctx, len(clients), func(ctx context.Context, client int) (err error) {
		for i := client; i < count && err == nil; i += len(clients) {
			err = w.Prepare(bench.FileName(stem, i)).Create(ctx, clients[client])
		}
		return err
	}))
}

func (s *suite) smallFiles() {
	const files = 1000
	f, run := s.newField(16), 0
	rate := func(c contender, clients, count int) trial {
		return s.try(c, func() float64 {
			run++
			return float64(count) / seconds(func() { s.createFiles(c.writers[:clients], fmt.Sprint("run", run), count, 8*kib) })
		})
	}
	// The slower ones make fewer files, at the same rate.
	contenders := []contender{f.back, f.local, f.rclone, f.around, f.remote}
	many := s.interleave("16 clients", 3, rate(f.back, 16, files), rate(f.local, 16, files), rate(f.rclone, 16, 160), rate(f.around, 16, 160), rate(f.remote, 16, 160))
	one := []bench.Sample{s.once("1 client", rate(f.back, 1, files))}
	one = append(one, s.interleave("1 client of the others", 3, rate(f.local, 1, files), rate(f.rclone, 1, 10), rate(f.around, 1, 5), rate(f.remote, 1, 5))...)
	columns("Files a second", contenders, []string{"1 client", "16 clients"}, [][]bench.Sample{one, many})
	trips, gain := 1/one[backRow].Median()/rtt.Seconds(), many[backRow].Median()/one[backRow].Median()
	s.judge(trips <= 1.1, "at most 1.1 round trips a file", "%s", bench.Figure(trips))
	s.judge(gain >= 0.9*16, "16 clients within a tenth of 16 times the rate", "%s times", bench.Figure(gain))
}
