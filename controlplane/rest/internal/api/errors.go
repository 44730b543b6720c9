package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/model"
)

// The general error codes.
const (
	codeDuplicate       = 1
	CodeBadValue        = 2
	CodeUnsupported     = 3
	codeNotFound        = 4
	CodeForbidden       = 6
	codeInUse           = 8
	codeUnknownArgument = 262179
	// codeOther is not ONTAP's. Clients need some code to see a failure.
	codeOther = 255
)

// notFoundText is what clients look for beside codeNotFound.
const notFoundText = "entry doesn't exist"

// Error is a refusal as the API gives it.
type Error struct {
	Status  int // by default 400
	Code    int
	Message string
	Target  string // the field at fault, if there is one
	// ofJob marks a job's failure, which must not get notFoundText: Ansible takes that for success.
	ofJob bool
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an *Error about a bad request.
func Errorf(code int, target, format string, args ...any) error {
	return &Error{Code: code, Target: target, Message: fmt.Sprintf(format, args...)}
}

// Missing returns the error about a required field, unless it is given.
func Missing(path string, given bool) error {
	if given {
		return nil
	}
	return Errorf(CodeBadValue, path, "Field %q is required.", path)
}

func unknownArgument(path string) error {
	return Errorf(codeUnknownArgument, path, "Unexpected argument %q.", path)
}

func badValue(path, value string, why error) error {
	if looksSecret(path) { // the message is audited
		value = hidden
	}
	return Errorf(CodeBadValue, path, "%.100q is an invalid value for field %q: %v.", value, path, why)
}

// Code is an error code, and the field that it blames.
type Code struct {
	Number int
	Target string
}

// Codes are the codes that one operation has in place of the general ones. A cause goes before a kind.
type Codes struct {
	Causes map[cause.Cause]Code
	Kinds  map[model.Kind]Code
}

var general = map[model.Kind]Error{
	model.Invalid:     {Code: CodeBadValue},
	model.Limit:       {Code: CodeBadValue},
	model.NotPeered:   {Code: CodeBadValue},
	model.Unsupported: {Code: CodeUnsupported},
	model.NotFound:    {Code: codeNotFound, Status: http.StatusNotFound},
	model.Forbidden:   {Code: CodeForbidden, Status: http.StatusForbidden},
	model.Duplicate:   {Code: codeDuplicate, Status: http.StatusConflict},
	model.InUse:       {Code: codeInUse, Status: http.StatusConflict},
	model.Busy:        {Code: codeInUse, Status: http.StatusConflict},
	model.WrongState:  {Code: codeInUse, Status: http.StatusConflict},
	model.Unavailable: {Code: codeOther, Status: http.StatusServiceUnavailable},
}

// Of returns an error with its code, and its message unchanged.
func (c Codes) Of(err error) *Error {
	if own, ok := errors.AsType[*Error](err); ok {
		return own
	}
	e := model.AsError(err)
	code, usual := cmp.Or(c.Causes[cause.Cause(e.Cause)], c.Kinds[e.Kind]), general[e.Kind]
	return &Error{Status: usual.Status, Code: cmp.Or(code.Number, usual.Code, codeOther), Message: e.Message, Target: code.Target}
}

// refusal is Of for a reply.
func (c Codes) refusal(err error) *Error {
	e := *c.Of(err)
	if e.Code == codeNotFound && !e.ofJob && !strings.HasPrefix(e.Message, notFoundText) {
		e.Message = notFoundText + ": " + e.Message
	}
	return &e
}

// Link is a HAL link.
type Link struct {
	Href string `json:"href"`
}

// Links are a reply's links.
type Links struct {
	Self *Link `json:"self,omitempty"`
	Next *Link `json:"next,omitempty"`
}

type jobLink struct {
	UUID  string `json:"uuid"`
	Links Links  `json:"_links"`
}

type errorBody struct {
	Message string `json:"message"`
	Code    string `json:"code"`
	Target  string `json:"target,omitempty"`
}

// Reply is any reply but a single record.
type Reply struct {
	Records   []json.RawMessage `json:"records,omitzero"`
	Count     *int              `json:"num_records,omitempty"`
	Output    *string           `json:"output,omitempty"`
	CLIOutput string            `json:"cli_output,omitempty"`
	Job       *jobLink          `json:"job,omitempty"`
	Jobs      []*jobLink        `json:"jobs,omitempty"`
	Error     *errorBody        `json:"error,omitempty"`
	Links     Links             `json:"_links,omitzero"`
}

// wantsLinks is false for a client that asks for plain JSON.
func wantsLinks(r *http.Request) bool {
	accept := r.Header.Get("Accept")
	return !strings.Contains(accept, "application/json") || strings.Contains(accept, "hal+json")
}

// Write sends a reply.
func Write[T any](w http.ResponseWriter, r *http.Request, status int, reply T) {
	w.Header().Set("Content-Type", map[bool]string{true: "application/hal+json", false: "application/json"}[wantsLinks(r)])
	w.WriteHeader(status)
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	_ = out.Encode(reply) // the client may have gone
}

// Status returns the status that Fail gives an error.
func Status(err error) int { return cmp.Or(Codes{}.Of(err).Status, http.StatusBadRequest) }

// Fail sends an error with its general code.
func Fail(w http.ResponseWriter, r *http.Request, err error) {
	Reply{}.fail(w, r, Codes{}.refusal(err))
}

func (reply Reply) fail(w http.ResponseWriter, r *http.Request, e *Error) {
	reply.Error = &errorBody{Message: e.Message, Code: strconv.Itoa(e.Code), Target: e.Target}
	Write(w, r, Status(e), reply)
}
