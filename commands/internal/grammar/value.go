package grammar

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Kind says how a Value is compared and written.
type Kind uint8

// Kinds of value.
const (
	Unset Kind = iota
	TextKind
	KeywordKind // text in which case does not matter
	NumberKind  // Number has the bits of a uint64
	BoolKind
	SizeKind     // Number is bytes
	PercentKind  // Number is 0 to 100
	TimeKind     // Number is Unix seconds
	DurationKind // Number is nanoseconds
	ListKind
)

// Value is the content of one field of a record.
type Value struct {
	Kind   Kind
	Text   string
	Number int64
	Items  []Value
}

// TimeLayout is how times are written and read.
const TimeLayout = "1/2/2006 15:04:05"

func (v Value) compare(other Value) int {
	switch v.Kind {
	case TextKind:
		return strings.Compare(v.Text, other.Text)
	case KeywordKind:
		return strings.Compare(strings.ToLower(v.Text), strings.ToLower(other.Text))
	case NumberKind:
		return cmp.Compare(uint64(v.Number), uint64(other.Number))
	default:
		return cmp.Compare(v.Number, other.Number)
	}
}

// Format returns the value as a table shows it. Units is a setting of "set -units".
func (v Value) Format(units string) string {
	switch v.Kind {
	case Unset:
		return "-"
	case NumberKind:
		return strconv.FormatUint(uint64(v.Number), 10)
	case BoolKind:
		return strconv.FormatBool(v.Number != 0)
	case SizeKind:
		return FormatSizeIn(uint64(v.Number), units)
	case PercentKind:
		return fmt.Sprintf("%d%%", v.Number)
	case TimeKind:
		return time.Unix(v.Number, 0).Format(TimeLayout)
	case DurationKind:
		return FormatDuration(time.Duration(v.Number))
	case ListKind:
		return strings.Join(v.FormatEach(units), ",")
	default:
		return v.Text
	}
}

// FormatEach returns a list's items, or else the value alone.
func (v Value) FormatEach(units string) []string {
	if v.Kind != ListKind {
		return []string{v.Format(units)}
	}
	if len(v.Items) == 0 {
		return []string{"-"}
	}
	texts := make([]string, len(v.Items))
	for i, item := range v.Items {
		texts[i] = item.Format(units)
	}
	return texts
}

// MarshalJSON writes sizes in bytes, durations in seconds, times in RFC 3339 and unset values as null.
func (v Value) MarshalJSON() ([]byte, error) {
	switch v.Kind {
	case Unset:
		return []byte("null"), nil
	case TextKind, KeywordKind:
		return json.Marshal(v.Text)
	case BoolKind:
		return json.Marshal(v.Number != 0)
	case TimeKind:
		return json.Marshal(time.Unix(v.Number, 0).UTC().Format(time.RFC3339))
	case DurationKind:
		return json.Marshal(time.Duration(v.Number).Seconds())
	case ListKind:
		return json.Marshal(append([]Value{}, v.Items...))
	default:
		return json.Marshal(uint64(v.Number))
	}
}

// SizeUnits are the units of size, each 1024 times the last.
func SizeUnits() []string { return []string{"B", "KB", "MB", "GB", "TB", "PB"} }

// FormatSize writes a size in the largest unit that it reaches.
func FormatSize(bytes uint64) string { return FormatSizeIn(bytes, "auto") }

// FormatSizeIn writes a size in a unit, or in "auto" or "raw".
func FormatSizeIn(bytes uint64, units string) string {
	if units == "raw" {
		return strconv.FormatUint(bytes, 10)
	}
	names, i := SizeUnits(), 0
	for names[i] != units && i+1 < len(names) && (units != "auto" || bytes>>(10*(i+1)) > 0) {
		i++
	}
	switch amount := float64(bytes) / float64(uint64(1)<<(10*i)); {
	case units != "auto" || bytes%(1<<(10*i)) == 0:
		return fmt.Sprintf("%d%s", bytes>>(10*i), names[i])
	case amount < 100:
		return fmt.Sprintf("%.2f%s", amount, names[i])
	default:
		return fmt.Sprintf("%.1f%s", amount, names[i])
	}
}

// FormatDuration writes a duration to about three figures, as "64ms", "1.25s" or "5m".
func FormatDuration(d time.Duration) string {
	switch {
	case d == 0:
		return "0ms"
	case d < 10*time.Millisecond:
		return strconv.FormatFloat(float64(d.Round(10*time.Microsecond))/float64(time.Millisecond), 'f', -1, 64) + "ms"
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < 10*time.Second:
		return d.Round(10 * time.Millisecond).String()
	}
	text := d.Round(time.Second).String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}
