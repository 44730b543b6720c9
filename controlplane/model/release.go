package model

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
)

// Release is the ONTAP release whose rules a cluster follows, such as 9.17.1P1.
type Release struct {
	Generation, Major, Minor, Patch int
}

// DefaultRelease is the release of a cluster founded without one.
func DefaultRelease() Release { return Release{Generation: 9, Major: 17, Minor: 1} }

var releasePattern = regexp.MustCompile(`^(9)\.(\d{1,2})(?:\.(\d{1,2}))?(?:[Pp](\d{1,2}))?$`)

// ParseRelease reads a release such as "9.8", "9.15.1" or "9.17.1P1".
func ParseRelease(s string) (Release, error) {
	m := releasePattern.FindStringSubmatch(s)
	if m == nil {
		return Release{}, Errorf(Invalid, "%q is not a release. Write one like 9.8, 9.15.1 or 9.17.1P1.", s)
	}
	var n [4]int
	for i, digits := range m[1:] {
		n[i], _ = strconv.Atoi(digits) // an absent part is zero
	}
	return Release{n[0], n[1], n[2], n[3]}, nil
}

func (r Release) String() string {
	s := fmt.Sprintf("%d.%d", r.Generation, r.Major)
	if r.Minor > 0 || r.Major >= 9 {
		s += fmt.Sprintf(".%d", r.Minor)
	}
	if r.Patch > 0 {
		s += fmt.Sprintf("P%d", r.Patch)
	}
	return s
}

// Before reports whether r is older than o.
func (r Release) Before(o Release) bool {
	return cmp.Or(r.Generation-o.Generation, r.Major-o.Major, r.Minor-o.Minor, r.Patch-o.Patch) < 0
}
