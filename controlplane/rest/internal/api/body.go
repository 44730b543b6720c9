package api

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

const (
	// MaxBodyBytes bounds a request's body.
	MaxBodyBytes = 1 << 20
	// maxPathBytes bounds a member's dotted name, and so how deep a body nests.
	maxPathBytes = 256
)

// Body is a JSON object with its nesting undone, so that {"a": {"b": 1}} and
// {"a.b": 1} are the same. Nulls are left out. Its members are sorted.
type Body []Member

// Member is a dotted name with one value, or a list of values or of objects.
type Member struct {
	Path    string
	Values  []string
	Objects []Body
	IsList  bool
	// quoted is set if the value was a string.
	quoted bool
}

// ReadBody reads a request's body, which may be empty.
func ReadBody(w http.ResponseWriter, r *http.Request) (Body, error) {
	raw, err := io.ReadAll(http.MaxBytesReader(w, r.Body, MaxBodyBytes))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, &Error{Status: http.StatusRequestEntityTooLarge, Code: CodeBadValue, Message: "The body is larger than 1MB, which is the limit."}
	} else if err != nil {
		return nil, Errorf(CodeBadValue, "", "The body did not arrive whole: %v.", err)
	}
	return parseBody(raw)
}

func parseBody(raw []byte) (Body, error) {
	var members map[string]any
	d := json.NewDecoder(bytes.NewReader(raw))
	d.UseNumber()
	err := d.Decode(&members)
	if errors.Is(err, io.EOF) {
		return nil, nil
	}
	if _, other := errors.AsType[*json.UnmarshalTypeError](err); other {
		err = errors.New("it is another kind of value")
	} else if err == nil && len(bytes.TrimSpace(raw[d.InputOffset():])) > 0 {
		err = errors.New("more follows the first value")
	}
	if err != nil {
		return nil, Errorf(CodeBadValue, "", "The body is not one JSON object: %v.", err)
	}
	return flatten(members, "", 0)
}

// flatten names members after a prefix. Above is the length of the names of the lists that they are in.
func flatten(members map[string]any, prefix string, above int) (body Body, err error) {
	for _, name := range slices.Sorted(maps.Keys(members)) {
		m := Member{Path: join(prefix, name)}
		depth := above + len(m.Path) + 1
		if depth > maxPathBytes || name == "" {
			return nil, Errorf(CodeBadValue, "", "A name in the body is empty, or with those above it longer than %d bytes.", maxPathBytes)
		}
		switch value := members[name].(type) {
		case nil:
		case map[string]any:
			var inner Body
			inner, err = flatten(value, m.Path, above)
			body = append(body, inner...)
		case []any:
			m.IsList, err = true, m.take(value, depth)
			body = append(body, m)
		default:
			err = m.take([]any{value}, depth)
			body = append(body, m)
		}
		if err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(body, func(a, b Member) int { return strings.Compare(a.Path, b.Path) })
	for i := 1; i < len(body); i++ {
		if body[i].Path == body[i-1].Path {
			return nil, Errorf(CodeBadValue, body[i].Path, "Field %q is given twice, dotted and nested. Leave one out.", body[i].Path)
		}
	}
	return body, nil
}

func (m *Member) take(items []any, depth int) error {
	for _, item := range items {
		switch item := item.(type) {
		case map[string]any:
			object, err := flatten(item, "", depth)
			if m.Objects = append(m.Objects, object); err != nil {
				return err
			}
		case string:
			m.Values, m.quoted = append(m.Values, item), true
		case json.Number, bool:
			m.Values = append(m.Values, fmt.Sprint(item))
		}
	}
	if max(len(m.Values), len(m.Objects)) != len(items) {
		return Errorf(CodeBadValue, m.Path, "The list %q must hold only plain values or only objects.", m.Path)
	}
	return nil
}

// looksSecret takes in misspellings, since a refused request is audited too.
func looksSecret(name string) bool {
	return slices.ContainsFunc([]string{"pas", "phrase", "key", "secret"}, func(part string) bool { return strings.Contains(strings.ToLower(name), part) })
}

const hidden = "********"

// String returns the body as JSON, without secrets.
func (b Body) String() string {
	members := make([]string, len(b))
	for i, m := range b {
		var items []string
		for _, v := range m.Values {
			if m.quoted {
				v = strconv.Quote(v)
			}
			items = append(items, v)
		}
		for _, object := range m.Objects {
			items = append(items, object.String())
		}
		value := strings.Join(items, ", ")
		if looksSecret(m.Path) && value != "true" && value != "false" || strings.Contains(value, "PRIVATE KEY") {
			value = strconv.Quote(hidden)
		} else if m.IsList {
			value = "[" + value + "]"
		}
		members[i] = strconv.Quote(m.Path) + ": " + value
	}
	return "{" + strings.Join(members, ", ") + "}"
}

// decoder fills a body's struct.
type decoder struct {
	record *field
	lacks  lacking
	// present is the record that is being changed, or invalid.
	present reflect.Value
}

func (d decoder) fill(f *field, to reflect.Value, body Body) error {
	for _, m := range body {
		if err := d.assign(f, to, m); err != nil {
			return err
		}
	}
	return nil
}

// assign sets the member of an object that m names.
func (d decoder) assign(f *field, to reflect.Value, m Member) error {
	name, rest, deeper := strings.Cut(m.Path, ".")
	c := f.child(name)
	if c == nil || deeper && c.kind != object {
		return d.unsettable(join(f.path, m.Path), m)
	}
	v := to.FieldByIndex(c.index)
	if c.kind == object && !deeper && m.Values != nil && c.child("name") != nil {
		rest, deeper = "name", true // a name in place of a reference
	}
	switch m.Path = rest; {
	case deeper && c.list:
		return d.spread(c, v, m)
	case deeper:
		return d.assign(c, allocated(v), m)
	case c.list && (c.kind == object && m.Values == nil || c.kind != object && m.Objects == nil):
		return d.fillList(c, v, m)
	case c.kind == object || m.IsList:
		return Errorf(CodeBadValue, c.path, "Field %q takes %s.", c.path, c.shape())
	}
	return c.set(allocated(v), m.Values[0])
}

func (f *field) shape() string {
	return map[[2]bool]string{{false, false}: "one value", {false, true}: "an object", {true, false}: "a list of values", {true, true}: "a list of objects"}[[2]bool{f.list, f.kind == object}]
}

func allocated(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Pointer && v.IsNil() {
		v.Set(reflect.New(v.Type().Elem()))
	}
	return reflect.Indirect(v)
}

// item returns an item of a list, which grows to have it.
func item(list reflect.Value, i int) reflect.Value {
	for list.Len() <= i {
		list.Set(reflect.Append(list, reflect.Zero(list.Type().Elem())))
	}
	return list.Index(i)
}

func (d decoder) fillList(f *field, list reflect.Value, m Member) (err error) {
	list.Set(reflect.MakeSlice(list.Type(), 0, 0))
	for i := 0; i < len(m.Values) && err == nil; i++ {
		err = f.set(item(list, i), m.Values[i])
	}
	for i := 0; i < len(m.Objects) && err == nil; i++ {
		err = d.fill(f, item(list, i), m.Objects[i])
	}
	return err
}

// spread takes "aggregates.name": ["a", "b"] as a list of two objects.
func (d decoder) spread(f *field, list reflect.Value, m Member) (err error) {
	if target := f.find(m.Path); target == nil || target.list || m.Values == nil {
		return d.assign(f, item(list, 0), m)
	}
	for i := 0; i < len(m.Values) && err == nil; i++ {
		err = d.assign(f, item(list, i), Member{Path: m.Path, Values: m.Values[i : i+1]})
	}
	return err
}

// set reads a value whatever JSON type it came as, since templates turn numbers and booleans into strings.
func (f *field) set(v reflect.Value, value string) (err error) {
	if len(f.enum) > 0 {
		if value = strings.ToLower(value); !slices.Contains(f.enum, value) {
			return Errorf(CodeBadValue, f.path, "%q is not supported for field %q. Use one of: %s.", value, f.path, strings.Join(f.enum, ", "))
		}
	}
	custom, isCustom := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr())
	switch {
	case isCustom:
		err = custom.UnmarshalText([]byte(value))
	case f.kind == text:
		v.SetString(value)
	case f.kind == boolean:
		var s scalar
		s, err = parseScalar(boolean, value)
		v.SetBool(s.text == "true")
	default:
		low, high := int64(0), int64(math.MaxInt32)
		if f.bounds != nil {
			low, high = f.bounds[0], f.bounds[1]
		}
		n, bad := strconv.ParseInt(value, 10, 64)
		if v.Set(reflect.ValueOf(n).Convert(v.Type())); bad != nil || n < low || n > high {
			err = fmt.Errorf("write a whole number from %d to %d", low, high)
		}
	}
	if own, ok := errors.AsType[*Error](err); ok {
		return &Error{Code: own.Code, Target: f.path, Message: own.Message}
	} else if err != nil {
		return badValue(f.path, value, err)
	}
	return nil
}

// unsettable accepts a member that the body's struct lacks only if it asks for what is so already.
func (d decoder) unsettable(path string, m Member) error {
	known, only := d.record.find(path), d.lacks[path]
	if slices.Contains(strings.Split(path, "."), "_links") {
		return nil
	}
	if known == nil && !d.lacks.has(path) {
		return unknownArgument(path)
	}
	for _, object := range m.Objects {
		for _, inner := range object {
			if err := d.unsettable(join(path, inner.Path), inner); err != nil {
				return err
			}
		}
	}
	var present []scalar
	if leaf := d.record.leaf(path); leaf != nil && d.present.IsValid() {
		present = leaf.scalars(d.present)
	}
	differs := slices.ContainsFunc(m.Values, func(value string) bool {
		return !strings.EqualFold(value, only) && (value != "" || present != nil) &&
			!slices.ContainsFunc(present, func(s scalar) bool { return s.text == value })
	})
	switch {
	case !differs && (m.Objects != nil || len(m.Values) >= len(present) || known.parent.inList()):
		return nil
	case only != "":
		return Errorf(CodeUnsupported, path, "Field %q is not supported with any value but %s.", path, only)
	case known != nil:
		return Errorf(CodeUnsupported, path, "Field %q cannot be set in this operation. Leave it out.", path)
	}
	return Errorf(CodeUnsupported, path, "Field %q is not supported. Leave it out.", path)
}
