package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"flexsh/internal/bench"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
)

// store writes a file as fast as it can, and returns its name.
func (s *suite) store(in bench.Folder, stem string, size uint64) string {
	must(bench.Workload{FileBytes: size, RequestBytes: mib, InFlight: 8}.Write(s.ctx, stem, in))
	return bench.FileName(stem, 0)
}

// read times the reading of a whole file.
func (s *suite) read(in bench.NFSFolder, name string, size uint64) float64 {
	return seconds(func() {
		if n := must(in.Read(s.ctx, name, int(min(size, request)), io.Discard)); uint64(n) != size {
			ok(fmt.Errorf("%s has %d bytes of %d", name, n, size))
		}
	})
}

// plant makes a folder of folders of empty files.
func (s *suite) plant(c bench.Clients, name string, folders, filesEach int) bench.NFSFolder {
	top := must(c[0].Subfolder(s.ctx, name))
	for i := range folders {
		s.createFiles(c.At(must(top.Subfolder(s.ctx, bench.FileName("folder", i)))).Folders(), "file", filesEach, 0)
	}
	return top
}

// walk visits every file below a path with its attributes, as ls -lR does.
func (s *suite) walk(in bench.NFSFolder, path string, visit func(nfsclient.Entry)) {
	for _, e := range must(in.List(s.ctx, path)) {
		if e.Type == nfs3.Directory {
			s.walk(in.At(e.Handle), ".", visit)
		} else {
			visit(e)
		}
	}
}

// listing times a walk that must find some files.
func (s *suite) listing(in bench.NFSFolder, path string, files int) float64 {
	found := 0
	took := seconds(func() { s.walk(in, path, func(nfsclient.Entry) { found++ }) })
	if found != files {
		ok(fmt.Errorf("%s has %d files of %d", path, found, files))
	}
	return took
}

func (s *suite) warm() {
	const size, folders, filesEach = 100 * mib, 100, 100
	l := s.startLab(nearSite)
	origin, cache := must(l.Origin(s.ctx, 16)), must(l.NewCache(s.ctx, nearSite, "cache", true, 1))
	local, _ := s.startGanesha(16)
	servers := []bench.Clients{origin.Clients, local}
	for _, c := range servers {
		if c != nil {
			s.plant(c, "tree", folders, filesEach)
			s.store(c[0], "fetched", size)
		}
	}
	work := []struct {
		name string
		rate func(bench.NFSFolder) float64
	}{
		{"Read after write, MiB/s", func(in bench.NFSFolder) float64 { return size / mib / s.read(in, bench.FileName("written", 0), size) }},
		{"Warm read, MiB/s", func(in bench.NFSFolder) float64 { return size / mib / s.read(in, bench.FileName("fetched", 0), size) }},
		{"Warm `ls -lR` of 10,000 files, files a second", func(in bench.NFSFolder) float64 {
			return folders * filesEach / s.listing(in, "tree", folders*filesEach)
		}},
	}
	for _, c := range []bench.Clients{cache.Clients, local} {
		if c != nil {
			s.store(c[0], "written", size)
			work[1].rate(c[0])
			work[2].rate(c[0])
		}
	}
	ok(cache.Flush(s.ctx)) // or its messages would be counted
	ok(l.SetLinks(s.ctx, rtt, 0))
	before := must(cache.Statistics(s.ctx)).OriginRequests
	rows, samples := [][]string{{"", "Write-back", "Ganesha, local"}}, [][]bench.Sample{}
	for i, w := range work {
		trials := []trial{func() float64 { return w.rate(cache.Clients[0]) }, nil}
		if local != nil {
			trials[localRow] = func() float64 { return w.rate(local[0]) }
		}
		samples = append(samples, s.interleave(w.name, 15, trials...))
		rows = append(rows, row(w.name, samples[i]...))
	}
	table(rows...)
	sent := must(cache.Statistics(s.ctx)).OriginRequests - before
	s.judge(sent == 0, "no message to the origin", "%d, lease renewals aside", sent)
	for i, w := range work {
		s.judgeRate(w.name+",", samples[i][backRow], samples[i][localRow])
	}
}

func (s *suite) link() {
	const size, megabits = 200 * mib, 400
	l := s.startLab(nearSite)
	origin, cache := must(l.Origin(s.ctx, 1)).Clients[0], must(l.NewCache(s.ctx, nearSite, "cache", true, 1))
	ok(l.Run(s.ctx, nearSite, nil, "volume flexcache threshold modify -ddrs-kept 100")) // so that all of a file waits for the flush
	share := func(from bench.NFSFolder, transfer func(name string)) trial {
		return func() float64 {
			name := s.store(from, "file", size)
			s.settle()
			took := seconds(func() { transfer(name) })
			ok(cache.Clients[0].Remove(s.ctx, name))
			return 100 * size * 8 / took / (megabits * 1e6)
		}
	}
	names, trips := []string{"Flush", "Cold read", "Prepopulate"}, []time.Duration{rtt, 200 * time.Millisecond}
	var samples [][]bench.Sample
	for _, trip := range trips {
		ok(l.SetLinks(s.ctx, trip, megabits))
		samples = append(samples, s.interleave(trip.String(), 3,
			share(cache.Clients[0], func(string) { ok(cache.Flush(s.ctx)) }),
			share(origin, func(name string) { s.read(cache.Clients[0], name, size) }),
			share(origin, func(name string) {
				ok(l.Run(s.ctx, nearSite, nil, "volume flexcache prepopulate start -cache-volume cache -path-list /%s", name))
			}),
		))
	}
	rows := [][]string{{"Per cent of the link, 200 MiB", "64 ms", "200 ms"}}
	for i, name := range names {
		rows = append(rows, row(name, samples[0][i], samples[1][i]))
	}
	table(rows...)
	for i, name := range names {
		near, far := samples[0][i].Median(), samples[1][i].Median()
		s.judge(min(near, far) >= 85, name+" at 85% of the link", "%s%% and %s%%", bench.Figure(near), bench.Figure(far))
	}
}

func (s *suite) recall() {
	const size = 8 * kib
	l, run := s.startLab(farSite), 0
	writer := must(l.NewCache(s.ctx, nearSite, "writer", true, 1)).Clients[0]
	cache, origin := must(l.NewCache(s.ctx, farSite, "reader", true, 1)).Clients[0], must(l.Origin(s.ctx, 1)).Clients[0]
	ok(l.SetLinks(s.ctx, rtt, 0))
	trips := func(reader bench.NFSFolder) trial {
		return func() float64 {
			run++
			return s.read(reader, s.store(writer, fmt.Sprint("file", run), size), size) / rtt.Seconds()
		}
	}
	samples := s.interleave("8 KiB", 7, trips(cache), trips(origin))
	table([]string{"Look up and read 8 KiB", "Round trips"}, row("At another cache", samples[0]), row("At the origin", samples[1]))
	s.judge(samples[0].Median() <= 3, "at most 3 round trips", "%s", bench.Figure(samples[0].Median()))
}

func (s *suite) fanOut() {
	const sites, caches, writeBacks, size, filesEach = 10, 100, 10, 8 * kib, 10
	l := s.startLab(bench.OriginSite + sites)
	origin := must(l.Origin(s.ctx, 1)).Clients[0]
	var all bench.Clients
	for i := range caches {
		cache := must(l.NewCache(s.ctx, nearSite+i%sites, fmt.Sprint("cache", i), i < writeBacks, 1)).Clients[0]
		all = append(all, cache)
	}
	var own bench.Clients
	for i, cache := range all {
		own = append(own, must(cache.Subfolder(s.ctx, fmt.Sprint("folder", i))))
	}
	shared := s.store(origin, "shared", size)
	ok(l.SetLinks(s.ctx, rtt, 0))

	w, took := bench.Workload{FileBytes: size, RequestBytes: size}, make(bench.Sample, caches)
	s.progress("all write at once")
	ok(bench.Together(s.ctx, caches, func(ctx context.Context, i int) (err error) {
		took[i], err = bench.Seconds(func() (err error) {
			for n := 0; n < filesEach && err == nil; n++ {
				name := bench.FileName("file", n)
				if err = w.Prepare(name).Create(ctx, own[i]); err == nil {
					err = w.Verify(ctx, own[i], name)
				}
			}
			return err
		})
		return err
	}))
	file := must(origin.Stat(s.ctx, shared)).Handle
	revoking := s.interleave("one write revokes from all", 5, func() float64 {
		ok(bench.Together(s.ctx, caches, func(ctx context.Context, i int) error {
			_, err := all[i].ReadFile(ctx, shared)
			return err
		}))
		return seconds(func() { ok(origin.Client.WriteAt(s.ctx, file, 0, []byte("changed"))) }) / rtt.Seconds()
	})[0]
	table([]string{"", "Result"},
		row("Seconds for each write-back cache to write and read 10 files, all caches at once", took[:writeBacks]),
		row("The same for each write-around cache", took[writeBacks:]),
		row("Round trips for a write at the origin to a file that all have cached", revoking))
	spread := max(slices.Max(took[:writeBacks])/slices.Min(took[:writeBacks]), slices.Max(took[writeBacks:])/slices.Min(took[writeBacks:]))
	s.judge(spread <= 2, "every cache makes progress", "The slowest took %s times as long as the fastest of its mode", bench.Figure(spread))
	s.judge(revoking.Median() < 2, "one write revokes from all in parallel", "%s round trips", bench.Figure(revoking.Median()))
}
