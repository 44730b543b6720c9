package shell

import (
	"cmp"
	"strings"
)

// Neither editor keeps the text that a key deletes, and they disagree on what a word is.
// So these keys reach them as some of Unicode's noncharacters, which they hand to edit.
const (
	wordLeft = '\ufdd0' + iota
	wordRight
	killToStart
	killToEnd
	killWordLeft
	killWordRight
	yank
)

var editKeys = map[string]rune{
	"\x1bb": wordLeft, "\x1bf": wordRight, ctrlU: killToStart, "\x0b": killToEnd, "\x17": killWordLeft, "\x1bd": killWordRight, "\x19": yank,
}

// edit returns the text before and after the cursor as one of those keys leaves it.
func (c *conversation) edit(key rune, before, after string) (string, string) {
	rest := strings.TrimLeft(after, " ")
	word, _, _ := strings.Cut(rest, " ")
	left, right := strings.LastIndexByte(strings.TrimRight(before, " "), ' ')+1, len(after)-len(rest)+len(word)
	from, to := len(before), 0
	switch key {
	case wordLeft:
		return before[:left], before[left:] + after
	case wordRight:
		return before + after[:right], after[right:]
	case yank:
		return before + c.killed, after
	case killToStart:
		from = 0
	case killToEnd:
		to = len(after)
	case killWordLeft:
		from = left
	case killWordRight:
		to = right
	}
	c.killed = cmp.Or(before[from:]+after[:to], c.killed)
	return before[:from], after[to:]
}
