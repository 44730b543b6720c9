package api

import (
	"encoding/json"
	"reflect"
	"strings"
)

// selection is the leaves that a reply holds, and the fields above them.
type selection map[*field]bool

func (s selection) add(f *field) {
	for ; f != nil; f = f.parent {
		s[f] = true
	}
}

// selectFields reads the names of a "fields" parameter. With forgiving, unknown ones are passed over.
func selectFields(schema *field, lacks lacking, names []string, forgiving bool) (selection, error) {
	chosen, dropped := map[*field]bool{}, map[*field]bool{}
	for _, name := range names {
		path, drop := strings.CutPrefix(strings.TrimSpace(name), "!")
		under, common := schema.find(strings.TrimSuffix(path, ".*")), path == "*"
		if common || path == "**" {
			under = schema
		}
		switch {
		case under != nil:
			under.eachLeaf(func(f *field) {
				dropped[f] = dropped[f] || drop
				chosen[f] = chosen[f] || !common || !f.costly
			})
		case path != "" && path != "_links" && !forgiving && !lacks.has(path):
			return nil, &Error{Code: codeUnknownArgument, Target: path, Message: `The value "` + path + `" is invalid for field "fields". Ask for fields=** to see those there are.`}
		}
	}
	s := selection{}
	schema.eachLeaf(func(f *field) {
		if f.key || chosen[f] && !dropped[f] {
			s.add(f)
		}
	})
	return s, nil
}

func appendString(out []byte, s string) []byte {
	quoted, _ := json.Marshal(s) // a string always encodes
	return append(out, quoted...)
}

// appendMembers writes the selected members of an object that are set, each followed by a comma.
func (s selection) appendMembers(out []byte, f *field, v reflect.Value) []byte {
	for _, c := range f.children {
		if !s[c] {
			continue
		}
		items, set := c.items(v)
		if !set {
			continue
		}
		before := len(out)
		if out = append(appendString(out, c.name), ':'); c.list {
			out = append(out, '[')
		}
		first := len(out)
		for _, item := range items {
			out = append(s.appendValue(out, c, item), ',')
		}
		if c.list {
			out = append(closeWith(out, ']'), ',')
		} else if string(out[first:]) == "{}," {
			out = out[:before]
		}
	}
	return out
}

func (s selection) appendValue(out []byte, f *field, v reflect.Value) []byte {
	switch f.kind {
	case object:
		return closeWith(s.appendMembers(append(out, '{'), f, v), '}')
	case number, boolean:
		return append(out, f.scalar(v).text...)
	default:
		return appendString(out, f.scalar(v).text)
	}
}

// closeWith ends a list or an object, in place of any last comma.
func closeWith(out []byte, bracket byte) []byte {
	if out[len(out)-1] == ',' {
		out = out[:len(out)-1]
	}
	return append(out, bracket)
}

// encode returns a record as JSON, with a link to itself unless self is empty.
func (s selection) encode(schema *field, record reflect.Value, self string) json.RawMessage {
	out := s.appendMembers([]byte{'{'}, schema, record)
	if self != "" {
		out = append(appendString(append(out, `"_links":{"self":{"href":`...), self), "}}"...)
	}
	return closeWith(out, '}')
}
