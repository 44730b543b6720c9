package labtest

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"syscall"
)

// Child is a run of the program that lasts until it gets a signal, such as a lab or a node.
type Child struct {
	// Banner is what a lab printed before "ready".
	Banner string

	cmd    *exec.Cmd
	stderr strings.Builder
}

// StartChild starts a command, and does not wait for it to be ready.
func StartChild(cmd *exec.Cmd) (*Child, error) {
	c := &Child{cmd: cmd}
	cmd.Stderr = &c.stderr
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return c, nil
}

// StartLab starts a "flexsh lab" command and waits until it is ready. Only that wait ends with ctx.
func StartLab(ctx context.Context, cmd *exec.Cmd) (*Child, error) {
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	c, err := StartChild(cmd)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	for lines := bufio.NewScanner(stdout); lines.Scan(); c.Banner += lines.Text() + "\n" {
		if lines.Text() == "ready" {
			go func() { _, _ = io.Copy(io.Discard, stdout) }() // ends with the process
			return c, nil
		}
	}
	return nil, errors.Join(errors.New("the lab did not become ready"), c.End(syscall.SIGKILL))
}

// End sends a signal and waits. It is an error unless the child stopped cleanly or,
// for SIGKILL, was still there to be killed. It does nothing if c is nil or was ended before.
func (c *Child) End(signal syscall.Signal) error {
	if c == nil || c.cmd.ProcessState != nil {
		return nil
	}
	_ = c.cmd.Process.Signal(signal) // Wait says how it ended
	err := c.cmd.Wait()
	expected := err == nil
	if signal == syscall.SIGKILL {
		exit, failed := errors.AsType[*exec.ExitError](err)
		expected = failed && exit.Sys().(syscall.WaitStatus).Signal() == signal
	}
	if !expected {
		return fmt.Errorf("%s ended with %v when it was sent %q:\n%s", c.cmd, c.cmd.ProcessState, signal, c.Log())
	}
	return nil
}

// Log returns the standard error of a child that has been ended.
func (c *Child) Log() string { return c.stderr.String() }

// Finish runs a command to its end.
func Finish(cmd *exec.Cmd) (stdout, stderr string, err error) {
	var out, aside strings.Builder
	cmd.Stdout, cmd.Stderr = &out, &aside
	err = cmd.Run()
	return out.String(), aside.String(), err
}

// Records reads what --json printed, which must be nothing but records.
func Records[T any](out string) (records []T, err error) {
	for line := range strings.Lines(out) {
		var r T
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			return nil, fmt.Errorf("%w in:\n%s", err, out)
		}
		records = append(records, r)
	}
	return records, nil
}
