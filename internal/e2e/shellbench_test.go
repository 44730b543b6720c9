package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"flexsh/internal/labtest"
)

// BenchmarkScriptOfTenTimesTheCommands runs scripts of 250 and of 2,500 rounds, each in a
// new lab. A round creates a volume, changes it and shows it, so the cluster grows as it runs.
func BenchmarkScriptOfTenTimesTheCommands(b *testing.B) {
	var wall, cpu [2]time.Duration
	run := func(which, rounds int) {
		lab := labtest.Start(b, "default")
		defer lab.Stop()
		script := repeated(rounds, "volume create -vserver vs2 v%d aggr1\nvolume modify v%[1]d -comment changed\nvolume show v%[1]d -fields comment\n")
		start, used := time.Now(), processorTime(b)
		out := lab.On("cluster2").Run("%s", script)
		wall[which], cpu[which] = wall[which]+time.Since(start), cpu[which]+processorTime(b)-used
		if shown := strings.Count(out, " changed\n"); shown != rounds {
			b.Fatalf("%d of %d volumes were shown", shown, rounds)
		}
	}
	for b.Loop() {
		run(0, 250)
		run(1, 2500)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(wall[0].Seconds()/float64(b.N), "750-commands-s")
	b.ReportMetric(wall[1].Seconds()/float64(b.N), "7500-commands-s")
	b.ReportMetric(wall[1].Seconds()/wall[0].Seconds(), "times-as-long")
	b.ReportMetric(cpu[1].Seconds()/cpu[0].Seconds(), "times-the-cpu") // which a busy machine disturbs less
}

func processorTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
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
