package disk

import "golang.org/x/sys/unix"

// Sync leaves out the file's times, which would cost a journal commit on every overwrite.
func (f hostFile) Sync() error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if ctlErr := raw.Control(func(fd uintptr) { err = unix.Fdatasync(int(fd)) }); ctlErr != nil {
		return ctlErr
	}
	return err
}
