// Package model holds the nouns of a cluster's configuration, the requests
// that change it and the errors that refuse them.
//
// Values that the control plane hands out share memory with its state and must
// not be changed. In a request to create something, a zero field takes its
// default; in a request to modify something, a nil field is left alone.
package model

import (
	"errors"
	"fmt"
)

// Kind classifies an error, for callers that act on it or give it a code.
type Kind string

// Kinds of error.
const (
	Invalid     Kind = "invalid"     // a bad or missing value
	NotFound    Kind = "not found"   // no such object
	Duplicate   Kind = "duplicate"   // the name or address is taken
	InUse       Kind = "in use"      // something else depends on the object
	WrongState  Kind = "wrong state" // the object must be changed first
	Busy        Kind = "busy"        // a job is at work on the object
	Limit       Kind = "limit"       // a stated limit is reached
	NotPeered   Kind = "not peered"  // a peering is missing or not in force
	Unsupported Kind = "unsupported" // not in this product, or not in that release
	Forbidden   Kind = "forbidden"   // refused to this role, password or passphrase
	Unavailable Kind = "unavailable" // a node, a majority or a peer does not answer
	Failed      Kind = "failed"      // anything else
)

// Error is a refusal worded for the operator: the cause, then the next step.
type Error struct {
	Kind    Kind
	Message string
	// Cause, if set, tells apart refusals of one kind.
	Cause string `json:",omitempty"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an *Error.
func Errorf(kind Kind, format string, args ...any) error {
	return &Error{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

// AsError returns err as an *Error, of kind Failed if it has no other. It returns nil for nil.
func AsError(err error) *Error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{Kind: e.Kind, Message: err.Error(), Cause: e.Cause}
	}
	return &Error{Kind: Failed, Message: err.Error()}
}

// KindOf returns the kind of err, or "" for nil.
func KindOf(err error) Kind {
	if err == nil {
		return ""
	}
	return AsError(err).Kind
}
