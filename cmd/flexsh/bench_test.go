package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flexsh/internal/bench"
)

func TestBenchRefusesWrongFlags(t *testing.T) {
	t.Parallel()
	for args, text := range map[string]string{
		"now":                                   "takes no argument",
		"--sizes 1MB,,2MB":                      "write a number of bytes",
		"--sizes 0":                             "--sizes takes 1 to 32 sizes, each from 1 byte to 1 TiB",
		"--sizes 2TB":                           "--sizes takes",
		"--request 2MB":                         "--request is from 1 byte to 1 MiB",
		"--writers 0":                           "--writers is from 1 to 256",
		"--buffered -1":                         "--buffered is from",
		"--writers 256 --buffered 256":          "more than 1 GiB in flight",
		"--runs 101":                            "--runs is from 1 to 100",
		"--rtts 64":                             "write a number and a unit",
		"--rtts 1ms,3s":                         "each of at most 2s",
		"--mbps 100001":                         "--mbps is from",
		"--export server:/path":                 "write nfs://HOST",
		"--export nfs://h/p --rtts 1ms":         "leave them out with --export",
		"--export nfs://h/p --export nfs://h/p": "names h/p twice",
	} {
		_, err := parseBench(strings.Fields(args))
		if _, misuse := errors.AsType[usageError](err); !misuse || !strings.Contains(err.Error(), text) {
			t.Errorf("%s: got %v, want a usage error with %q", args, err, text)
		}
	}
}

func isEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("%s still holds %v (%v)", dir, left, err)
	}
}

func TestBenchComparesTheModesInALabOfItsOwn(t *testing.T) {
	t.Parallel()
	dir, svg := t.TempDir(), filepath.Join(t.TempDir(), "plot.svg")
	o := flexsh(t, "bench", "--json", "--dir", dir, "--svg", svg, "--sizes", "40KB,5000", "--request", "4KB", "--rtts", "5ms,0", "--writers", "2", "--runs", "2").
		exits(0, "write-around, 40 KiB at 5 ms, run 2 of 2")
	var report bench.Report
	ok(t, json.Unmarshal([]byte(o.stdout), &report))
	if len(report.Results) != 8 || len(report.BreakEven) != 2 || len(report.Results[0].FlushSeconds) != 2 {
		o.fail("it should report two runs of two modes, sizes and round trips")
	}
	// A create and ten writes, each of which crosses the link. A slow machine only adds to that.
	if last := report.Results[7]; last.Target != bench.WriteAround || last.Seconds.Median() < 11*0.005 {
		o.fail("write-around cannot be so fast")
	}
	if !strings.Contains(contents(t, svg), "By round trip, for files of 40 KiB") {
		t.Error("the plot lacks its second panel")
	}
	isEmpty(t, dir)
}

func TestAnInterruptedBenchLeavesNothing(t *testing.T) {
	t.Parallel()
	dir, out := t.TempDir(), t.TempDir()
	cmd := program(t, "bench", "--dir", dir, "--svg", filepath.Join(out, "plot.svg"), "--request", "1", "--rtts", "1ms")
	stderr, err := cmd.StderrPipe()
	ok(t, err)
	ok(t, cmd.Start())
	var last string
	for lines := bufio.NewScanner(stderr); lines.Scan(); {
		if last = lines.Text(); strings.Contains(last, "run 1 of 3") {
			ok(t, cmd.Process.Signal(os.Interrupt))
		}
	}
	if err := cmd.Wait(); err == nil || last != "flexsh: interrupted" {
		t.Errorf("it ended with %v and %q", err, last)
	}
	isEmpty(t, dir)
	isEmpty(t, out)
}

func TestBenchTimesAnExportAndTidiesUp(t *testing.T) {
	t.Parallel()
	d := ownLab(t)
	d.run(t, "vserver create -vserver timed -aggregate aggr1", "vserver nfs create -vserver timed",
		"vserver export-policy rule create -vserver timed -policyname default -clientmatch 127.0.0.0/8 -rorule sys -rwrule sys -superuser sys",
		"volume create -vserver timed -volume v -aggregate aggr1 -size 20MB -junction-path /v -unix-permissions 0777").exits(0)
	address := d.records(t, "lab endpoint show -vserver timed -protocol nfs")[0]["address"].(string)
	export := "--export=nfs://" + address + "/v"

	flexsh(t, "bench", export, "--sizes", "1MB", "--buffered", "4").exits(0, "buffered writes of 256 KiB with 4 in flight", "1 MiB "+address+"/v").lacks("Round trip")
	flexsh(t, "bench", export, "--sizes", "30MB", "--buffered", "4").exits(1, "cannot write file.0: no space left on device")
	flexsh(t, "bench", export+"/absent").exits(1, "cannot mount", "no such file")
	flexsh(t, "bench", export, "--svg", filepath.Join(d.dir, "absent", "plot.svg")).exits(1, "give --svg a file").lacks("mounting")
	d.run(t, "lab client ls -vserver timed -path /v").exits(0).lacks("flexsh-bench")
}
