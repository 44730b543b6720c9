package api

import (
	"encoding/json"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"
)

type sample struct {
	Name  string    `api:"name,key"`
	Count int       `api:"count" range:"1,9"`
	On    *bool     `api:"on"`
	When  time.Time `api:"when"`
	Tags  []string  `api:"tags" enum:"a,b"`
	Owner *struct {
		Name string `api:"name"`
	} `api:"owner"`
	Parts []struct {
		Name  string `api:"name"`
		Sizes []int  `api:"sizes"`
	} `api:"parts"`
}

// FuzzBody checks that a body is refused or read, and that what was read comes out as JSON which reads the same.
func FuzzBody(f *testing.F) {
	for _, seed := range []string{
		`{"name": "x", "count": "3", "on": "True", "tags": "a", "owner": "me", "when": "2031-01-02T03:04:05Z"}`, `{"parts.name": ["a", "b"], "parts.sizes": [1, 2]}`,
		`{"parts": [{"sizes": [1]}, {}], "owner.name": "\u2028<"}`, `{"parts": [], "tags": []}`, `{"parts.": 1}`, `{"owner": [{}]}`, `{"gone": [{"a": []}]}`, `null`,
	} {
		f.Add(seed)
	}
	schema := schemaOf[sample]()
	all, _ := selectFields(schema, nil, []string{"**", "!count"}, false)
	read := func(text string) (json.RawMessage, error) {
		var s sample
		body, err := parseBody([]byte(text))
		if err == nil {
			err = decoder{schema, parseLacking("gone"), reflect.ValueOf(sample{})}.fill(schema, reflect.ValueOf(&s).Elem(), body)
		}
		return all.encode(schema, reflect.ValueOf(s), ""), err
	}
	f.Fuzz(func(t *testing.T, text string) {
		first, err := read(text)
		if err != nil || strings.Contains(text, "when") && !strings.Contains(text, `"2031-`) {
			return
		}
		if second, err := read(string(first)); err != nil || string(second) != string(first) {
			t.Errorf("%s became %s, and that became %s (%v)", text, first, second, err)
		}
	})
}

// FuzzFilter checks that no query panics, and that a quoted name selects just that name.
func FuzzFilter(f *testing.F) {
	for _, seed := range []string{"a*b|!c", "<=", ">1KB", `"`, "!", "..", "1..", "null", "2031-01-02T03:04:05Z..x", "*", "a,b"} {
		f.Add(seed)
	}
	schema := schemaOf[sample]()
	f.Fuzz(func(t *testing.T, query string) {
		record := reflect.ValueOf(sample{Name: query})
		schema.eachLeaf(func(leaf *field) {
			if parsed, err := parseFilter(schema, nil, leaf.path, query); err == nil {
				parsed.keeps(record)
			}
		})
		if o, err := parseOrder(schema, nil, []string{query, "name"}); err == nil {
			_, _ = o.start(url.Values{"start.name": {query}, query: {query}})
		}
		quoted, err := parseFilter(schema, nil, "name", `"`+query+`"`)
		if !strings.Contains(query, `"`) && query != "-" && (err != nil || !quoted.keeps(record) || quoted.keeps(reflect.ValueOf(sample{Name: query + "x"}))) {
			t.Errorf("quoted, %q does not select itself alone (%v)", query, err)
		}
	})
}
