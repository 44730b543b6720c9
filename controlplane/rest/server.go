// Package rest is a node's HTTPS endpoint: ONTAP's REST API, the metrics, the
// health route and the console. It holds no rule of the cluster's, and only
// translates to and from the control plane's operations.
package rest

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/controlplane/rest/internal/console"
	"flexsh/controlplane/rest/internal/metrics"
	"flexsh/internal/gate"
)

const (
	maxConnections = 512
	maxHeaderBytes = 64 << 10
	// A client has readPatience to send a request, and writePatience to take each part of the reply.
	readPatience, writePatience, idlePatience = 30 * time.Second, time.Minute, 2 * time.Minute
)

var routes = sync.OnceValue(func() []api.Route {
	return []api.Route{
		cluster.Route(), nodes.Route(), jobs.Route(), clusterPeers.Route(), svms.Route(), svmPeers.Route(), peerPermissions.Route(),
		ipspaces.Route(), interfaces.Route(), fcInterfaces.Route(), aggregates.Route(), volumes.Route(), snapshots.Route(),
		exportPolicies.Route(), exportRules.Route(), caches.Route(), origins.Route(), connections.Route(), relationships.Route(),
		certificates.Route(), auditLog.Route(), events.Route(),
	}
})

// Options are what the endpoint serves.
type Options struct {
	Plane *controlplane.Plane
	Shell Shell
	Log   *slog.Logger
}

type server struct {
	Options
	logins    *logins
	crossSite http.CrossOriginProtection
}

// Serve serves HTTPS until ctx ends or the listener is closed. It then closes
// every connection, and returns once no request is being handled.
func Serve(ctx context.Context, l net.Listener, o Options) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var open sync.WaitGroup
	web := &http.Server{
		Handler: &server{Options: o, logins: newLogins(o.Plane)}, ReadHeaderTimeout: readPatience, IdleTimeout: idlePatience, MaxHeaderBytes: maxHeaderBytes,
		BaseContext: func(net.Listener) context.Context { return ctx }, ErrorLog: slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				open.Add(1)
			case http.StateClosed:
				open.Done()
			default:
			}
		},
	}
	defer context.AfterFunc(ctx, func() { l.Close() })()
	// With HTTP/1.1 alone a connection has one request at a time, so their number is bounded too.
	err := web.Serve(tls.NewListener(gate.Listen(l, maxConnections, readPatience), &tls.Config{
		MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return o.Plane.HTTPSCertificate() },
	}))
	if ctx.Err() != nil || errors.Is(err, net.ErrClosed) {
		err = nil
	}
	cancel()
	_ = web.Close() // it can only report that the listener is closed
	open.Wait()
	return err
}

type connKey struct{}

// trust lets a user keep the connection. A stranger's is closed after each reply.
func trust(w http.ResponseWriter, r *http.Request) {
	conn, _ := r.Context().Value(connKey{}).(net.Conn)
	gate.Trust(conn)
	w.Header().Del("Connection")
}

// patientWriter keeps a client that stops reading from holding its connection for ever.
type patientWriter struct{ http.ResponseWriter }

func (w patientWriter) Write(data []byte) (n int, err error) {
	for part := range slices.Chunk(data, 256<<10) {
		_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(writePatience)) // the write fails too if this does
		written, err := w.ResponseWriter.Write(part)
		if n += written; err != nil {
			return n, err
		}
	}
	return n, nil
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The body is under a deadline until it has been read. What follows may wait for a job.
	control := http.NewResponseController(w)
	if _ = control.SetWriteDeadline(time.Time{}); r.ContentLength != 0 {
		_ = control.SetReadDeadline(time.Now().Add(readPatience))
	}
	w = patientWriter{w}
	for name, value := range map[string]string{
		"Cache-Control": "no-store", "Connection": "close", "Content-Security-Policy": console.ContentPolicy, "Cross-Origin-Opener-Policy": "same-origin",
		"Cross-Origin-Resource-Policy": "same-origin", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff",
	} {
		w.Header().Set(name, value)
	}
	var err error
	switch path := api.Segments(r); {
	case slices.Equal(path, []string{"health"}):
		err = s.serveHealth(w, r)
	case len(path) == 0 || path[0] == console.LoginFolder || path[0] == console.AppFolder:
		err = s.serveConsole(w, r, path)
	default:
		err = s.serveUser(w, r, path)
	}
	if err != nil {
		api.Fail(w, r, err)
	}
}

// admit returns the client of a request's user.
func (s *server) admit(w http.ResponseWriter, r *http.Request) (*controlplane.Client, error) {
	var who login
	_, fromConsole := r.Header[tokenHeader]
	err := s.crossSite.Check(r)
	switch {
	case err != nil:
		err = &api.Error{Status: http.StatusForbidden, Code: api.CodeForbidden, Message: "A page of another site may not make changes here."}
	case r.Header.Get(tokenHeader) != "":
		who, err = s.logins.bySession(r, true)
	default:
		// The console shows its own form, not the browser's.
		if who, err = s.logins.byPassword(r); err != nil && !fromConsole {
			w.Header().Set("WWW-Authenticate", `Basic realm="flexsh", charset="UTF-8"`)
		}
	}
	if err != nil {
		return nil, err
	}
	trust(w, r)
	who.caller.Remote = r.RemoteAddr
	return s.Plane.Client(who.caller).Local(), nil
}

func (s *server) serveUser(w http.ResponseWriter, r *http.Request, path []string) error {
	as, err := s.admit(w, r)
	switch {
	case err != nil:
		return err
	case slices.Equal(path, []string{"metrics"}):
		err = serveMetrics(w, r, as)
	case slices.Equal(path, []string{"api", "flexsh", "session"}):
		err = s.logins.serveSession(w, r, as)
	case slices.Equal(path[:min(len(path), 3)], []string{"api", "private", "cli"}):
		err = s.passthrough(w, r, as, path[3:])
	default:
		err = api.Serve(either(path[0] == "api", routes(), nil), w, r, as, path[1:])
	}
	if err != nil && !api.Reads(r) {
		// What was not understood may hold a secret anywhere, and the message may quote it.
		as.Audit(r.Method+" "+r.URL.EscapedPath(), model.Errorf(model.Failed, "The request was refused with status %d.", api.Status(err)))
	}
	return err
}

func serveMetrics(w http.ResponseWriter, r *http.Request, as *controlplane.Client) error {
	listed, err := api.Allow(w, r, http.MethodGet, http.MethodHead)
	if listed {
		metrics.Serve(w, r, as)
	}
	return err
}

func (s *server) serveConsole(w http.ResponseWriter, r *http.Request, path []string) error {
	_, noSession := s.logins.bySession(r, false)
	if noSession == nil {
		trust(w, r)
	}
	if listed, err := api.Allow(w, r, http.MethodGet, http.MethodHead); !listed {
		return err
	}
	if noSession != nil && len(path) > 0 && path[0] == console.AppFolder {
		return noSession
	}
	console.Serve(w, r, path, noSession == nil)
	return nil
}

type health struct {
	Status string `json:"status"`
}

// serveHealth needs no credentials, and so names nothing.
func (s *server) serveHealth(w http.ResponseWriter, r *http.Request) error {
	listed, err := api.Allow(w, r, http.MethodGet, http.MethodHead)
	switch {
	case !listed:
	case !s.Plane.Console().HasLeader():
		api.Write(w, r, http.StatusServiceUnavailable, health{"no quorum"})
	default:
		api.Write(w, r, http.StatusOK, health{"ok"})
	}
	return err
}
