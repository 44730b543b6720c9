// Package rpc is typed calls between control planes: JSON over HTTP, on
// connections that the caller has secured.
package rpc

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"

	"flexsh/controlplane/model"
)

const (
	// version is the protocol's, and begins every path.
	version = "/v1/"
	// MaxBody bounds a message from a node of the same cluster.
	MaxBody = 64 << 20
	// MaxPeerBody bounds one from anyone else.
	MaxPeerBody = 1 << 20
)

// Method names a call and gives it types.
type Method[Request, Reply any] string

// None is the request or reply of a call that has none.
type None struct{}

// Caller is who made a call.
type Caller struct {
	// ClusterID is empty for a cluster that is neither this one nor a peer.
	ClusterID string
	TLS       *tls.ConnectionState // nil within a node
}

// Mux holds handlers by name.
type Mux map[string]func(ctx context.Context, from Caller, request []byte) ([]byte, error)

// Handle adds a handler.
func Handle[Q, R any](mux Mux, m Method[Q, R], handle func(context.Context, Caller, Q) (R, error)) {
	mux[string(m)] = func(ctx context.Context, from Caller, encoded []byte) ([]byte, error) {
		var request Q
		if err := json.Unmarshal(encoded, &request); err != nil {
			return nil, model.Errorf(model.Invalid, "The request %q cannot be read: %v.", m, err)
		}
		reply, err := handle(ctx, from, request)
		if err != nil {
			return nil, model.AsError(err)
		}
		return json.Marshal(reply)
	}
}

// Serve answers an HTTP request, of at most limit bytes.
func (mux Mux) Serve(w http.ResponseWriter, r *http.Request, from Caller, limit int64) {
	var reply []byte
	request, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	name, current := bytes.CutPrefix([]byte(r.URL.Path), []byte(version))
	switch handle := mux[string(name)]; {
	case err != nil:
	case !current:
		err = model.Errorf(model.Unsupported, "The two clusters speak different versions of the control protocol. Upgrade the older.")
	case handle == nil && from.ClusterID != "":
		err = model.Errorf(model.Unsupported, "The other node does not know the request %.70q. Upgrade the older.", name)
	case handle == nil:
		err = model.Errorf(model.Forbidden, `The other cluster has no peering in force with this one. Check "cluster peer show" there.`)
	default:
		reply, err = handle(r.Context(), from, request)
	}
	if err != nil {
		w.WriteHeader(http.StatusConflict)
		reply, _ = json.Marshal(model.AsError(err)) // two strings always encode
	}
	_, _ = w.Write(reply) // the caller may have given up
}

// Target is somewhere to send calls.
type Target func(ctx context.Context, method string, request []byte) ([]byte, error)

// Local returns the target that calls a mux directly.
func (mux Mux) Local(from Caller) Target {
	return func(ctx context.Context, method string, request []byte) ([]byte, error) {
		return mux[method](ctx, from, request)
	}
}

// NoAnswerError reports a call that got no answer, so that its outcome is unknown.
type NoAnswerError struct{ Cause error }

func (e *NoAnswerError) Error() string {
	if errors.Is(e.Cause, context.DeadlineExceeded) {
		return "no answer in time"
	}
	return e.Cause.Error()
}

// Unanswered reports whether a call got no answer.
func Unanswered(err error) bool {
	_, ok := errors.AsType[*NoAnswerError](err)
	return ok
}

// Over returns the target at an address.
func Over(transport http.RoundTripper, addr string) Target {
	return func(ctx context.Context, method string, request []byte) ([]byte, error) {
		to := url.URL{Scheme: "https", Host: addr, Path: version + method}
		r, err := http.NewRequestWithContext(ctx, http.MethodPost, to.String(), bytes.NewReader(request))
		if err != nil {
			return nil, err
		}
		// Every call can be repeated, so one that meets a stale connection is tried on a new one.
		r.Header["Idempotency-Key"] = nil
		response, err := transport.RoundTrip(r)
		if err != nil {
			return nil, &NoAnswerError{err}
		}
		defer response.Body.Close()
		body, err := io.ReadAll(io.LimitReader(response.Body, MaxBody))
		refusal := new(model.Error)
		switch {
		case err != nil:
			return nil, &NoAnswerError{err}
		case response.StatusCode == http.StatusOK:
			return body, nil
		case json.Unmarshal(body, refusal) != nil || refusal.Message == "":
			return nil, &NoAnswerError{fmt.Errorf("status %s", response.Status)}
		}
		return nil, refusal
	}
}

// OneConn sends a request over a connection that the caller made.
type OneConn struct{ net.Conn }

// RoundTrip implements http.RoundTripper.
func (c OneConn) RoundTrip(r *http.Request) (*http.Response, error) {
	if deadline, ok := r.Context().Deadline(); ok {
		if err := c.SetDeadline(deadline); err != nil {
			return nil, err
		}
	}
	if err := r.Write(c); err != nil {
		return nil, err
	}
	return http.ReadResponse(bufio.NewReader(c), r)
}

// Call makes a call.
func (m Method[Q, R]) Call(ctx context.Context, to Target, request Q) (reply R, err error) {
	encoded, err := json.Marshal(request)
	if err == nil {
		encoded, err = to(ctx, string(m), encoded)
	}
	if err == nil {
		err = json.Unmarshal(encoded, &reply)
	}
	return reply, err
}

// Path returns the path that the method is served at.
func (m Method[Q, R]) Path() string { return version + string(m) }
