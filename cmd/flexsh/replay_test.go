package main

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestLessonsRunAsTheyArePrinted(t *testing.T) {
	t.Parallel()
	all, err := lessons()
	ok(t, err)
	listing := flexsh(t, "lesson").exits(0, "procedure", "modes", "recall", "scrubbers", "disconnection", "releases", "leader")
	for _, l := range all {
		listing.exits(0, l.name+" "+l.title)
		t.Run(l.name, func(t *testing.T) {
			t.Parallel()
			flexsh(t, "lesson", "--compare", l.name).exits(0, l.title, "lesson").lacks("```", "<!--")
		})
	}
}

func TestTranscriptsInTheDocsRunAsTheyArePrinted(t *testing.T) {
	t.Parallel()
	for page, says := range map[string]string{"README.md": "hello, cache", "docs/tutorial.md": "are peered", "docs/operations.md": "has been recreated"} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			flexsh(t, "replay", "--compare", "../../"+page).exits(0, says)
		})
	}
}

func TestReplayFollowsAManualAcrossClusters(t *testing.T) {
	t.Parallel()
	flexsh(t, "replay", "--lab", "docs", "testdata/manual.txt").exits(0,
		"Clusters cluster01 and cluster02 are peered.", "{y|n}: n", "vs2 near true", "vs2 near false").lacks("Chapter")
}

func TestReplayReadsMarkdownAndAsciiDoc(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"testdata/manual.md", "testdata/manual.adoc"} {
		flexsh(t, "replay", "--compare", "--dir", sharedLab(t).dir, name).exits(0,
			"volume show -vserver vs1 -volume vol2 -fields size", "vs1 vol2 1GB", "does not exist", "cluster2-01")
	}
}

func TestReplayFailsWhereTheTranscriptIsWrong(t *testing.T) {
	t.Parallel()
	replay := func(text string, flags ...string) outcome {
		return flexsh(t, append([]string{"replay", "--dir", sharedLab(t).dir, fileOf(t, "notes", text)}, flags...)...)
	}
	const last = "\ncluster1::> cluster show\n"
	replay("prose\ncluster1::> volume online -vserver vs1 none\n"+last).exits(1, "notes:2: the command failed, and the transcript shows no error").lacks("cluster1-01")
	replay("cluster1::> rows\n\nError: command failed: no\n"+last).exits(1, "notes:1: the command succeeded, and the transcript shows an error").lacks("cluster1-01")
	replay("cluster1::> volume show\n-colour red\n").exits(1, `invalid argument "-colour"`)
	replay("cluster9::> rows\n").exits(1, `The lab has no cluster "cluster9"`)
	replay("volume show\n").exits(1, "has no line that begins with a prompt")
	replay(last+"cluster1::> volume create -vserver <SVM name>\n-volume vol_<n>\n").
		exits(1, "notes:3: replace the placeholder <SVM name>", "notes:3: replace the placeholder <n>").lacks("cluster1-01")

	const stale = "cluster1::> volume show vol2 -fields size\nvserver volume size\n--- --- ---\nvs1  vol2  2GB\n" + last
	replay(stale).exits(0)
	replay(stale, "--compare").exits(1, "notes:1: the output differs", "-vs1 vol2 2GB", "+vs1 vol2 1GB", "cluster1-01")
}

func TestStepWaitsForEnter(t *testing.T) {
	t.Parallel()
	args := []string{"replay", "--step", "--dir", sharedLab(t).dir, fileOf(t, "notes", "About the first.\n\ncluster1::> cluster show\ncluster2::> cluster show\n")}
	term := onPty(t, program(t, args...))
	term.awaitLine("cluster1::> cluster show")
	term.shows("About the first.")
	term.hides("cluster1-01")
	term.send("\r")
	term.awaitLine("cluster2::> cluster show")
	term.shows("cluster1-01")
	term.hides("cluster2-01")
	term.send(ctrlC)
	term.ends(1)
	piped(t, "\n", args...).exits(1, "cluster1-01", "standard input has ended").lacks("cluster2-01")
}

func TestRecordingReplaysAndHoldsNoSecrets(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "recorded")
	cmd := program(t, "--lab", "empty", "--dir", t.TempDir(), "--record", path)
	cmd.Env = append(cmd.Env, "FLEXSH_PASSWORD=")
	term := onPty(t, cmd)
	term.awaitLine("::>")
	generated := strings.Trim(after(term.run("lab cluster create a"), "password is"), ",")
	term.run("lab cluster create b")
	passphrase := after(term.run("cluster peer create -generate-passphrase"), "Passphrase:")
	term.run("lab connect b")
	term.run("cluster peer create 127.0.1.1\r" + passphrase + "\r" + passphrase)
	term.run("set advanced\ry")
	term.run("cluster peer")
	term.run("shwo")
	term.run("show -fields auth-status-operational")
	term.send("exit\r")
	term.ends(0)

	recording := contents(t, path)
	if strings.Contains(recording, passphrase) || strings.Contains(recording, generated) || !strings.Contains(recording, "\nb::cluster peer*> shwo\n") {
		t.Errorf("the recording is:\n%s", recording)
	}
	again := program(t, "replay", "--compare", path)
	again.Env = cmd.Env
	finish(t, again).exits(0, "Clusters a and b are peered.")
}

// after returns the word that follows some text.
func after(output, text string) string {
	_, rest, _ := strings.Cut(squeezed(output), text+" ")
	word, _, _ := strings.Cut(rest, " ")
	return word
}

func TestALessonShowsItsPasswordOnlyIfItsLabIsKept(t *testing.T) {
	t.Parallel()
	definition, notes, dir := fileOf(t, "small.cmd", "lab cluster create a\n"), fileOf(t, "notes", "a::> cluster show\n"), t.TempDir()
	run := func(args ...string) outcome {
		cmd := program(t, args...)
		cmd.Env = append(cmd.Env, "FLEXSH_PASSWORD=")
		return finish(t, cmd)
	}
	run("lesson", "recall", "--dir", dir).exits(0, "The admin password is")
	run("--dir", dir, "-c", "cluster show").exits(0).lacks("password")
	run("replay", "--lab", definition, notes).exits(0).lacks("password")
}
