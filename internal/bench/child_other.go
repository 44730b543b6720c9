//go:build !linux

package bench

import "syscall"

// childAttributes leave a child in the terminal's process group, so that it does not outlive the terminal.
func childAttributes() *syscall.SysProcAttr { return nil }
