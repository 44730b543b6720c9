package spec

import "strconv"

// CheckReport is what a check of a volume found.
type CheckReport struct {
	// Problems has the first hundred, and Unlisted counts the rest.
	Problems []Problem
	Unlisted int
	// DroppedPages counts a cache's damaged pages that will be read again from the origin.
	DroppedPages int
}

// Problem is something wrong in a volume.
type Problem struct {
	Path string // from the volume's root; empty if it is about no one file
	Text string
}

func (p Problem) String() string {
	if p.Path == "" {
		return p.Text
	}
	return strconv.Quote(p.Path) + ": " + p.Text
}
