package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"flexsh/internal/labtest"
)

// BenchmarkScriptOfTenTimesTheCommands runs scripts of 250 and of 2,500 rounds, each in a
// new lab. A round creates a volume, changes it and shows it, so the cluster grows as it runs.
func BenchmarkScriptOfTenTimesTheCommands(b *testing.B) {
	run := func(rounds int) time.Duration {
		lab := labtest.Start(b, "default")
		defer lab.Stop()
		script := repeated(rounds, "volume create -vserver vs2 v%d aggr1\nvolume modify v%[1]d -comment changed\nvolume show v%[1]d -fields comment\n")
		start := time.Now()
		out := lab.On("cluster2").Run("%s", script)
		took := time.Since(start)
		if shown := strings.Count(out, " changed\n"); shown != rounds {
			b.Fatalf("%d of %d volumes were shown", shown, rounds)
		}
		return took
	}
	var short, long time.Duration
	for b.Loop() {
		short += run(250)
		long += run(2500)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(short.Seconds()/float64(b.N), "750-commands-s")
	b.ReportMetric(long.Seconds()/float64(b.N), "7500-commands-s")
	b.ReportMetric(long.Seconds()/short.Seconds(), "times-as-long")
}

// BenchmarkVolumeShow prints the default table of 2,500 volumes.
func BenchmarkVolumeShow(b *testing.B) {
	cluster := labtest.Start(b, "default").On("cluster2")
	cluster.Run("%s", repeated(2499, "volume create -vserver vs2 v%d aggr1\n"))
	for b.Loop() {
		if out := cluster.Run("volume show"); !strings.HasSuffix(out, "2500 entries were displayed.\n") {
			b.Fatalf("it ends with %q", out[max(len(out)-200, 0):])
		}
	}
}

func repeated(times int, format string) string {
	var script strings.Builder
	for i := range times {
		fmt.Fprintf(&script, format, i)
	}
	return script.String()
}
