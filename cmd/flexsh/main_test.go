package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"flexsh/internal/labtest"
)

const (
	// asProgram makes the test binary act as flexsh, so that the race detector watches the program too.
	asProgram = "FLEXSH_TEST_AS_PROGRAM"
	password  = "the-admin-password"
	// patience only bounds a failure.
	patience = 3 * time.Minute
)

// scratch is the state directory of every program that the tests start.
var scratch string

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
	}
	var err error
	if scratch, err = os.MkdirTemp("", "flexsh-test"); err != nil {
		panic(err)
	}
	code := m.Run()
	if sharedDaemon != nil {
		err = sharedDaemon.stop()
	}
	if err = errors.Join(err, os.RemoveAll(scratch)); err != nil {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

func programIn(ctx context.Context, args ...string) *exec.Cmd {
	self, _ := os.Executable() // Start reports an empty path
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), asProgram+"=1", "XDG_STATE_HOME="+scratch, "FLEXSH_PASSWORD="+password, "GORACE=atexit_sleep_ms=0")
	return cmd
}

func program(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return programIn(ctx, args...)
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// outcome is how a program or a remote command ended. Its methods check it, and return it.
type outcome struct {
	t              *testing.T
	stdout, stderr string
	code           int
}

func finish(t *testing.T, cmd *exec.Cmd) outcome {
	t.Helper()
	stdout, stderr, err := labtest.Finish(cmd)
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{t, stdout, stderr, cmd.ProcessState.ExitCode()}
}

func flexsh(t *testing.T, args ...string) outcome {
	t.Helper()
	return finish(t, program(t, args...))
}

func piped(t *testing.T, input string, args ...string) outcome {
	t.Helper()
	cmd := program(t, args...)
	cmd.Stdin = strings.NewReader(input)
	return finish(t, cmd)
}

func (o outcome) fail(format string, args ...any) {
	o.t.Helper()
	o.t.Fatalf("%s\nexit status %d\n--- standard output:\n%s\n--- standard error:\n%s", fmt.Sprintf(format, args...), o.code, o.stdout, o.stderr)
}

// exits checks the exit status, and that the output holds some texts, however they are spaced.
func (o outcome) exits(code int, texts ...string) outcome {
	o.t.Helper()
	if o.code != code {
		o.fail("the exit status should be %d", code)
	}
	for _, text := range texts {
		if !strings.Contains(squeezed(o.stdout+o.stderr), squeezed(text)) {
			o.fail("it should say %q", text)
		}
	}
	return o
}

func (o outcome) lacks(texts ...string) outcome {
	o.t.Helper()
	for _, text := range texts {
		if strings.Contains(o.stdout+o.stderr, text) {
			o.fail("it should not say %q", text)
		}
	}
	return o
}

func squeezed(text string) string { return strings.Join(strings.Fields(text), " ") }

func fileOf(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	ok(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func contents(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	ok(t, err)
	return string(data)
}

// daemon is a lab that "flexsh lab" runs.
type daemon struct {
	*labtest.Child
	dir string
}

func startDaemon(lab, dir string) (*daemon, error) {
	child, err := labtest.StartLab(context.Background(), programIn(context.Background(), "lab", "--lab", lab, "--dir", dir))
	return &daemon{child, dir}, err
}

func (d *daemon) stop() error { return d.End(syscall.SIGTERM) }

var (
	sharedDaemon *daemon
	startShared  = sync.OnceValue(func() (err error) {
		sharedDaemon, err = startDaemon("testdata/shared.cmd", filepath.Join(scratch, "shared"))
		return err
	})
)

func sharedLab(t *testing.T) *daemon {
	t.Helper()
	ok(t, startShared())
	return sharedDaemon
}

func ownLab(t *testing.T) *daemon {
	t.Helper()
	d, err := startDaemon("testdata/one.cmd", t.TempDir())
	ok(t, err)
	t.Cleanup(func() { ok(t, d.stop()) })
	return d
}

// run runs lines in a session attached to the lab.
func (d *daemon) run(t *testing.T, lines ...string) outcome {
	t.Helper()
	return flexsh(t, "--dir", d.dir, "-c", strings.Join(lines, "\n"))
}

// records runs commands with --json, and fails unless standard output is nothing but objects.
func (d *daemon) records(t *testing.T, commands string) []map[string]any {
	t.Helper()
	all, err := labtest.Records[map[string]any](flexsh(t, "--dir", d.dir, "--json", "-c", commands).exits(0).stdout)
	ok(t, err)
	return all
}

func (d *daemon) sshEndpoint(t *testing.T, cluster string) (address, fingerprint string) {
	t.Helper()
	found := d.records(t, "lab endpoint show -protocol ssh -cluster "+cluster)[0]
	return found["address"].(string), found["fingerprint"].(string)
}

func TestWrongFlagsExit2(t *testing.T) {
	t.Parallel()
	for args, text := range map[string]string{
		"--labb x":                  "there is no flag --labb",
		"--lab":                     "--lab needs a value",
		"--lab nosuch -c version":   `there is no lab "nosuch"`,
		"-c volume show":            `if "show" belongs to the commands, quote them all`,
		"--json --record x -c rows": "not both",
		"lab --json":                "there is no flag --json",
		"lab endpoint show":         `use flexsh -c "lab ..."`,
		"replay":                    "needs a transcript",
		"replay ../../README.md ../../docs/tutorial.md": `is for the lab "default"`,
		"check":         "needs a file",
		"connect":       "needs [USER@]HOST",
		"lesson nosuch": `there is no lesson "nosuch"`,
	} {
		flexsh(t, strings.Fields(args)...).exits(2, text, "flexsh --help")
	}
	flexsh(t, "--help").exits(0, "flexsh replay")
	flexsh(t, "replay", "--help").exits(0, "flexsh replay", "Runs transcripts", "Labs:").lacks("flexsh bench")
	flexsh(t, "lesson", "--step").exits(0, "procedure")
	flexsh(t, "version").exits(0, "flexsh ")
}
