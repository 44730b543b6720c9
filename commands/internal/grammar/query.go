package grammar

import (
	"slices"
	"strings"
	"time"
)

// Query selects values: terms joined by "|", or by commas, which for a list mean "and".
type Query struct {
	parts [][]term // each part is alternatives
	all   bool
}

type term struct {
	not      bool
	pieces   []string // of a wildcard pattern, between the stars
	operator string   // "", "<", "<=", ">", ">=" or ".."
	low      Value
	high     Value
}

// IsQuery reports whether a word uses any query operator.
func IsQuery(w Word) bool {
	return strings.IndexAny(w.Pattern, "!<>") == 0 || len(splitPattern(w.Pattern, "*")) > 1 ||
		len(splitPattern(w.Pattern, "|")) > 1 || len(splitPattern(w.Pattern, "..")) == 2 && !strings.Contains(w.Text, "/")
}

// ParseQuery reads a query on values of a type.
func ParseQuery(s Syntax, w Word) (Query, error) {
	q := Query{all: s.List}
	for _, part := range splitPattern(w.Pattern, ",") {
		var alternatives []term
		for _, text := range splitPattern(part, "|") {
			t, err := parseTerm(s, text)
			if err != nil {
				return q, err
			}
			alternatives = append(alternatives, t)
		}
		q.parts = append(q.parts, alternatives)
	}
	return q, nil
}

func parseTerm(s Syntax, text string) (t term, err error) {
	text, t.not = strings.CutPrefix(text, "!")
	operand := func(pattern string) Value {
		if err != nil || unmark(pattern) == "-" || pattern == "" && t.operator == "" {
			return Value{}
		}
		var v Value
		v, err = s.Operand(unmark(pattern))
		return v
	}
	for _, operator := range []string{"<=", ">=", "<", ">"} {
		if rest, ok := strings.CutPrefix(text, operator); ok {
			t.operator = operator
			t.low = operand(rest)
			return t, err
		}
	}
	if pieces := splitPattern(text, "*"); len(pieces) > 1 {
		for _, piece := range pieces {
			t.pieces = append(t.pieces, unmark(piece))
		}
	} else if ends := splitPattern(text, ".."); len(ends) == 2 && ends[0] != "" && ends[1] != "" {
		t.operator = ".."
		t.low, t.high = operand(ends[0]), operand(ends[1])
	} else {
		t.low = operand(text)
	}
	return t, err
}

// Exactly returns the one text that the query selects, if it is that simple.
func (q Query) Exactly() (text string, ok bool) {
	if len(q.parts) != 1 || len(q.parts[0]) != 1 {
		return "", false
	}
	t := q.parts[0][0]
	return t.low.Text, !t.not && t.operator == "" && t.low.Kind == TextKind
}

// Matches reports whether the query selects a value. Now is for times given as "so long ago".
func (q Query) Matches(v Value, now time.Time) bool {
	for _, alternatives := range q.parts {
		if slices.ContainsFunc(alternatives, func(t term) bool { return t.matches(v, now) != t.not }) != q.all {
			return !q.all
		}
	}
	return q.all
}

func (t term) matches(v Value, now time.Time) bool {
	if v.Kind == ListKind && len(v.Items) > 0 {
		return slices.ContainsFunc(v.Items, func(item Value) bool { return t.matches(item, now) })
	}
	if v.Kind == ListKind {
		v = Value{}
	}
	if t.pieces != nil {
		return matchPieces(t.pieces, v.Format("auto"), v.Kind != TextKind)
	}
	if v.Kind == Unset || t.low.Kind == Unset {
		return v.Kind == t.low.Kind && t.operator == ""
	}
	against := func(operand Value) int {
		if v.Kind == TimeKind && operand.Kind == DurationKind {
			operand.Number = now.Add(-time.Duration(operand.Number)).Unix()
		}
		return v.compare(operand)
	}
	switch order := against(t.low); t.operator {
	case "<":
		return order < 0
	case "<=":
		return order <= 0
	case ">":
		return order > 0
	case ">=":
		return order >= 0
	case "..":
		return order >= 0 && against(t.high) <= 0
	default:
		return order == 0
	}
}

// matchPieces matches text against a pattern that was cut at its stars.
func matchPieces(pieces []string, text string, anyCase bool) bool {
	fold := func(s string) string {
		if anyCase {
			return strings.ToLower(s)
		}
		return s
	}
	text, ok := strings.CutPrefix(fold(text), fold(pieces[0]))
	for _, piece := range pieces[1 : len(pieces)-1] {
		if ok {
			_, text, ok = strings.Cut(text, fold(piece))
		}
	}
	return ok && strings.HasSuffix(text, fold(pieces[len(pieces)-1]))
}
