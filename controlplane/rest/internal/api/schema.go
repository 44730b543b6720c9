// Package api is the conventions of ONTAP's REST API: fields, filters, order,
// paging, bodies, jobs and errors. It knows no resource.
//
// Records and bodies are structs, described by tags:
//
//	api:"name,option..."  the field's name, and any of these options:
//	    key       returned whatever fields are asked for
//	    costly    left out of "*"
//	    omitzero  unset when it is zero or false
//	    precise   a time with milliseconds
//	enum:"a,b"            in a body, the values that are supported
//	range:"low,high"      in a body, a number's bounds
//
// An empty string, a zero time, a nil pointer and a nil slice are unset.
package api

import (
	"cmp"
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

type kind uint8

const (
	object kind = iota
	text
	number
	boolean
	moment
)

// field is a node of a record's or a body's schema.
type field struct {
	name, path string
	index      []int
	parent     *field
	children   []*field
	kind       kind
	list       bool

	key, costly, omitZero, precise bool
	enum                           []string
	bounds                         []int64
}

func schemaOf[T any]() *field {
	root := new(field)
	root.describe(reflect.TypeFor[T]())
	return root
}

func (f *field) describe(t reflect.Type) {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		f.list, t = f.list || t.Kind() == reflect.Slice, t.Elem()
	}
	switch zero := reflect.Zero(t); {
	case t == reflect.TypeFor[time.Time]():
		f.kind = moment
	case t.Kind() == reflect.String, reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		f.kind = text
	case t.Kind() == reflect.Bool:
		f.kind = boolean
	case zero.CanInt() || zero.CanUint():
		f.kind = number
	default:
		for _, member := range reflect.VisibleFields(t) {
			if tag, ok := member.Tag.Lookup("api"); ok {
				f.add(member, strings.Split(tag, ","))
			}
		}
	}
}

func (f *field) add(member reflect.StructField, tag []string) {
	has := func(option string) bool { return slices.Contains(tag[1:], option) }
	c := &field{
		name: tag[0], path: join(f.path, tag[0]), index: member.Index, parent: f,
		key: f.key || has("key"), costly: f.costly || has("costly"), omitZero: has("omitzero"), precise: has("precise"),
		enum: strings.FieldsFunc(member.Tag.Get("enum"), isComma),
	}
	for _, bound := range strings.FieldsFunc(member.Tag.Get("range"), isComma) {
		n, err := strconv.ParseInt(bound, 10, 64)
		if c.bounds = append(c.bounds, n); err != nil {
			panic(fmt.Sprintf("api: the range of %s: %v", c.path, err))
		}
	}
	c.describe(member.Type)
	f.children = append(f.children, c)
}

func isComma(r rune) bool { return r == ',' }

func join(parent, name string) string {
	if parent == "" {
		return name
	}
	return parent + "." + name
}

// within reports whether a dotted path is another, or lies below it.
func within(path, parent string) bool { return path == parent || strings.HasPrefix(path, parent+".") }

func (f *field) child(name string) *field {
	if i := slices.IndexFunc(f.children, func(c *field) bool { return c.name == name }); i >= 0 {
		return f.children[i]
	}
	return nil
}

// find returns the field at a dotted path, or nil.
func (f *field) find(path string) *field {
	for name := range strings.SplitSeq(path, ".") {
		if f = f.child(name); f == nil {
			break
		}
	}
	return f
}

// leaf is find for what is to be compared. A reference stands for its name.
func (f *field) leaf(path string) *field {
	if f = f.find(path); f != nil && f.kind == object {
		return f.child("name")
	}
	return f
}

// mustFind is leaf for a path that the program gives.
func (f *field) mustFind(path string) *field {
	found := f.leaf(path)
	if found == nil {
		panic(fmt.Sprintf("api: there is no field %q", path))
	}
	return found
}

func (f *field) eachLeaf(visit func(*field)) {
	if f.kind != object {
		visit(f)
	}
	for _, c := range f.children {
		c.eachLeaf(visit)
	}
}

func (f *field) inList() bool { return f != nil && (f.list || f.parent.inList()) }

// items returns what a field holds within its parent: nothing, one value, or a list's.
func (f *field) items(parent reflect.Value) (items []reflect.Value, set bool) {
	v := reflect.Indirect(parent.FieldByIndex(f.index))
	switch {
	case !v.IsValid(), v.IsZero() && (f.list || f.omitZero || f.kind == text || f.kind == moment):
		return nil, false
	case !f.list:
		return []reflect.Value{v}, true
	}
	for i := range v.Len() {
		items = append(items, v.Index(i))
	}
	return items, true
}

// reach returns every value that a field has in a record, through any lists on the way.
func (f *field) reach(record reflect.Value) (found []reflect.Value) {
	if f.parent == nil {
		return []reflect.Value{record}
	}
	for _, parent := range f.parent.reach(record) {
		items, _ := f.items(parent)
		found = append(found, items...)
	}
	return found
}

// scalar is a value of a leaf. Numbers and times are compared by number, the rest by text.
type scalar struct {
	text   string
	number int64
}

func (a scalar) compare(b scalar, k kind) int {
	if k == number || k == moment {
		return cmp.Compare(a.number, b.number)
	}
	return strings.Compare(a.text, b.text)
}

func (f *field) scalar(v reflect.Value) scalar {
	switch f.kind {
	case boolean:
		return scalar{text: strconv.FormatBool(v.Bool())}
	case moment:
		t, _ := reflect.TypeAssert[time.Time](v)
		if f.precise {
			return scalar{t.UTC().Format("2006-01-02T15:04:05.000-07:00"), t.UnixMilli()}
		}
		return scalar{t.UTC().Format("2006-01-02T15:04:05-07:00"), 1000 * t.Unix()}
	case number:
		n := v.Convert(reflect.TypeFor[int64]()).Int()
		return scalar{strconv.FormatInt(n, 10), n}
	default:
		return scalar{text: v.String()}
	}
}

func (f *field) scalars(record reflect.Value) (found []scalar) {
	for _, v := range f.reach(record) {
		found = append(found, f.scalar(v))
	}
	return found
}

// lacking holds ONTAP's fields that a resource does not have, or has with
// one value only. Each maps to the value that may be set, or to "".
type lacking map[string]string

// parseLacking reads words such as "tiering" and "tiering.policy=none".
func parseLacking(words string) lacking {
	l := lacking{}
	for word := range strings.FieldsSeq(words) {
		path, value, _ := strings.Cut(word, "=")
		l[path] = value
	}
	return l
}

// has reports whether a path is one of them, or lies above or below one.
func (l lacking) has(path string) bool {
	for each := range l {
		if within(path, each) || within(each, path) {
			return true
		}
	}
	return false
}
