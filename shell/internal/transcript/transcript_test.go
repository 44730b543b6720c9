package transcript

import (
	"slices"
	"strings"
	"testing"
)

func first(text string) Step {
	steps, _ := Parse(strings.Split(text, "\n"))
	return append(steps, Step{})[0]
}

func TestWrappedLinesAreRejoinedAndOutputIsNot(t *testing.T) {
	for text, want := range map[string]string{
		"c::*> flexcache config modify v -is\n-writeback-enabled true":    "flexcache config modify v -is-writeback-enabled true",
		"c::*> flexcache config modify v -is-\n  writeback-enabled\ntrue": "flexcache config modify v -is-writeback-enabled true",
		"c::> volume\nshow -vserver\nvs1\nVserver Volume":                 "volume show -vserver vs1",
		"c::> volume show -fields size,\nstate":                           "volume show -fields size, state",
		"c::> volume show \\\n  vol1":                                     "volume show vol1",
		"c::> volume show -node c\n-01":                                   "volume show -node c-01",
		"c::> volume modify v -comment \"two\nlines\"":                    `volume modify v -comment "two lines"`,
		"c::> volume show\n\u2013state online":                            "volume show \u2013state online",
		"c::> volume show\n-nonsense x":                                   "volume show -nonsense x",
		"c::> volume show\nvol1":                                          "volume show",
		"c::> volume show\n------- ----":                                  "volume show",
		"c::> volume show -vserver\nError: missing":                       "volume show -vserver",
		"c::> volume show -vserver\nc::> rows":                            "volume show -vserver",
		"> `c::> volume show -volume *`":                                  "volume show -volume *",
		"c::> volume show -volume *a*":                                    "volume show -volume *a*",
		"c::&gt; **volume show -size &gt;1GB**":                           "volume show -size >1GB",
		"Type a command at c::> and press Enter.":                         "",
	} {
		if got := first(text).Command; got != want {
			t.Errorf("%q\n got %q\nwant %q", text, got, want)
		}
	}
}

func TestErrorsAreShownOnlyInACommandsOwnOutput(t *testing.T) {
	for text, want := range map[string]bool{
		"c::> rows\n\nError: x":                                   true,
		"```\nc::> rows\n```\nOutput:\n```\nError: x\n```":        true,
		"```\nc::> rows\n```\nError: this is prose":               false,
		"```\nc::> rows\n```\nYou might see:\n```\nError: x\n```": false,
		"c::> rows\nc::> top\nError: x":                           false,
	} {
		if got := first(text).ShowsError(); got != want {
			t.Errorf("%q gives %t", text, got)
		}
	}
}

func TestPlaceholders(t *testing.T) {
	got := first(`c::> volume show -vserver "<svm>" -volume a_<n> -size <5GB|>9GB -comment "a <b> c"`).Placeholders()
	if want := []string{"<svm>", "<n>"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDiffIgnoresOnlyWhatVariesFromRunToRun(t *testing.T) {
	for _, c := range []struct {
		shown, printed string
		same           bool
	}{
		{"[Job 443] done at 6/7/2017 08:16:10 EST in 1.5s", "[Job 2] done at 12/18/2026 19:00:00 in 64ms", true},
		{"  Passphrase: abc\nClus_abcd", "Passphrase: xyz\nClus_wxyz", true},
		{"id 0a1b2c3d-0000-1111-2222-333344445555", "id ffffffff-aaaa-bbbb-cccc-dddddddddddd", true},
		{"a long\n   line\n--- --", "a long line\n----- ---", true},
		{"a\n...\nd", "a\nb\nc\nd", true},
		{"", "anything", true},
		{"a\n\nNow some prose.", "a", true},
		{"a\n...\nd", "a\nb\nc", false},
		{"a", "a\nb", false},
		{"a\nb", "a", false},
		{"size 1GB", "size 2GB", false},
		{"2 entries", "3 entries", false},
	} {
		if diff := first("c::> rows\n" + c.shown).Diff(c.printed); (diff == "") != c.same {
			t.Errorf("%q against %q gives %q", c.shown, c.printed, diff)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{
		"prose\n```\nc::*> flexcache config modify v -is\n-writeback-enabled true\n{y|n}: y\n```\n\n```\nError: x\n...",
		"[source]\n----\nc::volume> *show <a>* <1>\n-size\\\n\n Passphrase: x\nEnter the passphrase: y\n----\n`c::&gt; rows`",
	} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		lines, last := strings.Split(text, "\n"), 0
		steps, rest := Parse(lines)
		kept := len(rest)
		for _, s := range steps {
			if s.Line <= last || s.Line > len(lines) || !strings.HasSuffix(s.Prompt, "> ") {
				t.Fatalf("after line %d comes %+v", last, s)
			}
			last, kept = s.Line, kept+1+len(s.Prose)+len(s.Output)
			_, _, _ = s.Placeholders(), s.Answers(), s.Secrets()
			if s.Fenced = true; s.Diff(strings.Join(s.Output, "\n")) != "" {
				t.Errorf("output differs from itself: %q", s.Output)
			}
		}
		if kept > len(lines) {
			t.Errorf("%d lines became %d", len(lines), kept)
		}
	})
}
