package vfs

import "context"

// WaitError reports that a call ran out of time, changed nothing, and may be repeated.
type WaitError struct {
	// For completes the sentence "waiting for ...".
	For string
}

func (e *WaitError) Error() string { return "waiting for " + e.For }

type waitNoteKey struct{}

// WithWaitNote has note called whenever a call under ctx begins to wait, with
// what it waits for. The function must be quick and safe for concurrent use.
func WithWaitNote(ctx context.Context, note func(what string)) context.Context {
	return context.WithValue(ctx, waitNoteKey{}, note)
}

// NoteWait tells ctx's owner what the call is about to wait for.
func NoteWait(ctx context.Context, what string) {
	if note, ok := ctx.Value(waitNoteKey{}).(func(string)); ok {
		note(what)
	}
}

// Await waits for done. If ctx ends first it returns a *WaitError for what.
func Await(ctx context.Context, done <-chan struct{}, what string) error {
	NoteWait(ctx, what)
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return &WaitError{For: what}
	}
}

type laterKey struct{}

// WithLater says that the client of a call under ctx will send nothing until it has the
// reply. The call may leave work in later, to be run or not once the reply is sent.
func WithLater(ctx context.Context, later *func()) context.Context {
	return context.WithValue(ctx, laterKey{}, later)
}

// Later returns where a call may leave work, from its own goroutine, or nil.
func Later(ctx context.Context) *func() {
	later, _ := ctx.Value(laterKey{}).(*func())
	return later
}
