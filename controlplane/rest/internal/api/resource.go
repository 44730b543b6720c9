package api

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"time"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
)

// None is the body of an operation that a resource does not have.
type None struct{}

// Resource declares a collection of records R, created from bodies C and changed by bodies M.
type Resource[R, C, M any] struct {
	// Path follows /api/. It may hold one variable, a field's name in braces.
	Path string
	// ID is the fields that follow Path in a record's own path. Without any there is one record, at Path.
	ID []string
	// Order sorts the records, ahead of ID, unless the request asks otherwise.
	Order []string
	// Lacks is ONTAP's fields that the resource does not have, as words, with
	// "=" and its default after any that may be set to that. A field of R that
	// has only one value is listed too.
	Lacks string
	// SVMName is the field that names a record's SVM, if that is not svm.name.
	SVMName string
	// Jobs makes every change answer with a job, even one that is over at once.
	Jobs bool

	// List may return records that the filters leave out.
	List   func(*Request) ([]R, error)
	Create func(*Request, C) (Created[R], error)
	// Modify and Delete return the job that they started, if any.
	Modify func(*Request, R, M) (model.Job, error)
	Delete func(*Request, R) (model.Job, error)

	CreateCodes, ModifyCodes, DeleteCodes Codes
	// ModifyOptions and DeleteOptions are the query parameters that those functions read.
	ModifyOptions, DeleteOptions []string
}

// Created says how to find a new record.
type Created[R any] struct {
	// Where holds the values of enough fields to tell it from the others.
	Where map[string]string
	Job   model.Job
	// Reveal, if set, adds a secret that is given only now. The record is then returned unasked.
	Reveal func(*R)
}

// Route serves a resource.
type Route interface {
	// String returns the path of a record, below /api/.
	String() string
	// serve is as Serve, unless the path is not the resource's.
	serve(w http.ResponseWriter, r *http.Request, client *controlplane.Client, segments []string) (own bool, err error)
}

// Serve answers a request for the path below /api/ that segments hold, or returns the error
// to answer with. A change that reaches a resource is answered and audited whatever its outcome.
func Serve(routes []Route, w http.ResponseWriter, r *http.Request, client *controlplane.Client, segments []string) error {
	for _, route := range routes {
		if own, err := route.serve(w, r, client, segments); own {
			return err
		}
	}
	return &Error{Status: http.StatusNotFound, Code: CodeUnsupported, Message: "API not found. What the shell can do is also under /api/private/cli."}
}

// Allow reports whether a request's method is listed. If not, it answers OPTIONS, and returns the refusal of any other.
func Allow(w http.ResponseWriter, r *http.Request, methods ...string) (listed bool, refusal error) {
	if slices.Contains(methods, r.Method) {
		return true, nil
	}
	if w.Header().Set("Allow", strings.Join(append(methods, http.MethodOptions), ", ")); r.Method == http.MethodOptions {
		return false, nil
	}
	return false, &Error{Status: http.StatusMethodNotAllowed, Code: CodeUnsupported, Message: "That method is not supported here. The Allow header lists those that are."}
}

// Reads reports whether a request's method is one that changes nothing.
func Reads(r *http.Request) bool {
	return r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions
}

type route[R, C, M any] struct {
	Resource[R, C, M]
	pattern                []string // of a record's own path
	record, create, modify *field
	lacks                  lacking
}

// Route checks the declaration, and panics if it names a field that R lacks.
func (res Resource[R, C, M]) Route() Route {
	rt := &route[R, C, M]{
		Resource: res, pattern: strings.Split(res.Path, "/"), lacks: parseLacking(res.Lacks),
		record: schemaOf[R](), create: schemaOf[C](), modify: schemaOf[M](),
	}
	for _, path := range res.ID {
		rt.pattern = append(rt.pattern, "{"+path+"}")
	}
	for _, path := range slices.Concat(res.Order, res.ID) {
		rt.record.mustFind(path)
	}
	return rt
}

func (rt *route[R, C, M]) String() string { return strings.Join(rt.pattern, "/") }

func variable(segment string) (path string, ok bool) {
	path, ok = strings.CutPrefix(segment, "{")
	return strings.TrimSuffix(path, "}"), ok
}

// exchange is one request to a route.
type exchange[R, C, M any] struct {
	*route[R, C, M]
	*Request
	w        http.ResponseWriter
	http     *http.Request
	segments []string
}

func (rt *route[R, C, M]) serve(w http.ResponseWriter, r *http.Request, client *controlplane.Client, segments []string) (bool, error) {
	collection := len(rt.pattern) - len(rt.ID)
	if len(segments) != collection && len(segments) != len(rt.pattern) {
		return false, nil
	}
	x := exchange[R, C, M]{route: rt, w: w, http: r, segments: segments}
	x.Request = &Request{Ctx: r.Context(), Client: client, View: client.LocalView(), Single: len(segments) == len(rt.pattern), schema: rt.record, used: selection{}}
	for i, segment := range segments {
		path, isVariable := variable(rt.pattern[i])
		if !isVariable && segment != path {
			return false, nil
		}
		if isVariable && i < collection {
			x.Parent = segment
		}
		if isVariable && (i >= collection || segment != "*") {
			x.filters = append(x.filters, exactly(rt.record.mustFind(path), segment))
		}
	}
	if listed, err := Allow(w, r, x.methods()...); !listed {
		return true, err
	}
	if Reads(r) {
		return true, x.get()
	}
	x.write()
	return true, nil
}

// confine keeps a request within the SVM that its headers give. What belongs to no SVM can then only be read.
func (x exchange[R, C, M]) confine(changes bool) (err error) {
	if x.SVM, err = tunnelledSVM(x.http, x.View); x.SVM == "" {
		return err
	}
	owner := x.record.find(cmp.Or(x.SVMName, "svm.name"))
	if changes && (owner == nil || x.SVMName != "" && x.http.Method == http.MethodPost) {
		return Errorf(CodeUnsupported, "", "That change is not within an SVM. Leave the X-Dot-SVM header out.")
	}
	if owner != nil {
		x.filters = append(x.filters, exactly(owner, x.SVM))
	}
	return nil
}

func (x exchange[R, C, M]) methods() []string {
	methods := []string{http.MethodGet, http.MethodHead}
	if x.Create != nil && !x.Single {
		methods = append(methods, http.MethodPost)
	}
	if x.Modify != nil {
		methods = append(methods, http.MethodPatch)
	}
	if x.Delete != nil {
		methods = append(methods, http.MethodDelete)
	}
	return methods
}

// matching returns the records that the filters keep. For a path that names one, it is one.
func (x exchange[R, C, M]) matching() ([]R, error) {
	all, err := x.List(x.Request)
	if err != nil {
		return nil, err
	}
	all = slices.DeleteFunc(all, func(record R) bool {
		v := reflect.ValueOf(record)
		return slices.ContainsFunc(x.filters, func(f filter) bool { return !f.keeps(v) })
	})
	if !x.Single {
		return all, nil
	}
	if len(all) == 0 {
		return nil, model.Errorf(model.NotFound, notFoundText)
	}
	if len(all) > 1 && x.Parent == "*" {
		return nil, Errorf(CodeBadValue, "", "The path names %d records. Put an ID in place of the *, or select with a query.", len(all))
	}
	return all[:1], nil
}

// href returns a record's own path.
func (rt *route[R, C, M]) href(record reflect.Value) string {
	href := "/api"
	for _, segment := range rt.pattern {
		if path, ok := variable(segment); ok {
			segment = ""
			for _, value := range rt.record.mustFind(path).scalars(record) {
				segment = url.PathEscape(value.text)
			}
		}
		href += "/" + segment
	}
	return href
}

func (x exchange[R, C, M]) encode(s selection, record R) json.RawMessage {
	v, self := reflect.ValueOf(record), ""
	if wantsLinks(x.http) {
		self = x.href(v)
	}
	return s.encode(x.record, v, self)
}

// fields returns what the request asks for, and marks it as used.
func (x exchange[R, C, M]) fields(otherwise ...string) (selection, error) {
	forgiving, err := x.Flag("ignore_unknown_fields", false)
	if names := List(x.query, "fields"); len(names) > 0 {
		otherwise = names
	}
	s, unknown := selectFields(x.record, x.lacks, otherwise, forgiving)
	for f := range s {
		x.used.add(f)
	}
	return s, cmp.Or(err, unknown)
}

func reservedInGet(name string) bool {
	return strings.HasPrefix(name, startPrefix) ||
		slices.Contains([]string{"fields", "ignore_unknown_fields", "max_records", "order_by", "return_records", "return_timeout"}, name)
}

func (x exchange[R, C, M]) get() (err error) {
	if x.query, err = Query(x.http); err != nil {
		return err
	}
	// What a node has not told by then is left out.
	patience, err := timeout(x.query, defaultGetTimeout)
	ctx, cancel := context.WithTimeout(x.Ctx, max(patience, time.Second))
	defer cancel()
	x.Ctx = ctx
	if err := cmp.Or(err, x.confine(false), x.addFilters(x.lacks, reservedInGet)); err != nil {
		return err
	}
	if !x.Single {
		return x.getPage()
	}
	s, err := x.fields("*")
	if err != nil {
		return err
	}
	found, err := x.matching()
	if err == nil {
		Write(x.w, x.http, http.StatusOK, x.encode(s, found[0]))
	}
	return err
}

func (x exchange[R, C, M]) getPage() error {
	s, fieldsErr := x.fields()
	o, orderErr := parseOrder(x.record, x.lacks, slices.Concat(List(x.query, "order_by"), x.Order, x.ID))
	limit, limitErr := Number(x.query, "max_records", 1, MaxRecords)
	withRecords, flagErr := x.Flag("return_records", true)
	start, err := o.start(x.query)
	if err := cmp.Or(fieldsErr, orderErr, limitErr, flagErr, err); err != nil {
		return err
	}
	for _, f := range o {
		x.used.add(f.field)
	}
	found, err := x.matching()
	if err != nil {
		return err
	}
	type placed struct {
		record *R
		at     position
	}
	var page []placed
	for i := range found {
		if at := o.positionOf(reflect.ValueOf(&found[i]).Elem()); start == nil || o.compare(at, start) >= 0 {
			page = append(page, placed{&found[i], at})
		}
	}
	slices.SortStableFunc(page, func(a, b placed) int { return o.compare(a.at, b.at) })
	reply := Reply{Links: SelfLink(x.http)}
	if limit = min(limit, MaxRecords); len(page) > limit {
		o.startAt(x.query, page[limit].at)
		reply.Links.Next, page = LinkTo(x.http, x.query), page[:limit]
	}
	if reply.Count = new(len(page)); withRecords {
		reply.Records = make([]json.RawMessage, len(page))
		for i, p := range page {
			reply.Records[i] = x.encode(s, *p.record)
		}
	}
	Write(x.w, x.http, http.StatusOK, reply)
	return nil
}

// LinkTo returns a link to a request's own path, with another query.
func LinkTo(r *http.Request, query url.Values) *Link {
	return &Link{(&url.URL{Path: "/" + strings.Join(Segments(r), "/"), RawQuery: query.Encode()}).String()}
}

// SelfLink returns a collection's link to itself, if the client wants links.
func SelfLink(r *http.Request) (links Links) {
	if wantsLinks(r) {
		links.Self = LinkTo(r, r.URL.Query())
	}
	return links
}
