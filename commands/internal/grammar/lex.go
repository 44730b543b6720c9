// Package grammar reads ONTAP command lines: words, the command tree with its
// abbreviations, typed parameters and queries. It runs nothing.
package grammar

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"flexsh/internal/cmdline"
)

// literal marks, in a pattern, that the next character was quoted.
const literal = '\x00'

// Word is one word of a line.
type Word struct {
	Text string
	// Pattern is Text with each quoted character marked as literal.
	Pattern string
	// Quoted is set if the word begins with a quote, so that it cannot be a name or a parameter.
	Quoted     bool
	Start, End int // in the line
}

// Literal returns the word that is exactly text.
func Literal(text string) Word {
	var pattern strings.Builder
	for _, r := range text {
		pattern.WriteRune(literal)
		pattern.WriteRune(r)
	}
	return Word{Text: text, Pattern: pattern.String(), Quoted: true}
}

func (w Word) is(text string) bool { return !w.Quoted && w.Pattern == text }

// isParameter tells "-size" from "-5GB" and "-". It takes "--size" for a mistyped
// one, and a mode such as "--trwxrwxrwx" for a value.
func (w Word) isParameter() bool {
	name, dashed := strings.CutPrefix(w.Pattern, "-")
	if isMode := len(w.Pattern) >= len("rwxrwxrwx") && strings.Trim(name, "-rwxst") == ""; !isMode {
		name = strings.TrimPrefix(name, "-")
	}
	return !w.Quoted && dashed && name != "" && unicode.IsLetter(rune(name[0]))
}

// HasParameter reports whether any of some words is a parameter's name.
func HasParameter(words []Word) bool { return slices.ContainsFunc(words, Word.isParameter) }

// endsWith reports whether the word ends with one of chars, unquoted.
func (w Word) endsWith(chars string) bool {
	n := len(w.Pattern)
	return n > 0 && strings.Contains(chars, w.Pattern[n-1:]) && (n == 1 || w.Pattern[n-2] != literal)
}

// ErrOpenQuote reports a quote that is never closed.
var ErrOpenQuote = errors.New("a double quote is not closed")

type lexer struct {
	commands      [][]Word
	word          Word
	text, pattern strings.Builder
	open          bool
}

func (l *lexer) begin(at int, quoted bool) {
	if !l.open {
		l.word, l.open = Word{Start: at, Quoted: quoted}, true
	}
}

func (l *lexer) add(r rune, quoted bool) {
	if quoted {
		l.pattern.WriteRune(literal)
	}
	l.text.WriteRune(r)
	l.pattern.WriteRune(r)
}

// end finishes a word. "a, b" and "a | b" are one value.
func (l *lexer) end(at int) {
	if !l.open {
		return
	}
	w := l.word
	w.Text, w.Pattern, w.End, l.open = l.text.String(), l.pattern.String(), at, false
	l.text.Reset()
	l.pattern.Reset()
	words := &l.commands[len(l.commands)-1]
	if n := len(*words); n > 0 && !w.isParameter() && !w.is("}") && !w.is("?") {
		if last := &(*words)[n-1]; !last.isParameter() && (last.endsWith(",|") || strings.IndexAny(w.Pattern, ",|") == 0) {
			last.Text, last.Pattern, last.End = last.Text+w.Text, last.Pattern+w.Pattern, at
			return
		}
	}
	*words = append(*words, w)
}

// Split returns the words of each command in a line; some may have none. With
// ErrOpenQuote it still returns them, the last word running to the end.
func Split(line string) ([][]Word, error) {
	switch {
	case len(line) > cmdline.MaxLine:
		return nil, fmt.Errorf("the line has %d bytes and the limit is %d", len(line), cmdline.MaxLine)
	case strings.ContainsRune(line, literal) || !utf8.ValidString(line):
		return nil, errors.New("the line is not text: it holds a NUL or is not UTF-8")
	}
	l := lexer{commands: [][]Word{nil}}
	var opener rune
	for at, raw := range line {
		switch r := cmdline.PlainRune(raw); {
		case opener != 0 && (raw == '"' || r == '"' && opener != '"'):
			opener = 0
		case opener != 0:
			l.add(raw, true)
		case r == '"':
			l.begin(at, true)
			opener = raw
		case r == '#' && !l.open:
			return l.commands, nil
		case r == ' ':
			l.end(at)
		case r == ';':
			l.end(at)
			l.commands = append(l.commands, nil)
		case r == '{' || r == '}':
			l.end(at)
			l.begin(at, false)
			l.add(r, false)
			l.end(at + 1)
		case r >= 0:
			l.begin(at, false)
			l.add(r, false)
		}
	}
	if l.end(len(line)); opener != 0 {
		return l.commands, ErrOpenQuote
	}
	return l.commands, nil
}

// splitPattern cuts a pattern at each unquoted separator.
func splitPattern(pattern, separator string) (parts []string) {
	start := 0
	for i := 0; i < len(pattern); i++ {
		if pattern[i] == literal {
			i++
		} else if strings.HasPrefix(pattern[i:], separator) {
			parts, start = append(parts, pattern[start:i]), i+len(separator)
			i = start - 1
		}
	}
	return append(parts, pattern[start:])
}

func unmark(pattern string) string { return strings.ReplaceAll(pattern, string(literal), "") }
