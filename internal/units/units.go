// Package units reads sizes and durations as the shell and the REST API both write them.
package units

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// ErrNoSize reports text that is not a size at all.
var ErrNoSize = errors.New("write a number of bytes, or one that ends in KB, MB, GB, TB or PB")

var sizePattern = regexp.MustCompile(`^(?i)(\d{1,19}(?:\.\d{1,9})?)(?:([kmgtp])(?:i?b)?|b)?$`)

// ParseSize reads "4096", "400m", "1GB" or "3.7GB", in powers of 1024.
func ParseSize(text string) (uint64, error) {
	m := sizePattern.FindStringSubmatch(text)
	if m == nil {
		return 0, ErrNoSize
	}
	amount, _ := strconv.ParseFloat(m[1], 64) // the pattern has checked it
	if m[2] != "" {
		amount *= float64(uint64(1024) << (10 * strings.Index("kmgtp", strings.ToLower(m[2]))))
	}
	if amount > 1<<60 {
		return 0, errors.New("the most is 1024PB")
	}
	return uint64(amount), nil
}

var (
	spelledDuration = regexp.MustCompile(`^(\d{1,5})(d|days?|hours?|minutes?|mins?|seconds?|secs?)$`)
	isoDuration     = regexp.MustCompile(`^p(?:(\d{1,4})d)?(?:t(?:(\d{1,5})h)?(?:(\d{1,6})m)?(?:(\d{1,8})s)?)?$`)
)

// ParseDuration reads "64ms", "1h30m", "2days" or ISO 8601's "PT2H".
func ParseDuration(text string) (time.Duration, error) {
	text = strings.ToLower(text)
	units := map[byte]time.Duration{'d': 24 * time.Hour, 'h': time.Hour, 'm': time.Minute, 's': time.Second}
	times := func(digits string, unit byte) time.Duration {
		n, _ := strconv.Atoi(digits) // an absent part is zero
		return time.Duration(n) * units[unit]
	}
	if m := spelledDuration.FindStringSubmatch(text); m != nil {
		return times(m[1], m[2][0]), nil
	}
	if m := isoDuration.FindStringSubmatch(text); m != nil && strings.ContainsAny(text, "dhms") {
		return times(m[1], 'd') + times(m[2], 'h') + times(m[3], 'm') + times(m[4], 's'), nil
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return 0, errors.New("write a number and a unit, such as 64ms, 30s, 5m, 2h or 1d")
	}
	return d, nil
}
