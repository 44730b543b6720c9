//go:build interop

package interop

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"flexsh/internal/build"
)

func TestWhatIsBuiltFromACloneRunsTheMainJobWithoutRoot(t *testing.T) {
	repository, err := filepath.Abs("../..")
	if err != nil {
		t.Fatal(err)
	}
	// Another user must be able to enter it.
	work, err := os.MkdirTemp("", "flexsh-package")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(work) })
	run := func(script string) string {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), "bash", "-ec", script)
		cmd.Dir, cmd.Env = work, append(os.Environ(), "repository="+repository, "arch="+runtime.GOARCH, "release="+build.Release)
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s\n%s%v", script, out, err)
		}
		return string(out)
	}
	run(`chmod 755 . && git -c safe.directory='*' clone -q "file://$repository" clone
		make -C clone install dist PREFIX="$PWD/installed" PLATFORMS="linux/$arch"
		(cd clone/dist && sha256sum -c SHA256SUMS)
		dpkg-deb -x "clone/dist/flexsh_${release}_$arch.deb" deb
		tar -xzf "clone/dist/flexsh-$release-linux-$arch.tar.gz" && mv "flexsh-$release-linux-$arch" archive
		rm -rf clone
		test -s deb/usr/lib/systemd/system/flexsh.service -a -s deb/usr/share/man/man1/flexsh.1.gz
		install -d -o 65534 home`)
	for _, prefix := range []string{"installed", "archive", "deb/usr"} {
		out := run(`export PATH=$PWD/` + prefix + `/bin:$PATH HOME=$PWD/home
			setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec 'flexsh version; flexsh replay --compare deb/usr/share/doc/flexsh/docs/tutorial.md'
			. ` + prefix + `/share/bash-completion/completions/flexsh
			COMP_WORDS=(flexsh rep) COMP_CWORD=1; _flexsh; echo "[${COMPREPLY[*]}]"
			COMP_WORDS=(flexsh node --a) COMP_CWORD=2; _flexsh; echo "[${COMPREPLY[*]}]"`)
		for _, want := range []string{"flexsh " + build.Release, "hello, cache", "[replay]", "[--address]"} {
			if !strings.Contains(out, want) {
				t.Errorf("under %s the output lacks %q:\n%s", prefix, want, out)
			}
		}
	}
}
