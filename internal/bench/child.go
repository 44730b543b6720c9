package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Child is a server that a benchmark has started.
type Child struct {
	cmd    *exec.Cmd
	stderr strings.Builder
}

// stopPatience is how long a child may take to stop before it is killed.
const stopPatience = time.Minute

// Spawn starts a program. Unless ready is empty, it then waits for a line of output that contains it.
func Spawn(ctx context.Context, ready, program string, args ...string) (*Child, error) {
	c := &Child{cmd: exec.Command(program, args...)}
	c.cmd.Stderr, c.cmd.SysProcAttr = &c.stderr, childAttributes()
	stdout, err := c.cmd.StdoutPipe()
	if err == nil {
		err = c.cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, c.terminate)()
	for lines := bufio.NewScanner(stdout); ready != "" && !strings.Contains(lines.Text(), ready); {
		if !lines.Scan() {
			err := errors.Join(fmt.Errorf("%s did not become ready", filepath.Base(program)), c.Stop())
			if ctx.Err() != nil {
				err = ctx.Err()
			}
			return nil, err
		}
	}
	go func() { _, _ = io.Copy(io.Discard, stdout) }() // ends with the process
	return c, nil
}

// PID returns the process's ID.
func (c *Child) PID() int { return c.cmd.Process.Pid }

func (c *Child) terminate() { _ = c.cmd.Process.Signal(syscall.SIGTERM) } // it fails only if the process has ended

// Stop ends the process. If that had failed, the error holds what it said.
func (c *Child) Stop() error {
	c.terminate()
	defer time.AfterFunc(stopPatience, func() { _ = c.cmd.Process.Kill() }).Stop()
	if err := c.cmd.Wait(); err != nil {
		return fmt.Errorf("%s: %w: %s", filepath.Base(c.cmd.Path), err, strings.TrimSpace(c.stderr.String()))
	}
	return nil
}
