package shell

import (
	"bytes"
	"context"
	"io"
	"sync"
	"time"
	"unicode/utf8"
)

const (
	ctrlC    = "\x03"
	ctrlD    = "\x04"
	ctrlU    = "\x15"
	enter    = "\r"
	escape   = 0x1b
	maxTyped = 1 << 20
	// sequenceWait is how long the rest of an escape sequence or a character may take.
	sequenceWait = 100 * time.Millisecond
)

// keyboard queues what is typed or pasted, so that each line goes to whoever
// reads next, and so that Ctrl-C is seen while a command runs.
type keyboard struct {
	mu        sync.Mutex
	queue     []byte
	afterCR   bool
	ended     bool
	arrived   chan struct{} // closed and replaced when input comes
	interrupt func()        // set while a command runs
}

// newKeyboard reads r until it ends.
func newKeyboard(r io.Reader) *keyboard {
	k := &keyboard{arrived: make(chan struct{})}
	go func() {
		buf := make([]byte, 4096)
		for {
			n, err := r.Read(buf)
			if k.receive(buf[:n], err != nil) {
				return
			}
		}
	}()
	return k
}

func (k *keyboard) receive(data []byte, last bool) (ended bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, b := range data {
		switch {
		case b == ctrlC[0] && k.interrupt != nil:
			k.queue = nil
			k.interrupt()
		case b == '\n' && k.afterCR:
		case b == '\n':
			k.queue = append(k.queue, enter...)
		default:
			k.queue = append(k.queue, b)
		}
		k.afterCR = b == '\r'
	}
	// Dropping part of a paste would run commands that were never meant, so too much ends the input.
	if k.ended = last || len(k.queue) > maxTyped; len(k.queue) > maxTyped {
		k.queue = k.queue[:bytes.LastIndexByte(k.queue, '\r')+1]
	}
	close(k.arrived)
	k.arrived = make(chan struct{})
	return k.ended
}

func (k *keyboard) onInterrupt(interrupt func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	// Ctrl-C may have followed Enter before the command began.
	if k.interrupt = interrupt; interrupt != nil && bytes.HasPrefix(k.queue, []byte(ctrlC)) {
		k.queue = k.queue[1:]
		interrupt()
	}
}

// pasted returns what is waiting of the next line, and whether that is all of it.
func (k *keyboard) pasted() (line string, found bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	before, _, found := bytes.Cut(k.queue, []byte(enter))
	return string(before), found
}

// keyLength returns the length of the first key in data, or of a run of plain
// text, or zero if more is needed to tell.
func keyLength(data []byte) int {
	isSpecial := func(r rune) bool { return r < ' ' || r == 0x7f || r == '?' }
	switch {
	case len(data) == 0, data[0] == escape && len(data) == 1:
		return 0
	case data[0] == escape && (data[1] == '[' || data[1] == 'O'):
		if end := bytes.IndexFunc(data[2:], func(r rune) bool { return r >= '@' }); end >= 0 {
			return end + 3
		}
		return 0
	case data[0] == escape:
		return 2
	case isSpecial(rune(data[0])):
		return 1
	}
	n := 0
	for n < len(data) && !isSpecial(rune(data[n])) && utf8.FullRune(data[n:]) {
		_, size := utf8.DecodeRune(data[n:])
		n += size
	}
	return n
}

// next returns one key or one run of text.
func (k *keyboard) next(ctx context.Context) (string, error) {
	for impatient := false; ctx.Err() == nil; {
		k.mu.Lock()
		n, waiting := keyLength(k.queue), len(k.queue)
		if n == 0 && impatient {
			n = waiting
		}
		key, ended, arrived := string(k.queue[:n]), k.ended, k.arrived
		k.queue = k.queue[n:]
		k.mu.Unlock()
		var timeout <-chan time.Time
		switch {
		case n > 0:
			return key, nil
		case ended:
			return "", io.EOF
		case waiting > 0:
			timeout = time.After(sequenceWait)
		}
		select {
		case <-arrived:
		case <-timeout:
			impatient = true
		case <-ctx.Done():
		}
	}
	return "", ctx.Err()
}
