package grammar

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"flexsh/internal/cmdline"
)

func param[T any](name string, t Type[T], alter ...func(*Param)) *Param {
	p := &Param{Name: name, Label: name, Syntax: t.Syntax, Check: func(w Word) error { _, err := t.Parse(w); return err }}
	for _, f := range alter {
		f(p)
	}
	return p
}

// testTree is a small table with one of everything.
func testTree() *Tree {
	key := func(p *Param) { p.Positional, p.Required, p.Selects = true, true, true }
	field := func(p *Param) { p.Selects = true }
	state := Enum("online", "offline")
	fields := []*Param{param("volume", Name("volume"), field), param("size", Size(), field), param("state", state, field), param("time", Time(), field)}
	t := NewTree()
	t.Add(&Command{Path: "volume show", Params: fields})
	t.Add(&Command{Path: "volume show-all"})
	t.Add(&Command{Path: "vserver show"})
	t.Add(&Command{Path: "volume cache purge", Privilege: Advanced})
	t.Add(&Command{Path: "volume modify", Fields: fields, Unsupported: []string{"tiering-policy"}, Params: []*Param{
		param("volume", Name("volume"), key), param("size", Size(), func(p *Param) { p.Positional = true }), param("state", state),
		param("comment", Text("text")), param("addrs", ListOf(Address())), param("force", Bool(), func(p *Param) { p.Bare = true }),
		param("style", Only(Enum("unix", "ntfs"), "unix")), param("role", Among(Enum("admin", "readonly"))),
		param("tuning", Bool(), func(p *Param) { p.Privilege = Advanced }), param("passphrase", Verbatim("text"), func(p *Param) { p.Secret = true }),
		param("join-secrets", ListOf(Text("text")), func(p *Param) { p.Secret = true }),
	}})
	t.AddUnsupported("snapmirror")
	t.AddShortcut("volume cache")
	return t
}

func TestSplit(t *testing.T) {
	for line, want := range map[string]string{
		"a  b\tc # d":                    `[["a" "b" "c"]]`,
		`a "b; #c" d#e;f;`:               `[["a" "b; #c" "d#e"] ["f"] []]`,
		`a, b ,c d | e -f`:               `[["a,b,c" "d|e" "-f"]]`,
		`{-a b}c ""`:                     `[["{" "-a" "b" "}" "c" ""]]`,
		`DOM\user "x\"`:                  `[["DOM\\user" "x\\"]]`,
		"a\u00a0\u2013b\u200b \u2212c":   `[["a" "-b" "-c"]]`,
		"\u201ca\u00a0\u2013 b\u201d":    `[["a\u00a0\u2013 b"]]`,
		"\"say \u201chi\u201d\" \u2014x": `[["say \u201chi\u201d" "-x"]]`,
	} {
		commands, err := Split(line)
		texts := make([][]string, len(commands))
		for i, words := range commands {
			for _, w := range words {
				texts[i] = append(texts[i], w.Text)
			}
		}
		if got := fmt.Sprintf("%+q", texts); err != nil || got != want {
			t.Errorf("%q gives %s (%v), want %s", line, got, err, want)
		}
	}
	for _, line := range []string{`a "b`, "a\x00", "\xff", strings.Repeat("a", cmdline.MaxLine+1)} {
		if _, err := Split(line); err == nil {
			t.Errorf("%.20q was accepted", line)
		}
	}
}

func TestParse(t *testing.T) {
	tree := testTree()
	for line, want := range map[string]string{
		"vol show":                                "volume show",
		"VOL SHOW-":                               "volume show-all",
		"v mod a":                                 "volume modify volume=a",
		"volume":                                  "volume",
		"vol mod -sta off a -force 1g":            "volume modify state=off volume=a force=true size=1g",
		"vol mod a -force false -addrs ::1, ::2":  "volume modify volume=a force=false addrs=::1,::2",
		`vol mod "a*" -comment "-x"`:              "volume modify volume=a* comment=-x",
		"vol mod a* -passphrase -dashed":          "volume modify volume~a* passphrase=-dashed",
		"vol mod {-size >1g -state !on} -sta off": "volume modify size~>1g state~!on state=off",
		"v show":                                  "mistake: Ambiguous command",
		"vol mod a -s 1":                          "mistake: Ambiguous argument",
		"vol shw":                                 `mistake: "shw" is not a recognized command. Did you mean "volume show"?`,
		"vol -state x":                            `mistake: "volume" is a directory`,
		"vol mod":                                 `mistake: Missing required parameter "-volume`,
		"vol mod --help":                          `mistake: invalid argument "--help". "volume modify ?" lists`,
		"vol mod a --size 1g":                     `mistake: invalid argument "--size". Did you mean "-size"?`,
		"vol mod a -comment --trwxrwxrwx":         "volume modify volume=a comment=--trwxrwxrwx",
		"vol mod a 1g extra":                      `mistake: invalid argument "extra"`,
		"vol mod a -size 1g -size 2g":             "mistake: -size is given twice",
		"vol mod a -size 2000PB":                  `mistake: "2000PB" is an invalid value`,
		"vol mod a -role admn":                    `mistake: "admn" is an invalid value`,
		"vol mod <name>":                          "mistake: Replace the placeholder <name>",
		"vol mod {} -sta off":                     "mistake: An extended query is",
		"cache purge":                             `mistake: "volume cache purge" needs advanced privilege`,
		"vol mod a -tuning true":                  `mistake: "-tuning" needs advanced privilege`,
		"snapm anything at all":                   `unsupported: "snapmirror" is not supported`,
		"vol mod a -tier auto":                    `unsupported: "-tiering-policy" is not supported`,
		"vol mod a -style ntfs":                   `unsupported: "-style ntfs" is not supported; use unix`,
		"vol mod a -role backup":                  `unsupported: "-role backup" is not supported`,
	} {
		commands, _ := Split(line)
		inv, err := tree.Parse(Place{Dir: tree.Root}, commands[0])
		if e, failed := errors.AsType[*Error](err); failed {
			if got := map[bool]string{false: "mistake: ", true: "unsupported: "}[e.Unsupported] + e.Text; !strings.HasPrefix(got, want) {
				t.Errorf("%s\n got %s\nwant %s", line, got, want)
			}
			continue
		}
		got := inv.Node.Path
		for _, a := range append(inv.Extended, inv.Args...) {
			got += " " + a.Name + map[bool]string{true: "=", false: "~"}[a.Query == nil] + a.Word.Text
		}
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", line, got, want)
		}
	}
}

func TestQueries(t *testing.T) {
	now := time.Now()
	text, size, moment, list := Text("text"), Size(), Time(), ListOf(Text("text"))
	offset := Integer[uint64](0, math.MaxUint64)
	for _, c := range []struct {
		syntax          Syntax
		value           Value
		selects, misses string
	}{
		{text.Syntax, TextValue("vol12"), `vol12 * v*2 *l*1* !vol1 a|vol* <vol2 vol1..vol2 !-`, `vol1 VOL12 "vol*" !v* vol12*2 - >vol12`},
		{text.Syntax, Value{}, `- "" * !a`, `a <a >a`},
		{size.Syntax, size.Value(2 << 30), `2GB 2048m >900MB <=2g 1g..2g 1g|2g !1g`, `<2GB >10GB 3g..4g`},
		{moment.Syntax, moment.Value(now.Add(-time.Hour)), `>2h <30m >1/2/2006 <1/1/9999 1/1/1500..1/1/2300`, `>30m <1d`},
		{offset.Syntax, offset.Value(math.MaxUint64), `18446744073709551615 >5 *615`, `<5`},
		{list.Syntax, list.Value([]string{"a", "b"}), `a b,a a|c !c`, `c a,c !a -`},
	} {
		commands, _ := Split(c.selects + ";" + c.misses)
		for i, words := range commands {
			for _, w := range words {
				if q, err := ParseQuery(c.syntax, w); err != nil || q.Matches(c.value, now) != (i == 0) {
					t.Errorf("%s on %s should give %t (%v)", w.Text, c.value.Format("auto"), i == 0, err)
				}
			}
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]string{"1g": "1GB", "11.13GB": "11.13GB", "972.3mb": "972.3MB", "1229GB": "1.20TB", "4096": "4KB", "0": "0B"} {
		if n, err := ParseSize(text); err != nil || FormatSize(n) != want {
			t.Errorf("%s gives %s (%v), want %s", text, FormatSize(n), err, want)
		}
	}
}

func TestRedact(t *testing.T) {
	tree := testTree()
	for line, want := range map[string]string{
		"vol mod a -passphrase s -force":           "vol mod a -force",
		`vol mod a -p "s s"; vol mod b -pas -s`:    "vol mod a; vol mod b",
		"vol mod a -pssphrase s s -force":          "vol mod a -force",
		"nonsense \u2013password s":                "nonsense",
		`vol mod a -passphrase "s`:                 "vol mod a",
		"vol mod a --passphrase s -force":          "vol mod a -force",
		"vol mod a -join-secrets s,t -force":       "vol mod a -force",
		"vol mod a -j s":                           "vol mod a",
		"vol mdo a -join-secret s":                 "vol mdo a",
		"vol mod a -passphrase #s":                 "vol mod a",
		"vol mod a -comment passphrase # and more": "vol mod a -comment passphrase # and more",
	} {
		if got := tree.Redact(Place{Dir: tree.Root}, line); got != want {
			t.Errorf("%s gives %q, want %q", line, got, want)
		}
	}
}

// FuzzLine puts any line through everything that reads one.
func FuzzLine(f *testing.F) {
	for _, line := range []string{
		"vol mod {-size >1g|<5 -time 1h..2h} -sta off; up # x", `vol show -volume !"a*"*,b -state ?`, "vol mod a -addrs ::1, -passphrase \u201cx", "v\u2013 {", "cache p?",
	} {
		f.Add(line)
	}
	tree := testTree()
	names := func(string, []Arg) []Choice { return []Choice{{Text: "vol1"}} }
	f.Fuzz(func(t *testing.T, line string) {
		at := Place{Dir: tree.Root}
		if start, _ := tree.Complete(at, line, names); start < 0 || start > len(line) {
			t.Errorf("a completion starts at %d", start)
		}
		if redacted := tree.Redact(at, line); len(redacted) > len(line) {
			t.Errorf("redacted, it grows to %q", redacted)
		}
		commands, _ := Split(line)
		for _, words := range commands {
			end := 0
			for _, w := range words {
				if w.Start < end || w.End <= w.Start || w.End > len(line) || unmark(w.Pattern) != w.Text {
					t.Fatalf("a word is %+v", w)
				}
				end = w.End
			}
			if len(words) == 0 {
				continue
			}
			if AsksHelp(words) {
				if lines, err := tree.Help(at, words, names); (err == nil) == (len(lines) == 0) {
					t.Errorf("help gives %v and %v", lines, err)
				}
			}
			inv, err := tree.Parse(at, words)
			if _, ours := errors.AsType[*Error](err); err != nil && !ours {
				t.Errorf("an error is not the grammar's: %v", err)
			} else if err == nil {
				for _, a := range append(inv.Extended, inv.Args...) {
					if a.Query != nil {
						a.Query.Matches(TextValue("vol1"), time.Time{})
					}
				}
			}
		}
	})
}
