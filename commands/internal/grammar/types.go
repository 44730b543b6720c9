package grammar

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"flexsh/internal/units"
)

// Choice is something that Tab can offer.
type Choice struct {
	Text, Help string
}

// Syntax is the part of a type that does not depend on its Go type.
type Syntax struct {
	Notation string
	Choices  []string // of an enumeration
	// Names says which live names complete it, or is empty.
	Names string
	List  bool
	// Operand reads one value of a query, where a list's operand is one item.
	Operand func(text string) (Value, error)
}

// Type is a kind of parameter or field.
type Type[T any] struct {
	Syntax
	// Parse may return ErrInvalid, or an error that says more.
	Parse func(Word) (T, error)
	Value func(T) Value
}

// ErrInvalid says only that a value does not fit its type's notation.
var ErrInvalid = errors.New("invalid value")

// NewType makes a type from its notation and its two conversions.
func NewType[T any](notation string, parse func(string) (T, error), value func(T) Value) Type[T] {
	return Type[T]{
		Syntax: Syntax{Notation: notation, Operand: func(text string) (Value, error) {
			v, err := parse(text)
			return value(v), err
		}},
		Parse: func(w Word) (T, error) { return parse(w.Text) },
		Value: value,
	}
}

// TextValue returns the value for text, which is unset if empty.
func TextValue(text string) Value {
	if text == "" {
		return Value{}
	}
	return Value{Kind: TextKind, Text: text}
}

// Text is any text; "-" means none.
func Text(notation string) Type[string] {
	return NewType("<"+notation+">", func(text string) (string, error) {
		if text == "-" {
			return "", nil
		}
		return text, nil
	}, TextValue)
}

// Verbatim is text in which nothing is special.
func Verbatim(notation string) Type[string] {
	return NewType("<"+notation+">", func(text string) (string, error) { return text, nil }, TextValue)
}

// Name is the name of an object, completed from the live names of its kind.
func Name(kind string) Type[string] {
	t := Text(kind + " name")
	t.Names = kind
	return t
}

// Enum is one of a fixed set of words, in any case and abbreviated.
func Enum[T ~string](values ...T) Type[T] {
	choices := make([]string, len(values))
	for i, v := range values {
		choices[i] = string(v)
	}
	t := NewType("{"+strings.Join(choices, "|")+"}", func(text string) (T, error) {
		if found := abbreviated(text, choices); len(found) == 1 {
			return T(found[0]), nil
		}
		return "", ErrInvalid
	}, func(v T) Value {
		if v == "" {
			return Value{}
		}
		return Value{Kind: KeywordKind, Text: string(v)}
	})
	t.Choices = choices
	return t
}

// abbreviated returns the name that text is, or else all that it begins.
func abbreviated(text string, names []string) (found []string) {
	for _, name := range names {
		if strings.EqualFold(name, text) {
			return []string{name}
		}
		if text != "" && len(text) < len(name) && strings.EqualFold(name[:len(text)], text) {
			found = append(found, name)
		}
	}
	return found
}

// Switch is a yes or no written as one of two words.
func Switch(on, off string) Type[bool] {
	words := Enum(on, off)
	t := NewType(words.Notation, func(text string) (bool, error) {
		word, err := words.Parse(Word{Text: text})
		return word == on, err
	}, func(v bool) Value {
		if v {
			return words.Value(on)
		}
		return words.Value(off)
	})
	t.Choices = words.Choices
	return t
}

// Bool is true or false.
func Bool() Type[bool] {
	words := Switch("true", "false")
	t := NewType(words.Notation, func(text string) (bool, error) { return words.Parse(Word{Text: text}) }, func(v bool) Value {
		if v {
			return Value{Kind: BoolKind, Number: 1}
		}
		return Value{Kind: BoolKind}
	})
	t.Choices = words.Choices
	return t
}

// Integer is a whole number from low to high.
func Integer[T ~int | ~uint32 | ~uint64](low, high T) Type[T] {
	notation := fmt.Sprintf("<%d..%d>", low, high)
	if uint64(high) >= math.MaxInt32 {
		notation = "<integer>"
	}
	return NewType(notation, func(text string) (T, error) {
		n, err := strconv.ParseUint(text, 10, 64)
		if err != nil || n < uint64(low) || n > uint64(high) {
			return 0, ErrInvalid
		}
		return T(n), nil
	}, func(n T) Value { return Value{Kind: NumberKind, Number: int64(n)} })
}

// Percent is a whole percentage from low to high, with or without its sign.
func Percent(low, high int) Type[int] {
	number := Integer(low, high)
	return NewType(fmt.Sprintf("<%d..%d%%>", low, high), func(text string) (int, error) {
		return number.Parse(Word{Text: strings.TrimSuffix(text, "%")})
	}, func(n int) Value { return Value{Kind: PercentKind, Number: int64(n)} })
}

// ParseSize is units.ParseSize, with ErrInvalid for what is no size.
func ParseSize(text string) (uint64, error) {
	n, err := units.ParseSize(text)
	if errors.Is(err, units.ErrNoSize) {
		err = ErrInvalid
	}
	return n, err
}

// Size is a number of bytes.
func Size() Type[uint64] {
	return NewType("{<integer>[KB|MB|GB|TB|PB]}", ParseSize, func(n uint64) Value { return Value{Kind: SizeKind, Number: int64(n)} })
}

// Duration is a length of time.
func Duration() Type[time.Duration] {
	return NewType("<duration>", units.ParseDuration, func(d time.Duration) Value { return Value{Kind: DurationKind, Number: int64(d)} })
}

// ParseTime reads a local time such as "6/7/2017 08:16:10".
func ParseTime(text string) (time.Time, error) {
	for _, layout := range []string{TimeLayout, "1/2/2006 15:04", "1/2/2006", time.RFC3339} {
		if t, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return t, nil
		}
	}
	return time.Time{}, ErrInvalid
}

// Time is a moment; the zero time is unset. In a query a duration stands for that long ago.
func Time() Type[time.Time] {
	t := NewType(`<"MM/DD/YYYY HH:MM:SS">`, ParseTime, func(t time.Time) Value {
		if t.IsZero() {
			return Value{}
		}
		return Value{Kind: TimeKind, Number: t.Unix()}
	})
	moment := t.Operand
	t.Operand = func(text string) (Value, error) {
		if d, err := units.ParseDuration(text); err == nil {
			return Value{Kind: DurationKind, Number: int64(d)}, nil
		}
		return moment(text)
	}
	return t
}

// Address is an IP address.
func Address() Type[netip.Addr] {
	return NewType("<IP address>", func(text string) (netip.Addr, error) {
		addr, err := netip.ParseAddr(text)
		if err != nil || addr.Zone() != "" {
			return netip.Addr{}, ErrInvalid
		}
		return addr.Unmap(), nil
	}, func(addr netip.Addr) Value {
		if !addr.IsValid() {
			return Value{}
		}
		return TextValue(addr.String())
	})
}

// ListOf is values separated by commas; "" and "-" are the empty list.
func ListOf[T any](item Type[T]) Type[[]T] {
	t := Type[[]T]{Syntax: item.Syntax}
	t.Notation, t.List = item.Notation+", ...", true
	t.Parse = func(w Word) ([]T, error) {
		list := []T{}
		for _, part := range splitPattern(w.Pattern, ",") {
			if text := unmark(part); text != "" && text != "-" {
				v, err := item.Parse(Word{Text: text, Pattern: part})
				if err != nil {
					return nil, err
				}
				list = append(list, v)
			}
		}
		return list, nil
	}
	t.Value = func(list []T) Value {
		v := Value{Kind: ListKind}
		for _, each := range list {
			v.Items = append(v.Items, item.Value(each))
		}
		return v
	}
	return t
}

// Only narrows an enumeration to the values that are supported.
func Only[T comparable](t Type[T], supported ...T) Type[T] {
	parse := t.Parse
	t.Parse = func(w Word) (T, error) {
		v, err := parse(w)
		if err == nil && !slices.Contains(supported, v) {
			var names []string
			for _, each := range supported {
				names = append(names, t.Value(each).Format("auto"))
			}
			return v, &Error{Unsupported: true, Text: "use " + strings.Join(names, " or ")}
		}
		return v, err
	}
	return t
}

// Among is for an enumeration of which ONTAP has many more values, or lets
// administrators add their own: what is no typo is not supported.
func Among[T any](t Type[T]) Type[T] {
	lacking := func(text string, err error) error {
		if errors.Is(err, ErrInvalid) && Nearest(text, t.Choices) == "" {
			return &Error{Unsupported: true, Text: "use one of " + t.Notation}
		}
		return err
	}
	open := t
	open.Parse = func(w Word) (T, error) {
		v, err := t.Parse(w)
		return v, lacking(w.Text, err)
	}
	open.Operand = func(text string) (Value, error) {
		v, err := t.Operand(text)
		return v, lacking(text, err)
	}
	return open
}
