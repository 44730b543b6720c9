package bench

import "syscall"

// childAttributes keep Ctrl-C from a child, which is stopped in its turn, and end it if this process is killed.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}
