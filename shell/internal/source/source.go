// Package source reads command files as people save them.
package source

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"flexsh/internal/cmdline"
)

// Scanner yields the lines of a text as UTF-8. The text may be UTF-8 or UTF-16,
// with or without a byte-order mark; a line that is neither is taken as
// Windows-1252. Lines may end in LF, CRLF or CR.
type Scanner struct {
	name  string
	raw   io.Reader
	lines *bufio.Scanner
	count int
	// afterCR drops the LF of a CRLF, without waiting for it before the line is delivered.
	afterCR bool
}

// NewScanner reads from r, whose name goes into errors.
func NewScanner(name string, r io.Reader) *Scanner { return &Scanner{name: name, raw: r} }

func decoded(raw io.Reader) io.Reader {
	r := bufio.NewReader(raw)
	head, _ := r.Peek(2) // a shorter text is not UTF-16
	switch {
	case len(head) < 2:
		return r
	case bytes.Equal(head, []byte{0xff, 0xfe}), head[0] != 0 && head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(r)
	case bytes.Equal(head, []byte{0xfe, 0xff}), head[0] == 0 && head[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Reader(r)
	}
	return r
}

func (s *Scanner) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	skip := 0
	if s.afterCR && len(data) > 0 && data[0] == '\n' {
		skip = 1
	}
	if end := bytes.IndexAny(data[skip:], "\r\n"); end >= 0 {
		s.afterCR = data[skip+end] == '\r'
		return skip + end + 1, data[skip : skip+end], nil
	}
	if atEOF && len(data) > skip {
		return len(data), data[skip:], nil
	}
	return 0, nil, nil
}

// Next returns the next line, or io.EOF.
func (s *Scanner) Next() (string, error) {
	if s.lines == nil {
		s.lines = bufio.NewScanner(decoded(s.raw))
		s.lines.Buffer(nil, cmdline.MaxLine+2)
		s.lines.Split(s.split)
	}
	s.count++
	more := s.lines.Scan()
	line := s.lines.Text()
	switch err := s.lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong), len(line) > cmdline.MaxLine:
		return "", fmt.Errorf("%s:%d: the line is longer than the limit of %d bytes", s.name, s.count, cmdline.MaxLine)
	case err != nil:
		return "", fmt.Errorf("%s: %w", s.name, err)
	case !more:
		return "", io.EOF
	case strings.ContainsRune(line, 0), s.count == 1 && (strings.HasPrefix(line, "{\\rtf") || strings.HasPrefix(line, "%PDF-")):
		return "", fmt.Errorf("%s:%d: this is not plain text; save the file as text (UTF-8)", s.name, s.count)
	case !utf8.ValidString(line):
		line, _ = charmap.Windows1252.NewDecoder().String(line) // every byte has a meaning
	}
	// DOS editors end a file with Ctrl-Z, and joined files have a mark in the middle.
	return strings.TrimPrefix(strings.TrimSuffix(line, "\x1a"), "\ufeff"), nil
}

// ReadAll returns every line, so that a text beyond a limit is refused before any of it runs.
func ReadAll(name string, r io.Reader) (lines []string, err error) {
	data, err := io.ReadAll(io.LimitReader(r, cmdline.MaxFile+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if len(data) > cmdline.MaxFile {
		return nil, fmt.Errorf("%s: the file is larger than the limit of %d MB; split it", name, cmdline.MaxFile>>20)
	}
	for s := NewScanner(name, bytes.NewReader(data)); ; {
		line, err := s.Next()
		if errors.Is(err, io.EOF) {
			return lines, nil
		} else if err != nil {
			return nil, err
		}
		lines = append(lines, line)
	}
}

// ReadFile is ReadAll for a file, or for standard input if the name is "-".
func ReadFile(name string) ([]string, error) {
	if name == "-" {
		return ReadAll(name, os.Stdin)
	}
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return ReadAll(name, f)
}
