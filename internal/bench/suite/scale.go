package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"time"

	"flexsh/internal/bench"
)

// grown is a lab that has been filled, without delay on its link.
type grown struct {
	lab           *bench.Lab
	origin, cache bench.Volume
	// dir is where files are added, as the cache has it.
	dir bench.NFSFolder
	// paths leads from the root to some of the files.
	paths []string
}

const growers = 32

// operation is something whose cost should not depend on the size. It is done count times.
type operation struct {
	name  string
	count int
	do    func(g *grown, count int)
}

func (s *suite) operations() []operation {
	run := 0
	find := func(in bench.NFSFolder, g *grown, count int) {
		for range count {
			must(in.Stat(s.ctx, g.paths[rand.IntN(len(g.paths))]))
		}
	}
	return []operation{
		{"Create and write 4 KiB at the cache", 300, func(g *grown, count int) {
			run++
			s.createFiles([]bench.Folder{g.dir}, fmt.Sprint("added", run), count, 4*kib)
		}},
		{"Look up a path at the cache", 1000, func(g *grown, count int) { find(g.cache.Clients[0], g, count) }},
		{"Look up a path at the origin", 1000, func(g *grown, count int) { find(g.origin.Clients[0], g, count) }},
	}
}

func (s *suite) newGrown() *grown {
	l := s.startLab(nearSite)
	return &grown{lab: l, origin: must(l.Origin(s.ctx, growers)), cache: must(l.NewCache(s.ctx, nearSite, "cache", true, growers))}
}

// withFiles returns a lab whose origin has folders of empty files, all of which the cache has listed.
func (s *suite) withFiles(folders, filesEach int) *grown {
	g := s.newGrown()
	s.plant(g.origin.Clients, "tree", folders, filesEach)
	s.listing(g.cache.Clients[0], "tree", folders*filesEach)
	for range 10000 {
		g.paths = append(g.paths, "tree/"+bench.FileName("folder", rand.IntN(folders))+"/"+bench.FileName("file", rand.IntN(filesEach)))
	}
	g.dir = g.cache.Clients[0].At(must(g.cache.Clients[0].Stat(s.ctx, "tree/"+bench.FileName("folder", 0))).Handle)
	return g
}

// withXLDs returns a lab whose cache holds as many XLDs as the origin allows.
func (s *suite) withXLDs(count int) *grown {
	const filesEach = 1000
	g := s.newGrown()
	ok(g.lab.Run(s.ctx, bench.OriginSite, nil, "volume flexcache threshold modify -max-xlds %d", count))
	g.dir = s.plant(g.cache.Clients, "tree", count/filesEach, filesEach)
	if held := must(g.cache.Statistics(s.ctx)).XLDs; held != uint64(count) {
		ok(fmt.Errorf("the cache holds %d XLDs of %d", held, count))
	}
	for range 10000 {
		g.paths = append(g.paths, "tree/"+bench.FileName("folder", rand.IntN(count/filesEach))+"/"+bench.FileName("file", rand.IntN(filesEach)))
	}
	return g
}

func (s *suite) scale() {
	rows := [][]string{{"Size", "Microseconds to", "At a tenth", "At full size", "Ratio"}}
	var verdicts []func()
	for _, c := range []struct {
		name string
		grow func(tenths int) *grown
		// operations is how many of them apply: a look-up at the origin would recall an XLD.
		operations int
	}{
		{"100,000 XLDs", func(tenths int) *grown { return s.withXLDs(tenths * 10_000) }, 2},
		{"100,000 files in one folder", func(tenths int) *grown { return s.withFiles(1, tenths*10_000) }, 3},
		{"1,000,000 files", func(tenths int) *grown { return s.withFiles(tenths*100, 1000) }, 3},
	} {
		s.scope(func() {
			s.progress("making " + c.name)
			small, large, worst := c.grow(1), c.grow(10), 0.0
			for _, op := range s.operations()[:c.operations] {
				cost := func(g *grown) trial {
					return func() float64 { return 1e6 * seconds(func() { op.do(g, op.count) }) / float64(op.count) }
				}
				samples := s.interleave(op.name, 5, cost(small), cost(large))
				ratio := samples[1].Median() / samples[0].Median()
				rows, worst = append(rows, []string{c.name, op.name, cell(samples[0]), cell(samples[1]), bench.Figure(ratio)}), max(worst, ratio)
			}
			// A lab is one process, so each node is charged with all but the other's mapped files.
			pid := large.lab.PID()
			origin, cache := mappedMegabytes(pid, "/site1/"), mappedMegabytes(pid, "/site2/")
			peak := megabytes(pid, "VmHWM") - min(origin, cache)
			verdicts = append(verdicts, func() {
				s.judge(worst <= 1.5, c.name+" within 1.5 times the cost at a tenth", "%s times at worst", bench.Figure(worst))
				s.judge(peak < 1000, c.name+" in under 1 GB", "The larger node peaked at %.0f MB at most, of which %.0f MB is its mapped index", peak, max(origin, cache))
			})
		})
	}
	table(rows...)
	for _, verdict := range verdicts {
		verdict()
	}
}

func (s *suite) lab() {
	const idleFor = 10 * time.Second
	var dir string
	start := func() (child *bench.Child, took float64) {
		took = seconds(func() {
			child = must(bench.Spawn(s.ctx, "ready", s.host.Program, "lab", "--lab", "writeback", "--dir", dir))
		})
		return child, took
	}
	again := func() float64 {
		child, took := start()
		ok(child.Stop())
		return took
	}
	samples := s.interleave("starting", 5, func() float64 { dir = s.ownDir(); return again() }, again)

	s.progress("idling")
	child, _ := start()
	s.later(func() { ok(child.Stop()) })
	rest := func(d time.Duration) {
		ctx, cancel := context.WithTimeout(s.ctx, d)
		defer cancel()
		<-ctx.Done()
		ok(s.ctx.Err())
	}
	rest(2 * time.Second)
	before := cpuSeconds(child.PID())
	rest(idleFor)
	busy, resident := 100*(cpuSeconds(child.PID())-before)/idleFor.Seconds(), megabytes(child.PID(), "VmRSS")
	table([]string{"", "Result"}, row("Seconds until ready, the first time", samples[0]), row("Seconds until ready, afterwards", samples[1]),
		row("Idle memory, MB", bench.Sample{resident}), row("Idle CPU, per cent of a core", bench.Sample{busy}))
	slowest := max(samples[0].Median(), samples[1].Median())
	s.judge(slowest <= 1.25, "ready in about a second (1.25 s or less)", "%s s", bench.Figure(slowest))
	s.judge(resident < 150 && busy < 2, "idle in under 150 MB and 2% of a core", "%.0f MB and %.1f%%", resident, busy)
}

// goBenchmarks runs those beside the code: single requests, and long scripts.
func (s *suite) goBenchmarks() {
	args := []string{"test", "-p", "1", "-run", "^$", "-bench", ".", "-benchtime", "300ms", "./datapath", "./internal/e2e"}
	fmt.Printf("\n$ go %s\n", strings.Join(args, " "))
	cmd := exec.CommandContext(s.ctx, "go", args...)
	cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdout, os.Stderr, append(os.Environ(), "TMPDIR="+s.ownDir())
	ok(cmd.Run())
}
