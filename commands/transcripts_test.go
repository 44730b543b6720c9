package commands_test

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flexsh/internal/cmdline"
	"flexsh/internal/lab"
	"flexsh/shell"
)

// replay runs a transcript in a new lab, and returns it as it turned out.
func replay(t *testing.T, file string, compare bool) (turnedOut []byte, err error) {
	t.Helper()
	transcript, err := shell.ReadTranscript(file, nil)
	if err != nil {
		t.Fatal(err)
	}
	definition, err := lab.Find(transcript.Lab())
	if err != nil {
		t.Fatal(err)
	}
	l, err := lab.Open(t.Context(), lab.Options{Dir: t.TempDir(), Definition: definition, Password: "transcript-1"})
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := l.Close(); err != nil {
			t.Error(err)
		}
	}()
	var out, complaints bytes.Buffer
	fmt.Fprintf(&out, "# lab: %s\n\n", transcript.Lab())
	r := shell.Replayer{Session: l.Session(false), Out: &out, Errors: &complaints, Compare: compare, Prose: true}
	if err := r.Replay(t.Context(), transcript); err != nil {
		return nil, fmt.Errorf("%s\nThe run ended with:\n%s", &complaints, out.Bytes()[max(out.Len()-1000, 0):])
	}
	return append(bytes.TrimSpace(out.Bytes()), '\n'), nil
}

// silent counts the commands that a transcript shows without output.
func silent(text []byte) (n int) {
	afterPrompt := false
	for line := range strings.Lines(string(text)) {
		if _, _, prompted := cmdline.CutPrompt(line); prompted {
			n, afterPrompt = n+1, true
		} else if afterPrompt && strings.TrimSpace(line) != "" {
			n, afterPrompt = n-1, false
		}
	}
	return n
}

// TestTranscripts holds each family's commands to their recorded output. With
// -update it records again those that differ; a command that is to fail must
// already be followed by a line that begins with "Error:".
func TestTranscripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no transcripts: %v", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			turnedOut, err := replay(t, file, true)
			if recorded, _ := os.ReadFile(file); err == nil && silent(recorded) != silent(turnedOut) {
				err = fmt.Errorf("%s leaves out a command's output, which a replay does not compare; run: go test ./commands -update", file)
			}
			if err != nil && flag.Lookup("update").Value.String() == "true" {
				var text []byte
				if text, err = replay(t, file, false); err == nil {
					err = os.WriteFile(file, text, 0o644)
				}
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
}
