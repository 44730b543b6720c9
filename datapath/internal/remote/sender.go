package remote

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/internal/clock"
)

const (
	// outcomePatience is how long a node that is out of reach is asked what became of a change.
	outcomePatience = 2 * time.Minute
	outcomePause    = 100 * time.Millisecond
)

// Call carries a request to a Server. It returns a *vfs.WaitError if ctx ended, or its
// node is stopping, before the request was sent. After any other error it may have arrived.
type Call func(ctx context.Context, request []byte) ([]byte, error)

// Sender is one run of a node that forwards its clients' requests.
type Sender struct {
	id      uint64
	changes atomic.Uint64
}

// NewSender returns one that no Server has heard of.
func NewSender() *Sender { return &Sender{id: rand.Uint64()} }

// FS returns the volume that call reaches. A change whose answer is lost outlasts its context
// to find out what became of it, and fails with vfs.ErrOutcomeUnknown if that cannot be learnt.
func (s *Sender) FS(call Call) vfs.FS { return fs{s, call} }

type fs struct {
	sender *Sender
	call   Call
}

func (f fs) do(ctx context.Context, q request, in []byte) (reply, []byte, error) {
	if deadline, ok := ctx.Deadline(); ok {
		// The other node gives up first, so that its reason arrives in time.
		q.Patience = max(time.Until(deadline)*9/10, 1)
	}
	if q.changes() && q.Op != opRelease { // which can be repeated
		q.ID = changeID{f.sender.id, f.sender.changes.Add(1)}
	}
	message, err := f.call(ctx, encode(&q, in))
	if isUnsent(err) {
		return reply{}, nil, err
	}
	if err != nil && !q.changes() {
		return reply{}, nil, &vfs.WaitError{For: "the node that stores the volume to answer"}
	}
	if err != nil && q.ID.Number != 0 {
		if lost, known := f.outcome(ctx, q.ID); known {
			message, err = lost, nil
		}
	}
	var r *reply
	var out []byte
	if err == nil {
		r, out, err = decode[reply](message)
	}
	switch {
	case err != nil && q.changes() && !errors.Is(err, errMixedReleases):
		return reply{}, nil, fmt.Errorf("%w: %w", vfs.ErrOutcomeUnknown, err)
	case err != nil:
		return reply{}, nil, err
	case r.Failure != nil:
		return reply{}, nil, r.Failure
	}
	return *r, out, nil
}

func isUnsent(err error) bool {
	_, unsent := errors.AsType[*vfs.WaitError](err)
	return unsent
}

// outcome fetches a reply that was lost. Without it the client would send its change
// again, and a second REMOVE could take a file that another client has made since.
func (f fs) outcome(ctx context.Context, id changeID) (lost []byte, known bool) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), outcomePatience)
	defer cancel()
	for {
		message, err := f.call(ctx, encode(&request{Op: opOutcome, ID: id}, nil))
		if err == nil {
			r, lost, err := decode[reply](message)
			return lost, err == nil && r.Known
		}
		if isUnsent(err) || !clock.Pause(ctx, outcomePause) {
			return nil, false
		}
	}
}
