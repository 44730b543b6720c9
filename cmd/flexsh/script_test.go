package main

import (
	"io"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"flexsh/internal/cmdline"
)

func TestScriptStopsAtItsFirstErrorAndSaysWhere(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	const script = "# a comment\nvolume show -volume none*\n\nvolume offline -vserver vs1 vol22\ncluster show\n"
	path := fileOf(t, "a.cmd", script)
	o := flexsh(t, "--dir", d.dir, path).exits(1, "no entries matching", `Did you mean "vol2"?`).lacks("cluster1-01")
	if !strings.Contains(o.stderr, "Error: command failed:") || !strings.Contains(o.stderr, path+":4:") {
		o.fail("standard error should have the error and its line")
	}
	piped(t, script, "--dir", d.dir).exits(1, "stdin:4:").lacks("cluster1-01")
	piped(t, "set -stop-on-error false\n"+script, "--dir", d.dir).exits(1, "stdin:5: this line failed", "cluster1-01")
	d.run(t, "volume shwo; cluster show").exits(1, "-c:1:").lacks("cluster1-01")
	d.run(t, "exit", "nonsense").exits(0, "Goodbye")
	flexsh(t, "--dir", d.dir, fileOf(t, "1.cmd", "set -units MB"), fileOf(t, "2.cmd", "volume show vol2 -fields size")).exits(0, "1024MB")
	flexsh(t, "--dir", d.dir, "volume").exits(1, `there is no file "volume"`)
}

func TestQuestionsTakeOnlyAnswers(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	const remove, look = "volume delete -vserver scratch asked", "volume show asked -fields state"
	d.run(t, "volume create -vserver scratch asked aggr1 -state offline").exits(0)
	d.run(t, remove).exits(1, `Put "y" on the next line, or run "set -confirmations off" first`)
	d.run(t, "set -stop-on-error false", remove, look).exits(1, "got no answer", "scratch asked offline")
	d.run(t, remove, "No", look).exits(0, "{y|n}: n", "scratch asked offline")
	d.run(t, remove, " yes # sure", "y", look).exits(0, "{y|n}: y", "no entries matching")

	// A pipe that stays open and says nothing is not waited for.
	cmd := program(t, "--dir", d.dir)
	in, err := cmd.StdinPipe()
	ok(t, err)
	_, err = io.WriteString(in, "set advanced\n")
	ok(t, err)
	finish(t, cmd).exits(1, "got no answer")
}

func TestHiddenPromptsInScripts(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	const create, secret = "security login create scripted ssh password", "not a command 42"
	for _, next := range []string{"cluster show", "show", "volmue show", "vol ofline -volume x", "cluster1::> rows", "snapmirror show", "# note"} {
		d.run(t, create, next, next).exits(1, "got no answer", "Put the password on each of the next two lines")
	}
	d.run(t, create, secret, secret+"!").exits(1, "The two entries differ").lacks(secret)
	d.run(t, "set -stop-on-error false", create+" -role admni", secret, secret, "rows").exits(1, "neither shown nor kept").lacks(`"not"`)
	d.run(t, create, secret, secret, "history", "security login show scripted").exits(0, "scripted ssh password admin").lacks(secret)
}

func TestJSONIsRecordsAndNothingElse(t *testing.T) {
	t.Parallel()
	got := sharedLab(t).records(t, "set adv\ny\nvolume create -vserver scratch json aggr1 3GB; flexcache show; volume ?\n"+
		"volume show json|vol2 -fields size,vsroot,comment,aggr-list")
	record := func(vserver, volume string, size float64) map[string]any {
		return map[string]any{"vserver": vserver, "volume": volume, "size": size, "vsroot": false, "comment": nil, "aggr-list": []any{"aggr1"}}
	}
	if want := []map[string]any{record("scratch", "json", 3<<30), record("vs1", "vol2", 1<<30)}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestFilesWorkAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	const comment = "caf\u00e9 \u2013 it\u2019s\u00a0here"
	const script = "volume create -vserver scratch -volume saved -aggregate aggr1 -state offline -comment \"" + comment + "\"\n" +
		"# na\u00efve\nvolume show -volume saved -fields comment\nvolume delete -vserver scratch -volume saved\ny\n"
	encoded := func(e encoding.Encoding, text string) string {
		out, err := e.NewEncoder().String(text)
		ok(t, err)
		return out
	}
	crlf := strings.ReplaceAll(script, "\n", "\r\n")
	word := strings.NewReplacer(` "`, " \u201c", `"`, "\u201d", " -", "\u00a0\u2013", "-volume", "\u2011volume").Replace(crlf)
	for name, text := range map[string]string{
		"plain": script, "CRLF": crlf, "CR": strings.ReplaceAll(script, "\n", "\r"), "BOM": "\ufeff" + crlf,
		"tabs": strings.ReplaceAll(script, " -", "\t-"), "no final newline": strings.TrimSpace(script), "Word": word,
		"UTF-16LE":             encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), crlf),
		"UTF-16BE":             encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), crlf),
		"UTF-16LE without BOM": encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), crlf),
		"Windows-1252":         encoded(charmap.Windows1252, crlf),
		"Word, Windows-1252":   encoded(charmap.Windows1252, word),
	} {
		t.Run(name, func(t *testing.T) {
			path, want := fileOf(t, "saved.cmd", text), `{"vserver":"scratch","volume":"saved","comment":"`+comment+"\"}\n"
			for _, o := range []outcome{flexsh(t, "--dir", d.dir, "--json", path), piped(t, text, "--dir", d.dir, "--json")} {
				if o.exits(0).stdout != want {
					o.fail("it should print %s", want)
				}
			}
		})
	}
}

func TestInputBeyondALimitIsRefusedBeforeAnyOfItRuns(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	long := "cluster show\nvolume show " + strings.Repeat("x", cmdline.MaxLine) + "\n"
	for text, complaint := range map[string]string{
		long:                       ":2: the line is longer than the limit of 65536 bytes",
		"cluster show\nPK\x03\x00": ":2: this is not plain text",
		"{\\rtf1\ncluster show\n}": ":1: this is not plain text",
	} {
		flexsh(t, "--dir", d.dir, fileOf(t, "bad.cmd", text)).exits(1, complaint).lacks("cluster1-01")
	}
	huge := fileOf(t, "huge.cmd", "cluster show\n")
	ok(t, os.Truncate(huge, 1<<30))
	flexsh(t, "--dir", d.dir, huge).exits(1, "larger than the limit of 16 MB").lacks("cluster1-01")
	piped(t, long, "--dir", d.dir).exits(1, "stdin:2: the line is longer")
}

func TestOutputThatCannotBeWrittenFailsTheScript(t *testing.T) {
	t.Parallel()
	readOnly, err := os.Open(fileOf(t, "out", ""))
	ok(t, err)
	defer readOnly.Close()
	var stderr strings.Builder
	cmd := program(t, "--dir", sharedLab(t).dir, "-c", "cluster show")
	cmd.Stdout, cmd.Stderr = readOnly, &stderr
	if err := cmd.Run(); err == nil || !strings.Contains(stderr.String(), "cannot write the output") {
		t.Errorf("%v: %s", err, &stderr)
	}
}

func TestCheckReportsEveryMistakeWithoutALab(t *testing.T) {
	t.Parallel()
	path := fileOf(t, "notes.cmd", `volume show -size >1GB
volmue show
volume create -vserver vs1 -volume a -szie 1g -state onlime
snapmirror show
volume modify a -tiering-policy auto
volume flexcache config modify c -is-writeback-enabled true
set advanced
y
volume flexcache
config modify c -is-writeback-enabled true
cluster peer create -peer-addrs 192.0.2.1
a passphrase
a passphrase
cluster2::> vserver peer create
volume offline <name>
volume modify a -comment "open
`)
	o := flexsh(t, "check", "missing.cmd", path).exits(1, "flexsh: open missing.cmd")
	want := `2: "volmue" is not a recognized command. Did you mean "volume"?
3: invalid argument "-szie". Did you mean "-size"?
3: "onlime" is an invalid value for field "-state {online|offline}". Did you mean "online"?
4: "snapmirror" is not supported.
5: "-tiering-policy" is not supported by "volume modify".
6: "volume flexcache config modify" needs advanced privilege. Enter it with "set -privilege advanced".
14: Missing required parameter "-peer-vserver
14: Missing required parameter "-applications
15: Replace the placeholder <name> with a real value.
16: A double quote is not closed.`
	got, wanted := strings.Split(strings.TrimSpace(strings.ReplaceAll(o.stdout, path+":", "")), "\n"), strings.Split(want, "\n")
	for i, line := range wanted {
		if len(got) != len(wanted) || !strings.HasPrefix(got[i], line) {
			o.fail("it should print:\n%s", want)
		}
	}
	if o := piped(t, "vol show -fields ?\n", "check", "-").exits(0); o.stdout != "" {
		o.fail("a sound file needs no comment")
	}
	flexsh(t, "check", "testdata/shared.cmd").exits(0)
}

func TestAJoinSecretIsInNeitherTheHistoryNorTheAuditLog(t *testing.T) {
	t.Parallel()
	// Two secrets for one address fail the command before it calls anyone.
	sharedLab(t).run(t, "set -stop-on-error false", "cluster add-node 169.254.9.9 -join-secrets FIRSTSECRET,OTHERSECRET", "nonsense",
		"history", `security audit log show -input "cluster add-node"*`).
		exits(1, `"nonsense" is not a recognized command`, "2 cluster add-node 169.254.9.9", "Error cluster add-node 169.254.9.9").lacks("SECRET")
}
