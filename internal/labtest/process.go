package labtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Build compiles the program into a directory that it removes after the tests
// have run, and returns their exit code. It is for TestMain, and Spawn needs it.
func Build(m *testing.M) int {
	if Binary() != "" { // a test has run itself again
		return m.Run()
	}
	dir, err := os.MkdirTemp("", "flexsh-test")
	if err == nil {
		defer func() { _ = os.RemoveAll(dir) }()
		build := exec.Command("go", "build", "-o", dir, "flexsh/cmd/flexsh")
		build.Stderr = os.Stderr
		err = errors.Join(build.Run(), os.Setenv(binaryVariable, filepath.Join(dir, "flexsh")))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "cannot build the program:", err)
		return 1
	}
	return m.Run()
}

// binaryVariable is where Build leaves the program's path.
const binaryVariable = "FLEXSH_TEST_BINARY"

// Binary returns the path of the program that Build compiled.
func Binary() string { return os.Getenv(binaryVariable) }

// Process is a lab that the real program runs.
type Process struct {
	*Lab
	program *program
}

// Spawn has the program run a built-in lab until the test ends.
func Spawn(tb testing.TB, name string) Process {
	tb.Helper()
	return SpawnIn(tb, name, tb.TempDir())
}

// SpawnIn is Spawn with the lab's state in a given directory.
func SpawnIn(tb testing.TB, name, dir string) Process {
	tb.Helper()
	p := &program{lab: name, dir: dir}
	return Process{newLab(tb, p.dir, p), p}
}

// Kill ends the lab as kill -9 does.
func (p Process) Kill() {
	p.tb.Helper()
	p.OK(p.program.child.End(syscall.SIGKILL))
}

// PID returns the running lab's process ID.
func (p Process) PID() int { return p.program.child.cmd.Process.Pid }

// PeakMemory returns the most memory that the lab has had resident, in bytes. It needs Linux.
func (p Process) PeakMemory() int {
	p.tb.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	p.OK(err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kib int
	_, err = fmt.Sscan(peak, &kib)
	p.OK(err)
	return kib << 10
}

type program struct {
	lab, dir string
	child    *Child
}

func (p *program) start(ctx context.Context) (err error) {
	p.child, err = StartLab(ctx, exec.Command(Binary(), "lab", "--lab", p.lab, "--dir", p.dir))
	return err
}

func (p *program) stop() error { return p.child.End(syscall.SIGTERM) }

func (p *program) exec(ctx context.Context, asJSON bool, script string) (string, error) {
	cmd := exec.CommandContext(ctx, Binary(), "--lab", p.lab, "--dir", p.dir, fmt.Sprintf("--json=%t", asJSON))
	cmd.Stdin = strings.NewReader(script)
	stdout, stderr, err := Finish(cmd)
	if err != nil {
		stdout += stderr
	}
	return stdout, err
}
