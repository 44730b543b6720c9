package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"
)

const prompt = "cluster1::>"

func is(text string) func(string) bool { return func(line string) bool { return line == text } }

func (s *terminal) says(output string, texts ...string) {
	s.t.Helper()
	outcome{t: s.t, stdout: output}.exits(0, texts...)
}

// atEachPrompt runs a test at go-prompt, attached to the shared lab, and at the editor that SSH has.
func atEachPrompt(t *testing.T, test func(t *testing.T, s *terminal)) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T) *terminal{
		"local": func(t *testing.T) *terminal { return attach(t, sharedLab(t)) },
		"ssh":   func(t *testing.T) *terminal { return sshTerminal(t, admin(t, sharedLab(t), "cluster1"), "") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := open(t)
			s.awaitLine(prompt)
			test(t, s)
			s.send("exit\r")
			s.shows("Goodbye")
			s.ends(0)
		})
	}
}

// attach opens a prompt on a lab through a directory of its own, so that its history is its own too.
func attach(t *testing.T, d *daemon) *terminal {
	dir := t.TempDir()
	for _, name := range []string{"lab.json", "lab.lock", "run"} {
		ok(t, syscall.Symlink(filepath.Join(d.dir, name), filepath.Join(dir, name)))
	}
	return onPty(t, program(t, "--dir", dir))
}

func TestTabCompletesWordsAndLiveNames(t *testing.T) {
	atEachPrompt(t, func(_ *testing.T, s *terminal) {
		for _, step := range [][2]string{
			{"vol\t", "volume"}, {"off\t", "volume offline"}, {"-vs\t", "volume offline -vserver"}, {"v\t", "volume offline -vserver vs1"},
			{"-v\tvo\t", "volume offline -vserver vs1 -volume vol"},
		} {
			s.send(step[0])
			s.awaitLine(prompt + " " + step[1])
		}
		s.says(s.answer("\t", is(prompt+" volume offline -vserver vs1 -volume vol")), "vol1 10GB volume in vs1 vol2 1GB volume in vs1")
		s.answer(ctrlC, is(prompt))
		s.send("cluster peer show -cluster \t")
		s.awaitLine(prompt + " cluster peer show -cluster cluster2")
		s.answer(ctrlC, is(prompt))
		s.hides("offline.")
	})
}

func TestQuestionMarkHelpsAtOnceAndKeepsTheLine(t *testing.T) {
	atEachPrompt(t, func(_ *testing.T, s *terminal) {
		s.says(s.answer("cluster show; volume offline ?", is(prompt+" cluster show; volume offline")), "[-volume] <volume name> Volume Name")
		s.hides("cluster1-01")
		s.answer(ctrlC, is(prompt))
		s.send("volume show -comment \"why?\" -volume a\x1b?")
		s.awaitLine(prompt + ` volume show -comment "why?" -volume a?`)
		s.answer(ctrlC, is(prompt))
		s.run("set -active-help false")
		s.send("rows ?")
		s.awaitLine(prompt + " rows ?")
		s.says(s.run(""), "Rows on a Page")
	})
}

func TestEmacsKeysEditTheLine(t *testing.T) {
	atEachPrompt(t, func(_ *testing.T, s *terminal) {
		for _, step := range [][2]string{
			{"one two thr\u00e9e", "one two thr\u00e9e"},
			{"\x17", "one two"},                                // Ctrl-W
			{"\x01\x19 ", "thr\u00e9e one two"},                // Ctrl-A, Ctrl-Y
			{"\x1bd", "thr\u00e9e  two"},                       // Esc-D
			{"\x02\x04\x05\x08\x08", "thr\u00e9e tw"},          // Ctrl-B, Ctrl-D, Ctrl-E, Ctrl-H
			{"\x1bb\x1bb\x1bf\x06\x0bx\x19", "thr\u00e9e xtw"}, // Esc-B, Esc-F, Ctrl-K, Ctrl-Y
			{"\x15rows\x1b[D\x1b[D\x06\x7fw 7", "row 7s"},      // Ctrl-U, arrows, Ctrl-F, Backspace
		} {
			s.send(step[0])
			s.awaitLine(prompt + " " + step[1])
		}
		s.answer(ctrlC, is(prompt))
		s.hides("Error")
	})
}

func TestArrowsAndRedoRecallLines(t *testing.T) {
	atEachPrompt(t, func(_ *testing.T, s *terminal) {
		s.run("cluster show")
		s.run("rows 77")
		s.send(up + up)
		s.awaitLine(prompt + " cluster show")
		s.send("\x0e") // Ctrl-N
		s.awaitLine(prompt + " rows 77")
		s.answer(ctrlC, is(prompt))
		s.says(s.run("redo 1"), "cluster1-01")
		s.says(s.run("history"), "1 cluster show 2 rows 77 3 cluster show 4 history")
	})
}

func TestLongOutputIsPaged(t *testing.T) {
	atEachPrompt(t, func(t *testing.T, s *terminal) {
		const pager = "Press <space> to page down, <return> for next line, or 'q' to quit..."
		s.says(s.run("rows"), fmt.Sprint(rows))
		s.run("rows 6")
		s.answer("man\r", is(pager))
		for _, step := range []struct {
			key   string
			lines int
		}{{" ", 5}, {"\r", 1}} {
			want := len(s.lines()) + step.lines
			s.send(step.key)
			s.await(fmt.Sprint(step.lines, " more lines"), func(lines []string) bool { return len(lines) == want && lines[want-1] == pager })
		}
		s.answer("q", is(prompt))
		s.hides("volume show")
		if strings.Contains(strings.Join(s.lines(), ""), "Press") {
			t.Error("the pager's line was left on the screen")
		}
		s.run("rows 0")
		s.says(s.run("man"), "volume show")
	})
}

func TestPasteRunsInOrder(t *testing.T) {
	atEachPrompt(t, func(t *testing.T, s *terminal) {
		// It pages, asks with and without an answer, and has tabs and each kind of line ending.
		paste := "rows 3\rman volume offline\rset advanced\rset diag\r\ny\r\nset admin\nrows ?\n"
		want := []string{"PARAMETERS", "got no answer", "These diagnostic commands", "cluster1::*> set admin", "Rows on a Page"}
		for i := range 30 {
			paste += fmt.Sprintf("rows\t%d; rows\r", 1000+i)
			want = append(want, fmt.Sprintf("rows %d", 1000+i))
		}
		s.send(paste)
		s.shows("rows 1029 " + prompt)
		rest := squeezed(strings.Join(s.lines(), " "))
		for _, text := range want {
			var found bool
			if _, rest, found = strings.Cut(rest, text); !found {
				t.Fatalf("%q is missing or out of order:\n%s", text, strings.Join(s.lines(), "\n"))
			}
		}
	})
}

func TestHiddenPromptShowsNothingAndTakesCtrlC(t *testing.T) {
	atEachPrompt(t, func(t *testing.T, s *terminal) {
		user := "typed-" + filepath.Base(t.Name())
		ask := func() {
			s.answer("security login create "+user+" ssh password\r", is("Please enter a password for user '"+user+"':"))
		}
		ask()
		s.says(s.answer("hush"+ctrlC, is(prompt)), "interrupted")
		ask()
		s.answer("junk\x15hush-hush?1x\x7f\r", is("Please enter it again:"))
		s.run("hush-hush?1")
		s.hides("hush")
		sshLogin(t, sharedLab(t), "cluster1", user, "hush-hush?1")
	})
}

func TestJobShowsProgressUntilCtrlC(t *testing.T) {
	t.Parallel()
	s := attach(t, sharedLab(t))
	s.awaitLine(prompt)
	s.run("lab connect cluster2")
	s.answer("volume flexcache flush cache2\r", func(line string) bool { return strings.Contains(line, "Job is running") })
	s.send("rows 5\r") // typed ahead, and dropped with the command
	s.answer(ctrlC, is("cluster2::>"))
	s.shows(`goes on. Follow it with "job watch-progress`)
	s.says(s.answer("lab client read -vserver vs1 -path /vol1/held -timeout 1h\r"+ctrlC, is("cluster2::>")), "It was interrupted")
	s.hides("rows 5")
}

func TestHistoryPersistsWithoutSecrets(t *testing.T) {
	t.Parallel()
	args := []string{"--lab", "testdata/one.cmd", "--dir", t.TempDir()}
	s := onPty(t, program(t, args...))
	s.awaitLine(prompt)
	s.shows(`The lab "one" is running`)
	s.shows("cluster1: 1 node, volume vol1 in vs1 Try: volume show")
	s.send("cluster peer create -passphrase hush-1\rcluster peer create -pasphrase hush 2\rcluster peer create -passphrase #hush-3\r" +
		"cluster peer create -peer-addrs nowhere\rhush-4\rhush-4\rcluster show\r")
	s.shows("cluster1-01 true true " + prompt)
	s.send("\x04")
	s.ends(0)
	if kept := contents(t, filepath.Join(args[3], "history")); kept != "cluster peer create\ncluster peer create -peer-addrs nowhere\ncluster show\n" {
		t.Errorf("the history is:\n%s", kept)
	}

	cmd := program(t, args...)
	s = onPty(t, cmd)
	s.awaitLine(prompt)
	s.send(up)
	s.awaitLine(prompt + " cluster show")
	s.says(s.run("; history"), "cluster1-01", "2 cluster peer create -peer-addrs nowhere")
	s.says(s.run("security audit log show -input *peer*"), "cluster peer create")
	s.hides("hush")
	ok(t, cmd.Process.Signal(syscall.SIGTERM))
	s.ends(0)
}

func TestPromptWorksOnATerminalWithoutASize(t *testing.T) {
	t.Parallel()
	s := onPtyOfSize(t, program(t, "--dir", sharedLab(t).dir), &pty.Winsize{})
	s.awaitLine(prompt)
	s.shows("Attached to")
	s.says(s.run("rows"), "24")
	s.send("quit\r")
	s.ends(0)
}

func TestLabRunsOnForAttachedSessionsAndSaysWhenItHasGone(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	owner := onPty(t, program(t, "--lab", "testdata/one.cmd", "--dir", dir))
	owner.awaitLine(prompt)
	guest := onPty(t, program(t, "--dir", dir))
	guest.awaitLine(prompt)
	owner.send("exit\r")
	owner.shows("the lab runs on until the sessions attached to it end")
	guest.says(guest.run("volume show"), "vol1")
	owner.send(ctrlC)
	owner.ends(0)
	guest.send("volume show\r")
	guest.ends(1)
	guest.shows("The connection was lost")
}
