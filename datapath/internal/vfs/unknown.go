package vfs

import "errors"

// ErrOutcomeUnknown reports that a change was handed on and no answer came: it
// may or may not have been made. Protocol servers pass that on as a lost reply,
// which their clients know how to repeat.
var ErrOutcomeUnknown = errors.New("the outcome of the change is unknown")
