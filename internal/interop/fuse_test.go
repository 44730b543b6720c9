//go:build interop && linux

package interop

import (
	"bufio"
	"errors"
	"fmt"
	"go/build"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

// folder is a running "flexsh mount".
type folder struct {
	dir    string
	cmd    *exec.Cmd
	stderr strings.Builder
}

func mountFolder(t *testing.T, lab labtest.Process, source string, flags ...string) *folder {
	t.Helper()
	// Unlike one from t.TempDir, this is a directory that other users can reach.
	dir, err := os.MkdirTemp("", "flexsh-mount")
	lab.OK(err)
	f := &folder{dir: dir, cmd: exec.Command(labtest.Binary(), append([]string{"mount", "--dir", lab.Dir, source, dir}, flags...)...)}
	f.cmd.Stderr = &f.stderr
	stdout, err := f.cmd.StdoutPipe()
	lab.OK(errors.Join(err, f.cmd.Start()))
	t.Cleanup(func() {
		if f.cmd.ProcessState == nil {
			if err := errors.Join(f.cmd.Process.Signal(syscall.SIGTERM), f.cmd.Wait()); err != nil {
				t.Errorf("the mount ended with %v: %s", err, &f.stderr)
			}
		}
		if err := os.Remove(dir); err != nil {
			t.Errorf("the folder is still mounted: %v", err)
		}
	})
	if line, _ := bufio.NewReader(stdout).ReadString('\n'); !strings.Contains(line, "is mounted on") {
		t.Fatalf("got %q, %v: %s", line, f.cmd.Wait(), &f.stderr)
	}
	return f
}

func (f *folder) open(t *testing.T, name string) *os.File {
	t.Helper()
	file, err := os.OpenFile(filepath.Join(f.dir, name), os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	return file
}

func TestFUSE(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	lab.SetRTT(0)
	origin, _, _ := lab.Sites()
	here, there, home := mountFolder(t, lab, "vs2:/cache2", "--allow-other"), mountFolder(t, lab, "vs3:/cache3"), mountFolder(t, lab, "vs1:/vol1")
	script := func(t *testing.T, name string, env ...string) {
		t.Helper()
		cmd := exec.CommandContext(lab.Ctx, "bash", "-c", ". testdata/common.sh; . testdata/"+name)
		cmd.Env = append(append(os.Environ(), "here="+here.dir, "there="+there.dir, "home="+home.dir, "TMPDIR="+t.TempDir()), env...)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
	}
	want := func(t *testing.T, err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}

	t.Run("it is a Unix file system", func(t *testing.T) { script(t, "fuse.sh") })

	t.Run("git and SQLite work on caches", func(t *testing.T) {
		script(t, "fuse-programs.sh", "tree="+filepath.Join(build.Default.GOROOT, "src", "encoding"))
	})

	t.Run("an open file shows another site's write at once", func(t *testing.T) {
		reader, writer := here.open(t, "live"), there.open(t, "live")
		for i := range 20 {
			text, got := strings.Repeat(fmt.Sprint(i%10), 5000+i), make([]byte, 6000)
			_, err := writer.WriteAt([]byte(text), 0)
			want(t, err, nil)
			if n, _ := reader.ReadAt(got, 0); string(got[:n]) != text {
				t.Fatalf("round %d read %d bytes of %.5q", i, n, got)
			}
			origin.Holds("live", []byte(text))
			reader, writer = writer, reader
		}
	})

	t.Run("extended attributes are the same everywhere", func(t *testing.T) {
		path, value := here.open(t, "tagged").Name(), make([]byte, 64)
		want(t, unix.Setxattr(path, "user.colour", []byte("blue"), 0), nil)
		want(t, unix.Setxattr(path, "user.colour", nil, unix.XATTR_CREATE), unix.EEXIST)
		want(t, unix.Setxattr(path, "security.NTACL", nil, 0), unix.EOPNOTSUPP)
		other := filepath.Join(there.dir, "tagged")
		if n, err := unix.Getxattr(other, "user.colour", value); err != nil || string(value[:n]) != "blue" {
			t.Errorf("got %q, %v", value, err)
		}
		if n, err := unix.Listxattr(other, value); err != nil || string(value[:n]) != "user.colour\x00" {
			t.Errorf("got %q, %v", value, err)
		}
		want(t, unix.Removexattr(other, "user.colour"), nil)
		_, err := unix.Getxattr(path, "user.colour", value)
		want(t, err, unix.ENODATA)
	})

	t.Run("a lock holds at every site until its file is closed", func(t *testing.T) {
		lock := func(f *os.File, command int, start int64) error {
			return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
		}
		for _, command := range []int{unix.F_SETLK, unix.F_OFD_SETLK} {
			holder, rival := here.open(t, "locked"), there.open(t, "locked")
			want(t, lock(holder, command, 100), nil)
			want(t, lock(rival, command, 105), unix.EAGAIN)
			want(t, lock(home.open(t, "locked"), command, 95), unix.EAGAIN)
			want(t, lock(rival, command, 110), nil)
			found := unix.Flock_t{Type: unix.F_RDLCK, Len: 105}
			if err := unix.FcntlFlock(rival.Fd(), unix.F_GETLK, &found); err != nil || found.Type != unix.F_WRLCK || found.Start != 100 || found.Len != 10 {
				t.Errorf("the lock in the way is %+v, %v", found, err)
			}
			waited := make(chan error, 1)
			go func() { waited <- lock(rival, command+1, 105) }() // the command that waits
			want(t, holder.Close(), nil)
			want(t, <-waited, nil)
			want(t, rival.Close(), nil)
		}
	})

	t.Run("writes that another node may have lost fail the sync", func(t *testing.T) {
		distant := mountFolder(t, lab, "vs1:/vol1", "--node", "cluster1-02")
		// A process started later would inherit the file and close it, which syncs.
		shell := exec.CommandContext(lab.Ctx, labtest.Binary(), "--dir", lab.Dir)
		commands, err := shell.StdinPipe()
		want(t, errors.Join(err, shell.Start()), nil)
		file := distant.open(t, "unsynced")
		_, err = file.WriteString("at risk")
		fmt.Fprintln(commands, "set -confirmations off; lab node halt -node cluster1-01; lab node start -node cluster1-01")
		want(t, errors.Join(err, commands.Close(), shell.Wait()), nil)
		want(t, file.Sync(), unix.EIO)
		want(t, file.Close(), unix.EIO)
		want(t, os.WriteFile(file.Name(), []byte("again"), 0o666), nil)

		// The other mount was served by that node.
		if err := home.cmd.Wait(); err == nil || !strings.Contains(home.stderr.String(), "node cluster1-01 has stopped") {
			t.Errorf("the mount ended with %v: %s", err, &home.stderr)
		}
	})

	t.Run("it ends with umount, and takes its locks along when killed", func(t *testing.T) {
		readOnly := mountFolder(t, lab, "vs1:/", "--read-only")
		want(t, os.WriteFile(filepath.Join(readOnly.dir, "vol1", "new"), nil, 0o666), unix.EROFS)
		want(t, unix.Unmount(readOnly.dir, 0), nil)
		want(t, readOnly.cmd.Wait(), nil)

		doomed, rival := mountFolder(t, lab, "vs2:/cache2"), there.open(t, "flocked")
		want(t, unix.Flock(int(doomed.open(t, "flocked").Fd()), unix.LOCK_EX), nil)
		want(t, unix.Flock(int(rival.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
		want(t, doomed.cmd.Process.Kill(), nil)
		_ = doomed.cmd.Wait() // it was killed
		testutil.Eventually(t, "the lock is free", func() bool { return unix.Flock(int(rival.Fd()), unix.LOCK_SH|unix.LOCK_NB) == nil })
		want(t, unix.Unmount(doomed.dir, unix.MNT_DETACH), nil)
	})

	t.Run("a mistake is explained", func(t *testing.T) {
		for advice, args := range map[string][]string{
			"there is no Vserver":   {"vs9:/", t.TempDir()},
			"there is no directory": {"vs2:/none", t.TempDir()},
			"is not empty":          {"vs2:/cache2", lab.Dir},
			"no lab or node":        {"vs2:/cache2", t.TempDir(), "--dir", t.TempDir()},
			"needs VSERVER:/PATH":   {"cache2", t.TempDir()},
		} {
			out, err := exec.CommandContext(lab.Ctx, labtest.Binary(), append([]string{"mount", "--dir", lab.Dir}, args...)...).CombinedOutput()
			if err == nil || !strings.Contains(string(out), advice) {
				t.Errorf("%q ended with %v: %s", args, err, out)
			}
		}
	})
}
