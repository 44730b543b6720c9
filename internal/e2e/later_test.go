package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"flexsh/internal/console"
	"flexsh/internal/fusedev"
	"flexsh/internal/labtest"
)

// bothVersions is in the refusal of a stored format whose version a test has made 99.
const bothVersions = "has format version 99 and this flexsh reads version "

func (w *world) filesIn(path string) map[string][]byte {
	files := map[string][]byte{}
	w.OK(filepath.WalkDir(path, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() && !strings.HasSuffix(path, ".lock") {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}

// leavesAlone checks that an attempt changes nothing in a file or a folder.
func (w *world) leavesAlone(path string, attempt func()) {
	w.Helper()
	before := w.filesIn(path)
	attempt()
	equal(w, path+" is as it was", maps.EqualFunc(before, w.filesIn(path), bytes.Equal), true)
}

func (w *world) rewrite(path, pattern, replacement string) {
	w.Helper()
	stored, err := os.ReadFile(path)
	w.OK(err)
	w.OK(os.WriteFile(path, regexp.MustCompile(pattern).ReplaceAll(stored, []byte(replacement)), 0o600))
}

func (w *world) says(got, want string) {
	w.Helper()
	if !strings.Contains(got, want) {
		w.Fatalf("got %q, want it to say %q", got, want)
	}
}

func TestADirectoryFromALaterReleaseIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	w := &world{TB: t, Lab: labtest.StartScript(t, "lab cluster create -cluster c", nil)}
	w.Stop()
	for _, c := range []struct{ subcommand, dir, file string }{{"node", w.nodeDir("c-01"), "identity.json"}, {"lab", w.Dir, "lab.json"}} {
		w.rewrite(filepath.Join(c.dir, c.file), `^(?i)\{\s*"version": ?\d+`, `{"version":99`)
		w.leavesAlone(c.dir, func() {
			out, err := exec.CommandContext(w.Ctx, labtest.Binary(), c.subcommand, "--dir", c.dir).CombinedOutput()
			equal(w, "flexsh "+c.subcommand+" fails", err != nil, true)
			w.says(string(out), c.file+" "+bothVersions)
		})
	}
}

func TestEachOfANodesFilesFromALaterReleaseIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	w := &world{TB: t, Lab: labtest.StartScript(t, "lab cluster create -cluster c\nlab cluster create -cluster spare\nc::> vserver create -vserver vs", nil)}
	sh, spare, dir := w.On("c"), w.On("spare"), w.nodeDir("c-01")
	const start = "lab node start -node c-01"

	sh.Run("system configuration backup create -backup-name b")
	backup := filepath.Join(dir, "backups", "b.json")
	w.rewrite(backup, `^(?i)\{"version":\d+`, `{"version":99`)
	w.leavesAlone(backup, func() { sh.Refuses(bothVersions, restoreBackup+"b") })

	spare.Run("lab node halt -node c-01")
	ledger := filepath.Join(dir, "volumes", "lock-ledger")
	w.OK(os.WriteFile(ledger, []byte{0xa1, 0x01, 0x18, 99}, 0o600)) // the CBOR of {1: 99}
	w.leavesAlone(ledger, func() { spare.Refuses(bothVersions, start) })
	w.OK(os.Remove(ledger))

	volumes, _ := filepath.Glob(filepath.Join(dir, "volumes", "volume-*"))
	equal(w, "volumes", len(volumes), 1)
	w.rewrite(filepath.Join(volumes[0], "data"), `^(?s)(flexsh volume\n...).`, "${1}\x63")
	w.leavesAlone(volumes[0], func() {
		spare.Run(start)
		sh.Refuses(bothVersions, "volume check -vserver vs -volume vs_root")
		spare.Run("lab node halt -node c-01")
	})

	// The state that the log starts from has the form of a Raft snapshot.
	identity := filepath.Join(dir, "identity.json")
	w.rewrite(identity, `"format":\d+`, `"format":99`)
	var stored struct{ Identity json.RawMessage }
	w.OK(json.Unmarshal(w.filesIn(identity)[identity], &stored))
	w.rewrite(identity, `"SHA256":"\w+"`, fmt.Sprintf(`"SHA256":"%x"`, sha256.Sum256(stored.Identity)))
	w.leavesAlone(dir, func() { spare.Refuses(bothVersions, start) })
}

func TestAMountFromALaterReleaseIsRefused(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("mounts need Linux")
	}
	t.Parallel()
	w := &world{TB: t, Lab: labtest.StartScript(t, "lab cluster create -cluster c", nil)}
	node, err := fusedev.Dial(w.nodeDir("c-01"))
	w.OK(err)
	defer node.Close()
	w.OK(fusedev.Send(node, fusedev.Request{Version: 99, Vserver: "vs", Path: "/"}, nil))
	status, _, err := fusedev.Receive[fusedev.Status](node)
	w.OK(err)
	w.says(status.Error, fmt.Sprint("mount protocol 99 and the node speaks ", fusedev.Version))
}

func TestATerminalDoesNotAttachToASessionOfALaterRelease(t *testing.T) {
	terminal, session := net.Pipe()
	defer terminal.Close()
	go func() { _, _ = io.Copy(io.Discard, session) }()
	go func() { _, _ = io.WriteString(session, `{"version":99}`) }()
	_, err := console.AttachConn(terminal, false)
	(&world{TB: t}).says(fmt.Sprint(err), "session protocol 99 and this flexsh speaks ")
}
