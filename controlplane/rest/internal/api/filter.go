package api

import (
	"errors"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"flexsh/internal/units"
)

// maxTerms bounds the alternatives in the filters of one request.
const maxTerms = 1000

// filter keeps the records for which any of its terms holds.
type filter struct {
	// field is nil for one that the resource lacks, which then has the values in assumed.
	field   *field
	assumed []scalar
	terms   []term
}

type term struct {
	not bool
	// With none of these a term asks for an unset value.
	pieces []string // of a wildcard, between the stars
	bounds []bound  // which must all hold
}

// bound holds for the values that compare with its own in one of the ways it allows.
type bound struct {
	scalar
	below, equal, above bool
}

func exactly(f *field, value string) filter {
	return filter{field: f, terms: []term{{pieces: []string{value}}}}
}

// splitUnquoted cuts text at each separator that is not within double quotes.
func splitUnquoted(text, separators string) (parts []string) {
	start, quoted := 0, false
	for i := range len(text) {
		if quoted = quoted != (text[i] == '"'); !quoted && strings.IndexByte(separators, text[i]) >= 0 {
			parts, start = append(parts, text[start:i]), i+1
		}
	}
	return append(parts, text[start:])
}

func parseFilter(schema *field, lacks lacking, path, query string) (filter, error) {
	f, k, separators := filter{field: schema.leaf(path)}, text, "|"
	switch {
	case f.field != nil:
		k = f.field.kind
	case !lacks.has(path):
		return f, unknownArgument(path)
	case lacks[path] != "":
		f.assumed = []scalar{{text: lacks[path]}}
	}
	if f.field.inList() {
		separators += ","
	}
	for _, part := range splitUnquoted(query, separators) {
		t, err := parseTerm(k, part)
		if err != nil {
			return f, badValue(path, part, err)
		}
		f.terms = append(f.terms, t)
	}
	return f, nil
}

func parseTerm(k kind, query string) (t term, err error) {
	query, t.not = strings.CutPrefix(query, "!")
	add := func(operand string, below, equal, above bool) {
		s, bad := parseScalar(k, strings.ReplaceAll(operand, `"`, ""))
		t.bounds, err = append(t.bounds, bound{s, below, equal, above}), errors.Join(err, bad)
	}
	low, high, ranged := strings.Cut(query, "..")
	switch pieces := splitUnquoted(query, "*"); {
	case query == "null", query == "", query == `""`, query == `"-"`, query == "-":
	case query[0] == '<', query[0] == '>':
		operand, orEqual := strings.CutPrefix(query[1:], "=")
		add(operand, query[0] == '<', orEqual, query[0] == '>')
	case len(pieces) > 1:
		for _, piece := range pieces {
			t.pieces = append(t.pieces, strings.ReplaceAll(piece, `"`, ""))
		}
	case ranged && low != "" && high != "" && !strings.ContainsAny(query, `"/`):
		add(low, false, true, true)
		add(high, true, true, false)
	default:
		add(query, false, true, false)
	}
	return t, err
}

func parseScalar(k kind, value string) (s scalar, err error) {
	switch s.text = value; k {
	case boolean:
		if s.text = strings.ToLower(value); s.text != "true" && s.text != "false" {
			err = errors.New("write true or false")
		}
	case number:
		if s.number, err = strconv.ParseInt(value, 10, 64); err != nil {
			var size uint64
			size, err = units.ParseSize(value)
			s.number = int64(size)
		}
	case moment:
		var t time.Time
		t, err = ParseTime(value)
		s.number = t.UnixMilli()
	default:
	}
	return s, err
}

// ParseTime reads a time in RFC 3339. A space may stand for the plus sign, as an unescaped one becomes.
func ParseTime(value string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339, strings.ReplaceAll(value, " ", "+"))
	if err != nil {
		return t, errors.New("write a time like 2031-01-31T18:00:00Z")
	}
	return t, nil
}

func (f filter) keeps(record reflect.Value) bool {
	if f.field == nil {
		return f.accepts(f.assumed, text)
	}
	return f.accepts(f.field.scalars(record), f.field.kind)
}

func (f filter) accepts(values []scalar, k kind) bool {
	return slices.ContainsFunc(f.terms, func(t term) bool {
		if t.pieces == nil && t.bounds == nil {
			return len(values) == 0 != t.not
		}
		// A lone star takes unset values too.
		all := len(t.pieces) == 2 && t.pieces[0]+t.pieces[1] == ""
		return (all || slices.ContainsFunc(values, func(v scalar) bool { return t.holds(v, k) })) != t.not
	})
}

func (t term) holds(v scalar, k kind) bool {
	if t.pieces == nil {
		return !slices.ContainsFunc(t.bounds, func(b bound) bool { return ![]bool{b.below, b.equal, b.above}[1+v.compare(b.scalar, k)] })
	}
	last := len(t.pieces) - 1
	rest, ok := strings.CutPrefix(v.text, t.pieces[0])
	if last == 0 {
		return ok && rest == ""
	}
	for i := 1; ok && i < last; i++ {
		_, rest, ok = strings.Cut(rest, t.pieces[i])
	}
	return ok && strings.HasSuffix(rest, t.pieces[last])
}

// order is the fields that sort a collection. Its last ones tell any two records apart.
type order []sortField

type sortField struct {
	*field
	descending bool
}

// position is a record's place in an order: for each field its first value, or nil.
type position []*scalar

func parseOrder(schema *field, lacks lacking, clauses []string) (o order, err error) {
	for _, clause := range clauses {
		path, direction, _ := strings.Cut(strings.TrimSpace(clause), " ")
		direction = strings.ToLower(strings.TrimSpace(direction))
		switch f := schema.leaf(path); {
		case direction != "" && direction != "asc" && direction != "desc":
			return nil, badValue("order_by", clause, errors.New("write a field, then asc or desc"))
		case f == nil && !lacks.has(path):
			return nil, unknownArgument(path)
		case f != nil && !slices.ContainsFunc(o, func(s sortField) bool { return s.field == f }):
			o = append(o, sortField{f, direction == "desc"})
		}
	}
	return o, nil
}

func (o order) positionOf(record reflect.Value) position {
	p := make(position, len(o))
	for i, f := range o {
		if values := f.scalars(record); len(values) > 0 {
			p[i] = &values[0]
		}
	}
	return p
}

// compare puts unset values first.
func (o order) compare(a, b position) (c int) {
	for i, f := range o {
		switch {
		case a[i] != nil && b[i] != nil:
			c = a[i].compare(*b[i], f.kind)
		case a[i] != nil:
			c = 1
		case b[i] != nil:
			c = -1
		}
		if f.descending {
			c = -c
		}
		if c != 0 {
			break
		}
	}
	return c
}

// A page begins at a position rather than at a count, so that a record which
// comes or goes meanwhile makes no other repeat or go missing.
const startPrefix = "start."

// start returns the position that a request begins at, or nil.
func (o order) start(query url.Values) (p position, err error) {
	for name := range query {
		path, ok := strings.CutPrefix(name, startPrefix)
		at := slices.IndexFunc(o, func(f sortField) bool { return f.path == path })
		switch {
		case !ok:
			continue
		case at < 0:
			return nil, unknownArgument(name)
		case p == nil:
			p = make(position, len(o))
		}
		s, err := parseScalar(o[at].kind, query.Get(name))
		if p[at] = &s; err != nil {
			return nil, badValue(name, query.Get(name), err)
		}
	}
	return p, nil
}

// startAt makes a query begin at a position.
func (o order) startAt(query url.Values, p position) {
	for i, f := range o {
		if query.Del(startPrefix + f.path); p[i] != nil {
			query.Set(startPrefix+f.path, p[i].text)
		}
	}
}
