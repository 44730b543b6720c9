package api

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
)

const (
	// MaxRecords is the most records on a page.
	MaxRecords = 10000
	// defaultGetTimeout and maxTimeout are the default and the limit of return_timeout.
	defaultGetTimeout, maxTimeout = 15 * time.Second, 120 * time.Second
)

// Request is what a resource's functions get.
type Request struct {
	Ctx    context.Context
	Client *controlplane.Client
	// View is this node's copy of the configuration. Every finished write has reached it.
	View controlplane.View
	// Parent is the value of the variable in a resource's path, which may be "*".
	Parent string
	// Single is set if the path names one record.
	Single bool
	// SVM is the name of the one that the headers confine the request to, or "".
	SVM string

	query   url.Values
	schema  *field
	filters []filter
	// used holds what is returned, filtered on or sorted by.
	used selection
}

// Needs reports whether the request uses any of some fields, so that List can leave costly ones alone.
func (r *Request) Needs(paths ...string) bool {
	return slices.ContainsFunc(paths, func(path string) bool { return r.used[r.schema.find(path)] })
}

// Selects reports whether the filters on a text field let a value through, so
// that List need not ask about what would not be returned.
func (r *Request) Selects(path, value string) bool {
	return !slices.ContainsFunc(r.filters, func(f filter) bool {
		return f.field != nil && f.field.path == path && !f.accepts([]scalar{{text: value}}, text)
	})
}

// Await waits for a job that a later step depends on.
func (r *Request) Await(job model.Job, err error) error {
	if err == nil && job.ID != 0 {
		_, err = r.Client.Wait(r.Ctx, job.ID, nil)
	}
	return err
}

// Option returns a parameter of the query.
func (r *Request) Option(name string) string { return r.query.Get(name) }

// Flag returns a boolean parameter of the query.
func (r *Request) Flag(name string, otherwise bool) (bool, error) {
	return Flag(r.query, name, otherwise)
}

// Count returns a positive parameter of the query, or 0 if it is not given.
func (r *Request) Count(name string) (int, error) { return Number(r.query, name, 1, 0) }

// Flag returns a boolean parameter of a query.
func Flag(query url.Values, name string, otherwise bool) (bool, error) {
	if !query.Has(name) {
		return otherwise, nil
	}
	s, err := parseScalar(boolean, query.Get(name))
	if err != nil {
		return false, badValue(name, query.Get(name), err)
	}
	return s.text == "true", nil
}

// Number returns a parameter of a query that is at least low.
func Number(query url.Values, name string, low, otherwise int) (int, error) {
	if !query.Has(name) {
		return otherwise, nil
	}
	n, err := strconv.ParseInt(query.Get(name), 10, 32)
	if err != nil || int(n) < low {
		return 0, badValue(name, query.Get(name), fmt.Errorf("write a whole number from %d", low))
	}
	return int(n), nil
}

// List returns the items of a parameter that is given several times, or with commas. Empty ones are left out.
func List(query url.Values, name string) []string {
	return strings.FieldsFunc(strings.Join(query[name], ","), isComma)
}

// Query returns a request's query, and refuses one that is only partly readable: a lost filter would select too much.
func Query(r *http.Request) (url.Values, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, Errorf(CodeBadValue, "", "The query cannot be read: %v. Write a %% as %%25 and a ; as %%3B.", err)
	}
	return query, nil
}

func timeout(query url.Values, otherwise time.Duration) (time.Duration, error) {
	seconds, err := Number(query, "return_timeout", 0, int(otherwise.Seconds()))
	return min(time.Duration(seconds)*time.Second, maxTimeout), err
}

// Segments returns the parts of a request's path, however many slashes part them.
func Segments(r *http.Request) []string {
	segments := strings.FieldsFunc(r.URL.EscapedPath(), func(r rune) bool { return r == '/' })
	for i, s := range segments {
		segments[i], _ = url.PathUnescape(s) // the server has refused bad escapes
	}
	return segments
}

// Tunnel returns the field and the value with which a request's headers confine it to an SVM, or nothing.
func Tunnel(r *http.Request) (path, value string) {
	if name := r.Header.Get("X-Dot-SVM-Name"); name != "" {
		return "svm.name", name
	}
	if id := r.Header.Get("X-Dot-SVM-UUID"); id != "" {
		return "svm.uuid", id
	}
	return "", ""
}

// tunnelledSVM returns the name of the SVM that a request's headers give, or "".
func tunnelledSVM(r *http.Request, view controlplane.View) (string, error) {
	name, id := r.Header.Get("X-Dot-SVM-Name"), r.Header.Get("X-Dot-SVM-UUID")
	if id == "" {
		return name, nil
	}
	for _, v := range view.Vservers() {
		if v.ID == id && (name == "" || name == v.Name) {
			return v.Name, nil
		}
	}
	return "", Errorf(CodeBadValue, "", "X-Dot-SVM-UUID is that of no SVM, or of another than X-Dot-SVM-Name. Correct it, or leave it out.")
}

// addFilters takes every parameter of the query but the reserved ones as a filter.
func (r *Request) addFilters(lacks lacking, reserved func(string) bool) error {
	terms := 0
	for _, name := range slices.DeleteFunc(slices.Sorted(maps.Keys(r.query)), reserved) {
		for _, value := range r.query[name] {
			f, err := parseFilter(r.schema, lacks, name, value)
			if terms += len(f.terms); terms > maxTerms {
				err = badValue(name, value, errors.New("a request can have at most 1000 alternatives"))
			}
			if err != nil {
				return err
			}
			r.filters = append(r.filters, f)
			r.used.add(f.field)
		}
	}
	return nil
}

// auditText returns a change as the audit log has it.
func auditText(r *http.Request, body Body) string {
	query, line := r.URL.Query(), r.Method+" "+r.URL.Path
	for i, name := range slices.Sorted(maps.Keys(query)) {
		if looksSecret(name) {
			query.Set(name, hidden)
		}
		line += map[bool]string{true: "?", false: "&"}[i == 0] + name + "=" + strings.Join(query[name], ",")
	}
	if len(body) > 0 {
		line += " : " + body.String()
	}
	return line
}
